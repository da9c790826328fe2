"""The live replicas of a tier in one cell, and how they take turns with no leader.

Time is cut into slots, and the replicas own them in the order of their ids. To agree on where a slot
starts they need a common beat, not a common clock: each keeps an offset from its own clock, and sets it by
the replica with the lowest id. While they disagree a turn is doubled or missed, which does no harm.

Every replica hears from every other, so gossip is rationed. A request's start is told within 20 ms, or
another replica would take the same room. Its first token and its end can wait 20 ms for each replica beyond
two, unless a request is queued. Among 16 leaves that is 0.28 s, and together they send about one message
for each request and 50 more a second. A message has all of its sender's counts, so a lost one does no harm.
"""

from msgspec import Struct

from router.core.messages import Gossip

HEARTBEAT_S = 0.4
EXPIRY_S = 2.0
_MAX_PEERS = 256


class _Peer(Struct):
    sequence: int
    heard_at: float


class Replicas:
    def __init__(self, own_id: str) -> None:
        self.id = own_id
        self._peers: dict[str, _Peer] = {}
        self._rank, self._lowest = 0, own_id
        self._offset_s = 0.0

    def __len__(self) -> int:
        """Counting this one."""
        return len(self._peers) + 1

    def __contains__(self, sender: str) -> bool:
        return sender in self._peers

    def beat_s(self, now: float) -> float:
        return now + self._offset_s

    def accept(self, now: float, gossip: Gossip) -> bool:
        """Notes that the sender lives. False for a message to ignore: our own, a late one or a repeat."""
        peer = self._peers.get(gossip.sender)
        if gossip.sender == self.id or (gossip.sequence <= peer.sequence if peer else len(self) > _MAX_PEERS):
            return False
        self._peers[gossip.sender] = _Peer(gossip.sequence, now)
        if peer is None:
            self._rerank()
        if gossip.sender == self._lowest:
            self._offset_s = gossip.beat_s - now
        return True

    def silent(self, now: float) -> list[str]:
        return [sender for sender, peer in self._peers.items() if now - peer.heard_at > EXPIRY_S]

    def excuse(self, now: float, late_s: float) -> None:
        for peer in self._peers.values():
            peer.heard_at = min(peer.heard_at + late_s, now)

    def forget(self, sender: str) -> None:
        self._peers.pop(sender, None)
        self._rerank()

    def had_turn(self, since: float, now: float, slot_s: float) -> bool:
        """Whether one of this replica's slots began after `since`."""
        cycle_s = slot_s * len(self)
        start_s = self._offset_s - self._rank * slot_s
        return (now + start_s) // cycle_s > (since + start_s) // cycle_s

    def _rerank(self) -> None:
        self._rank = sum(sender < self.id for sender in self._peers)
        self._lowest = min([self.id, *self._peers])
