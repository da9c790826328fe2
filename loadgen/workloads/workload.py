"""A workload is an endless stream of sessions in order of arrival, fixed by its seed."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from random import Random
from typing import NamedTuple, TypeVar

from loadgen.sessions import Lengths, Session

T = TypeVar("T")

# From the rate of requests, the origins' weights, the scale of lengths, and a generator.
Source = Callable[[float, Sequence[float], float, Random], Iterator[Session]]


class Workload(NamedTuple):
    source: Source
    # By the name that its sessions carry, each part's share of the requests and its mean request.
    parts: Mapping[str, tuple[float, Lengths]]
    service_tiers: Mapping[str, str] = {}  # Of the parts that ask for one.
    steady_from_s: float = 0.0  # When its last part has begun.


def dealt(deck: Sequence[T], rng: Random) -> Iterator[T]:
    """From a deck that is shuffled anew each time, so that even a short run has its share of each."""
    deals = (rng.sample(deck, len(deck)) for _ in itertools.count())
    return itertools.chain.from_iterable(deals) if len(deck) > 1 else itertools.cycle(deck)
