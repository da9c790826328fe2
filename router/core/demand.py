"""The demands that roots post for `mnlb`, and that leaves pass on to the other roots."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from router.protocol.bounds import Amount, Count

_EXPIRY_S = 15.0
_MAX_DEMANDS = 4096


class Option(Struct, frozen=True, array_like=True):
    cell: str
    rtt_s: Amount
    capacity_rps: Amount


class Demand(Struct, frozen=True):
    """What arrives at one root for one model, and where it may go."""

    root: str
    model: str
    serial: Count
    origin: str
    rate_rps: Amount
    options: Annotated[tuple[Option, ...], Meta(min_length=1)]


class Board:
    """The newest demand of each root, until it stops posting."""

    def __init__(self) -> None:
        self._posts: dict[tuple[str, str], tuple[Demand, float]] = {}

    def post(self, now: float, demands: Iterable[Demand]) -> None:
        for demand in demands:
            old = self._posts.get(key := (demand.root, demand.model))
            if demand.serial > old[0].serial if old else len(self._posts) < _MAX_DEMANDS:
                self._posts[key] = demand, now

    def read(self, now: float) -> tuple[Demand, ...]:
        self._posts = {key: post for key, post in self._posts.items() if now - post[1] < _EXPIRY_S}
        return tuple(demand for demand, _ in self._posts.values())
