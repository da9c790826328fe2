"""Which side of a split a conversation is on.

Each side draws a lot for each conversation, from a hash of the two, and the lowest wins. This is weighted
rendezvous hashing. It needs no state and ignores the sides' order, so all routers agree. With two sides, a
change of weights moves conversations only toward the one that grows.

With three, a side that grows can lose a few to one that grows faster. No rule without state can prevent that:
each side's conversations would have to depend on its own share alone, and any two of three sides may have
half each. So a cell's routers also remember where conversations are, and draw again only once a side shrinks.
That also keeps a conversation from going back and forth while some of them still have the old weights.
"""

import math
from collections import deque
from collections.abc import Mapping
from operator import itemgetter

from router.core.messages import Placed
from router.core.settings import Override
from router.core.stored import Recent
from router.protocol.keys import name_key


def shares(split: Mapping[str, float]) -> dict[str, float]:
    """Rounded, so that the same proportions in other numbers are the same shares."""
    total = sum(split.values())
    return {side: round(weight / total, 12) for side, weight in split.items()}


class Sides:
    def __init__(self, now: float, max_news: int) -> None:
        self.news: deque[Placed] = deque(maxlen=max_news)  # For the other replicas.
        self._edition = 0  # Of the weights. Each router counts its own, since they do not reload at once.
        self._shares: dict[tuple[str, str], float] = {}  # By alias and side,
        self._shrank_in: dict[tuple[str, str], int] = {}  # as is the last edition in which one fell.
        self._placed: Recent[tuple[str, int]] = Recent(now)  # A side, and the edition when it was learned.

    def configure(self, endpoints: Mapping[str, Override]) -> None:
        old, self._edition = self._shares, self._edition + 1
        self._shares = {
            (alias, side): share
            for alias, own in endpoints.items()
            for side, share in shares(own.split).items()
        }
        self._shrank_in = {
            key: self._edition if share < old.get(key, 0) else self._shrank_in.get(key, 0)
            for key, share in self._shares.items()
        }

    def order(self, now: float, conversation: int, alias: str, split: Mapping[str, float]) -> list[str]:
        """The sides that have any weight: the conversation's own, and then those that it would take next."""
        sides = [side for side, weight in split.items() if weight]
        if len(sides) == 1:
            return sides
        key = name_key(alias, str(conversation))
        sides.sort(key=lambda side: _lot(key, side) / split[side])
        known, edition = self._placed.get(key) or ("", 0)
        stays = known in sides and edition >= self._shrank_in.get((alias, known), 0)
        own = known if stays else sides[0]
        self._placed.put(now, key, (own, self._edition))
        # Replicas must hear of each draw, or they would draw again later, under other weights. And one that
        # has only just begun must hear of a side that it would not draw.
        if not stays or own != sides[0]:
            self.news.append(Placed(key, own))
        return [own, *(side for side in sides if side != own)]

    def hear(self, now: float, placed: Placed) -> None:
        self._placed.put(now, placed.conversation, (placed.side, self._edition))

    def standing(self) -> list[Placed]:
        """For one that starts late: the conversations whose side has not shrunk since, under any alias."""
        shrank_in = {side: last for (_, side), last in sorted(self._shrank_in.items(), key=itemgetter(1))}
        placed = self._placed.all().items()
        return [Placed(key, side) for key, (side, edition) in placed if edition >= shrank_in.get(side, 0)]


def _lot(key: int, side: str) -> float:
    """Exponential, so that once divided by its weight, it is the lowest with a chance in proportion."""
    return -math.log(name_key(side, str(key)) / 2**64)
