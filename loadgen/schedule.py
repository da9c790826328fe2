"""Every session of a plan, in order of arrival: its workload or its trace, and the events on top.

An event draws from a generator of its own, so a run with it and a run without it share all their other
sessions. Nothing here reads a clock or imports Locust: the simulator plays the same sessions.

Events add to a load without changing its other requests. A burst multiplies the rate at which sessions
start at one origin.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from random import Random

from msgspec.structs import replace

from loadgen.arrivals import poisson
from loadgen.plan import TRACE, Burst, LoadPlan, Spikes
from loadgen.sessions import Session, merged
from loadgen.traces.replay import opened
from loadgen.workloads import WORKLOADS, sessions

# An endless stream like the plan's own, from a multiple of its rate and a seed.
Supply = Callable[[float, int], Iterator[Session]]


def schedule(plan: LoadPlan) -> Iterator[Session]:
    """The sessions that start within the plan's duration. The seed fixes them all.

    A trace is read when the first session is asked for, which raises LoadError if it is broken.
    """
    weights = [origin.weight for origin in plan.origins]

    def supply(multiple: float, seed: int) -> Iterator[Session]:
        from_s = WORKLOADS[plan.workload].steady_from_s
        for session in sessions(plan.workload, multiple * plan.rate_rps, weights, plan.scale, seed):
            if session.start_s >= from_s:
                yield replace(session, start_s=session.start_s - from_s)

    if plan.trace:
        stream = _replayed(plan, weights)
    else:
        usual = sessions(plan.workload, plan.rate_rps, weights, plan.scale, plan.seed)
        stream = _with_events(plan, usual, supply)
    return _unstreamed(plan, stream) if plan.clients else stream


def _unstreamed(plan: LoadPlan, stream: Iterator[Session]) -> Iterator[Session]:
    """The draws are apart from all others, so a share changes nothing else about a run."""
    rng = Random(f"unstreamed {plan.seed}")
    shares = {part: plan.client(part).unstreamed for part in plan.parts}
    for session in stream:
        if (share := shares[session.workload]) is None:
            yield session
        else:
            yield replace(
                session, turns=tuple(replace(t, streamed=rng.random() >= share) for t in session.turns)
            )


def _replayed(plan: LoadPlan, weights: Sequence[float]) -> Iterator[Session]:
    """What an event adds to a trace has its lengths and its mean rate, and shares no prefix."""
    with opened(plan) as part:
        turns = part.sample() if plan.bursts or plan.spikes else []

        def supply(multiple: float, seed: int) -> Iterator[Session]:
            rng = Random(seed)
            for at_s, origin in poisson(multiple * part.rate_rps, weights, rng):
                yield Session(at_s, origin, TRACE, (rng.choice(turns),))

        yield from _with_events(replace(plan, duration_s=part.duration_s), part.sessions(), supply)


def _with_events(plan: LoadPlan, usual: Iterator[Session], supply: Supply) -> Iterator[Session]:
    def seed(*event: object) -> int:
        return Random(repr((plan.seed, *event))).getrandbits(63)

    end_s = plan.duration_s or math.inf
    usual = _before(end_s, usual)
    names = [origin.name for origin in plan.origins]
    added = []
    for origin, name in enumerate(names):
        for burst in _without_overlaps([burst for burst in plan.bursts if burst.origin == name]):
            if burst.factor > 1:
                more = supply(burst.factor - 1, seed(origin, float(burst.at_s)))
                added.append(_surge(burst, origin, _before(end_s - burst.at_s, more)))
            elif burst.factor < 1:
                usual = _lull(burst, origin, usual, Random(seed(origin, float(burst.at_s))))
    for index, spikes in enumerate(plan.spikes):
        target = None if spikes.origin is None else names.index(spikes.origin)
        added.append(_spikes(spikes, target, supply(1, seed(index))))
    return _before(end_s, merged(usual, *added))


def _without_overlaps(bursts: Sequence[Burst]) -> Iterator[Burst]:
    """The same demand as one origin's bursts, whose factors multiply where they overlap."""
    edges_s = sorted({edge_s for burst in bursts for edge_s in (burst.at_s, burst.at_s + burst.for_s)})
    for start_s, end_s in itertools.pairwise(edges_s):
        factor = math.prod(burst.factor for burst in bursts if _covers(burst, start_s))
        yield Burst(start_s, end_s - start_s, bursts[0].origin, factor)


def _surge(burst: Burst, origin: int, more: Iterator[Session]) -> Iterator[Session]:
    for session in _before(burst.for_s, more):
        if session.origin == origin:
            yield replace(session, start_s=burst.at_s + session.start_s)


def _lull(burst: Burst, origin: int, usual: Iterator[Session], rng: Random) -> Iterator[Session]:
    for session in usual:
        if session.origin != origin or not _covers(burst, session.start_s) or rng.random() < burst.factor:
            yield session


def _spikes(spikes: Spikes, origin: int | None, more: Iterator[Session]) -> Iterator[Session]:
    """Each request is the first turn of a session, so that a spike has exactly as many as it says."""
    for index in range(math.ceil(round(spikes.for_s / spikes.every_s, 9)) or 1):
        for session in itertools.islice(more, spikes.requests):
            yield replace(
                session,
                start_s=spikes.at_s + index * spikes.every_s,
                origin=session.origin if origin is None else origin,
                turns=session.turns[:1],
            )


def _covers(burst: Burst, at_s: float) -> bool:
    return burst.at_s <= at_s < burst.at_s + burst.for_s


def _before(end_s: float, stream: Iterator[Session]) -> Iterator[Session]:
    return itertools.takewhile(lambda session: session.start_s < end_s, stream)
