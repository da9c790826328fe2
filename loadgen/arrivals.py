"""When requests arrive, and where. Arrivals are open-loop: none of them waits for a reply."""

import itertools
from bisect import bisect
from collections.abc import Iterator, Sequence
from random import Random
from typing import NamedTuple


class Arrival(NamedTuple):
    at_s: float
    origin: int  # An index into the weights.


def poisson(rate_rps: float, weights: Sequence[float], rng: Random, start_s: float = 0) -> Iterator[Arrival]:
    """An endless Poisson process, split between origins in proportion to their weights."""
    *bounds, total = itertools.accumulate(weights)
    at_s = start_s
    while True:
        at_s += rng.expovariate(rate_rps)
        yield Arrival(at_s, bisect(bounds, rng.random() * total))
