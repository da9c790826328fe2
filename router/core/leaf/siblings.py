"""What the cell's other leaves say of themselves, as far as a root needs it.

A root hears from one leaf at a time, and behind a gateway it cannot choose which. So each leaf says when the
others see the servers better than it does. And while one has fallen silent, the rest list the requests that
they hold, so that a root can tell which of its own are stranded on that one.

A leaf that has just started, or that reaches fewer than half as many servers as another, is only a last
resort.
"""

from collections.abc import Iterable
from typing import Any

from router.core.messages import MAX_HELD, LeafGossip
from router.protocol.keys import name_key

_HELD_INTERVAL_S = 1.0
_MISSED_FOR_S = 3600.0


class Siblings:
    def __init__(self) -> None:
        self.last: dict[str, LeafGossip] = {}
        self._missing: dict[str, float] = {}  # Since when.
        self._held: dict[str, tuple[int, ...]] = {}
        self._held_at = 0.0

    def hear(self, gossip: LeafGossip) -> None:
        self.last[gossip.sender] = gossip
        self._missing.pop(gossip.sender, None)
        if gossip.held is not None:
            self._held[gossip.sender] = gossip.held

    def forget(self, sender: str) -> LeafGossip | None:
        self._missing.pop(sender, None)
        self._held.pop(sender, None)
        return self.last.pop(sender, None)

    def on_silent(self, now: float, sender: str) -> None:
        """It did not close its connection, so it may still have requests, and be taking more."""
        self._missing[sender] = now

    def see_more(self, servers: int) -> bool:
        """Whether one of them can use far more servers than so many."""
        return any((each.sees or 0) > 2 * servers and not each.draining for each in self.last.values())

    def count_useful(self, servers: int) -> int:
        """Those that are not draining, and can use about so many servers."""
        return sum(
            not each.draining and (each.sees is None or 2 * each.sees >= servers)
            for each in self.last.values()
        )

    def news(self, now: float, request_ids: Iterable[str]) -> dict[str, Any]:
        """The fields of the next gossip."""
        if not self._is_one_missing():
            self._held.clear()
            return {}
        self._missing = {sender: at for sender, at in self._missing.items() if now - at < _MISSED_FOR_S}
        if now - self._held_at < _HELD_INTERVAL_S:
            return {"misses": bool(self._missing)}
        self._held_at = now
        return {"misses": bool(self._missing), "held": _bounded([*map(name_key, request_ids)])}

    def all_held(self, request_ids: Iterable[str]) -> tuple[int, ...] | None:
        """The requests at every leaf that lives. None unless one is missing and all the rest have said."""
        if not self._is_one_missing() or self._held.keys() != self.last.keys():
            return None
        return _bounded([*map(name_key, request_ids), *(key for held in self._held.values() for key in held)])

    def _is_one_missing(self) -> bool:
        return bool(self._missing) or any(each.misses for each in self.last.values())


def _bounded(keys: list[int]) -> tuple[int, ...] | None:
    return tuple(keys) if len(keys) <= MAX_HELD else None
