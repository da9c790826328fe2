"""Which side of a split a conversation is on.

Each side has a lot for each conversation, made from a hash of the two, and the lowest wins. This is weighted
rendezvous hashing. It needs no state and ignores the sides' order, so all routers agree. With two sides, a
change of weights moves conversations only toward the one that grows.
"""

import math
from collections.abc import Mapping

from router.protocol.keys import name_key


def ranked(conversation: int, alias: str, split: Mapping[str, float]) -> list[str]:
    """The sides that have any weight. Each comes first with a chance in proportion to it."""

    def lot(side: str) -> float:
        uniform = (name_key(alias, side, str(conversation)) + 1) / (2**64 + 2)
        return -math.log(uniform) / split[side]

    return sorted((side for side, weight in split.items() if weight), key=lot)
