"""The two loads that a fleet must bear.

The file's run is what `dlb demo` would send. It begins with empty queues, so a fleet that is too small can
get through it on credit. The sustained run is the same kind of traffic, on other arrivals, for as long as it
takes to see whether the fleet keeps up.

It warms up for about 1,500 requests and judges the next 3,000, and runs on if the work in flight is still
growing. A short trace is repeated for this, with new prompts.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from loadgen.plan import LoadError
from loadgen.sessions import Block, Session
from loadgen.workloads import WORKLOADS
from testbed.errors import UserError, user_errors
from testbed.fleet.demand import load_plan
from testbed.plan.idle import alone
from testbed.plan.question import MAX_REQUESTS, Question
from testbed.sim.scenario import Scenario
from testbed.sim.traffic import arrivals

WINDOWS = 4  # A fleet that is still falling behind after this many is too small.

_WINDOW_REQUESTS = 3_000  # The work that they bring is within about 3% of its mean.
_TAIL_REQUESTS = 20  # A window has at least this many beyond each percentile,
_LONG_WINDOW_S = 600.0  # unless requests are so rare that it would be longer than this.
_SETTLING_LATENCIES = 5  # A queue takes this many slow requests' time to settle,
_SETTLING_SESSIONS = 1.5  # and conversations this many long ones', as timed on an idle server.
_SLOW_PERCENTILE, _SAMPLED_SESSIONS = 90, 500
_LEAST_SESSIONS = 10  # With fewer in a window, one might have nothing to judge.


class Kind(StrEnum):
    FILE = "file"
    SUSTAINED = "sustained"


class Load(Struct, frozen=True):
    """Only a sustained load has a warm-up, and more than one window."""

    kind: Kind
    scenario: Scenario
    seed: int
    sessions: list[Session]
    window_s: float

    @property
    def requests(self) -> int:
        """At most: a conversation's later turns may not come in time."""
        return sum(len(session.turns) for session in self.sessions)

    @property
    def rate_rps(self) -> float:
        return self.requests / self.scenario.duration_s


def file_load(question: Question) -> Load:
    scenario, seed = question.scenario, question.spec.load.seed
    sessions = _collected(arrivals(scenario, seed), MAX_REQUESTS)
    if sessions is None:
        raise UserError(
            f"a plan simulates up to {MAX_REQUESTS:,} requests in a run, and "
            f"{scenario.duration_s:,g} s of this load has more: choose the busiest part, with --duration"
        )
    if not sessions:
        raise UserError(f"no request arrives in {scenario.duration_s:g} s of this load: raise --duration")
    return Load(Kind.FILE, scenario, seed, sessions, scenario.duration_s)


def sustained_load(question: Question, file: Load) -> Load | None:
    """Events that end are left out. A trace that is long enough to show an overload needs no second run."""
    spec, seed = question.spec, file.seed + 1
    trace = spec.load.trace
    lap_s = _length_s(file) if trace and not trace.rate_rps else None
    rate_rps = file.requests / lap_s if lap_s else (trace.rate_rps if trace else spec.load.rate_rps)
    assert rate_rps
    sample_s = min(_WINDOW_REQUESTS / rate_rps, _LONG_WINDOW_S)
    settling_s, conversations_s = _settling_s(question, file)
    window_s: float
    warmup_s: float
    if lap_s is None:
        window_s = math.ceil(max(sample_s, _tail_s(question, rate_rps), settling_s))
        warmup_s = math.ceil(max(sample_s / 2, settling_s, conversations_s))
    elif lap_s < max(sample_s, 2 * settling_s):
        # Laps are all alike, so there is no luck to average out.
        window_s, warmup_s = lap_s * math.ceil(max(sample_s / 4, settling_s) / lap_s), math.ceil(settling_s)
    else:
        return None
    lasting = tuple(event for event in spec.events if event.for_s is None)
    warmup_s += max([0 if trace else WORKLOADS[spec.load.workload].steady_from_s, *(e.at_s for e in lasting)])
    duration_s = warmup_s + WINDOWS * window_s
    spec = replace(spec, load=replace(spec.load, duration_s=duration_s), events=lasting)
    plan = load_plan(spec, {name: [""] for name in spec.origins()}, rate_rps, file.scenario.scale)
    scenario = replace(file.scenario, duration_s=duration_s, warmup_s=warmup_s, events=lasting, plan=plan)
    stream = _laps(file.sessions, lap_s, duration_s) if lap_s else arrivals(scenario, seed)
    sessions = _collected(stream, WINDOWS * MAX_REQUESTS)
    if sessions is None:
        raise UserError(
            f"at {rate_rps:,.0f} requests a second, a sustained run is more than a plan simulates: "
            "plan for a part of the load and multiply, or give --no-sustain"
        )
    if len(sessions) < WINDOWS * _LEAST_SESSIONS:
        return None
    return Load(Kind.SUSTAINED, scenario, seed, sessions, window_s)


def _settling_s(question: Question, file: Load) -> tuple[float, float]:
    """How long queues take to settle, and how long conversations do."""
    sessions = [*alone(question, file.sessions[:_SAMPLED_SESSIONS])]
    latencies_s = [request.timed.latency_s for requests in sessions for request in requests]
    lengths_s = [each[-1].began_s + each[-1].timed.latency_s - each[0].began_s for each in sessions]
    slow_s, long_s = (float(np.percentile(times_s, _SLOW_PERCENTILE)) for times_s in (latencies_s, lengths_s))
    return _SETTLING_LATENCIES * slow_s, _SETTLING_SESSIONS * long_s


def _tail_s(question: Question, rate_rps: float) -> float:
    """How long it takes for enough requests to lie beyond the highest percentile."""
    tails = [1 - each.percentile / 100 for each in question.objectives if each.percentile]
    requests = _TAIL_REQUESTS / min(filter(None, tails), default=1)
    return min(min(requests, MAX_REQUESTS / 2) / rate_rps, _LONG_WINDOW_S)


def _length_s(load: Load) -> float:
    """A trace may end before the file's duration does."""
    sessions = load.sessions
    mean_gap_s = sessions[-1].start_s / (len(sessions) - 1) if len(sessions) > 1 else 0
    return min(load.scenario.duration_s, sessions[-1].start_s + (mean_gap_s or math.inf))


def _laps(sessions: Sequence[Session], lap_s: float, duration_s: float) -> Iterator[Session]:
    """Each lap has prompts of its own, or the caches would hold them all from the lap before."""
    for lap, session in itertools.product(range(math.ceil(duration_s / lap_s)), sessions):
        blocks = tuple(Block(block.key ^ lap << 32, block.tokens) for block in session.blocks)
        yield replace(session, start_s=lap * lap_s + session.start_s, blocks=blocks)


def _collected(stream: Iterable[Session], most_requests: int) -> list[Session] | None:
    """None if there are too many."""
    sessions = []
    with user_errors(LoadError):
        for session in stream:
            if (most_requests := most_requests - len(session.turns)) < 0:
                return None
            sessions.append(session)
    return sessions
