"""Fits the emulated engine to a real server, and tests the fit at a load of another kind.

The fit sees closed batches: so many equal requests, sent together to an idle server. Its test is an open
loop of uneven requests, which queue and overlap as no batch did.
"""

import asyncio
import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from random import Random

from loadgen.arrivals import poisson
from loadgen.sessions import SHORTEST, Lengths, Turn, clipped_turn, rounded_turn
from loadgen.workloads import mean_lengths, sessions
from servers.scheduler import Job, Scheduler
from servers.timing import COSTS, Timing
from testbed.fleet.measure import Ask
from testbed.hardware.fitting import FREE_OF_COST, ClosedLoop, Fit, fit_costs

ROUNDS = 3  # Each batch's median counts, so one that met a hiccup does not.
UTILIZATION = 0.6  # Of an open loop.
LONG_S = 3.0  # About how long the longest prompt takes to read, and the longest reply to write.

_RATE_COSTS = COSTS[:3]
_TOKEN_BUDGETS = tuple(2**power for power in range(6, 16))
_LONG_BATCH = 8

Arrivals = Sequence[tuple[float, Lengths]]


@dataclass(frozen=True)
class Trial:
    """An open loop, as the server bore it and as the fitted model says it would."""

    rate_rps: float
    requests: int
    measured_mean_s: float
    predicted_mean_s: float

    @property
    def error(self) -> float:
        return self.predicted_mean_s / self.measured_mean_s - 1


def typical_batches(max_num_seqs: int, typical: Lengths) -> list[ClosedLoop]:
    """Lone, half and full batches, of requests that are nearly all prompt or nearly all reply."""
    sizes = sorted({1, math.ceil(max_num_seqs / 2), max_num_seqs})
    prompt, output = max(round(typical.prompt_tokens), 16), max(round(typical.output_tokens), 8)
    shapes = (prompt, SHORTEST.output_tokens), (prompt, output), (prompt // 4, output)
    return [ClosedLoop(size, *shape) for size in sizes for shape in shapes]


def longest_request(rates: Timing, max_model_len: int, long_s: float = LONG_S) -> Turn:
    """Long enough for its context to matter, on a server of any speed."""
    prompt_tokens = min(max(round(long_s / rates.prompt_token_s), 64), max_model_len)
    output_tokens = min(max(round(long_s / rates.step_s(1)), 8), max_model_len // 8)
    return clipped_turn(Turn(prompt_tokens, output_tokens), max_model_len)


def long_batches(longest: Turn, max_num_seqs: int) -> list[ClosedLoop]:
    """Those with no reply to speak of show the cost of attention, and the others that of reading context."""
    prompt, outputs = longest.prompt_tokens, (SHORTEST.output_tokens, longest.output_tokens)
    shapes = (1, prompt), (min(max_num_seqs, _LONG_BATCH), prompt // 4)
    half = ClosedLoop(1, prompt // 2, SHORTEST.output_tokens)
    return [half, *(ClosedLoop(*shape, output) for shape in shapes for output in outputs)]


async def time_batches(
    ask: Ask, batches: Sequence[ClosedLoop], rounds: int, say: Callable[[str], None]
) -> dict[ClosedLoop, float]:
    """The mean latency in each batch."""
    means_s: dict[ClosedLoop, list[float]] = {batch: [] for batch in batches}
    for number in range(1, rounds + 1):
        say(f"Timing {len(batches)} batches, round {number} of {rounds}")
        for batch in batches:
            means_s[batch].append(await measured_mean_s(ask, batch.clients * [(0.0, batch.lengths)]))
    return {batch: statistics.median(values) for batch, values in means_s.items()}


def fit_rates(measured_s: dict[ClosedLoop, float], max_num_seqs: int) -> Fit:
    """The three rates of a server with no hardware named."""
    given = replace(FREE_OF_COST, max_num_seqs=max_num_seqs)
    return fit_costs(
        [batch.work(given).whole for batch in measured_s], [*measured_s.values()], given, _RATE_COSTS
    )


def fit_hardware(
    measured_s: dict[ClosedLoop, float], sizes: Timing, token_budget: int | None, template_tokens: int
) -> Fit:
    """Every cost. vLLM does not publish its token budget, so one that is not given is fitted too.

    Some servers' memory is only a cache, and holds no request back. Only a far better fit shows that.
    """
    batches = [ClosedLoop(b.clients, *_as_served(b.lengths, sizes, template_tokens)) for b in measured_s]

    def fit_with(budget: int, paged: bool) -> Fit:
        given = replace(sizes, max_num_batched_tokens=budget, paged=paged)
        return fit_costs([batch.work(given).whole for batch in batches], [*measured_s.values()], given, COSTS)

    budgets = [token_budget] if token_budget else [b for b in _TOKEN_BUDGETS if b >= sizes.max_num_seqs]
    fits = [fit_with(budget, paged) for paged in dict.fromkeys((sizes.paged, False)) for budget in budgets]
    return min(fits, key=lambda fit: fit.mean_error * (1 if fit.timing.paged else 2))


def typical_arrivals(
    timing: Timing, workload: str, scale: float, duration_s: float
) -> tuple[float, Arrivals]:
    rate_rps = UTILIZATION * timing.capacity_rps(*mean_lengths(workload, scale))
    turns = ((session.start_s, session.turns[0]) for session in sessions(workload, rate_rps, [1.0], scale))
    return rate_rps, _during(
        duration_s, ((at_s, Lengths(t.prompt_tokens, t.output_tokens)) for at_s, t in turns)
    )


def long_arrivals(timing: Timing, longest: Turn, duration_s: float) -> Arrivals:
    """Lengths are uniform, up to half of the longest."""
    rate_rps = UTILIZATION * timing.capacity_rps(longest.prompt_tokens / 4, longest.output_tokens / 4)
    rng = Random(0)

    def lengths() -> Lengths:
        return Lengths(rng.random() * longest.prompt_tokens / 2, rng.random() * longest.output_tokens / 2)

    return _during(duration_s, ((at_s, lengths()) for at_s, _ in poisson(rate_rps, [1], rng)))


def predicted_mean_s(timing: Timing, arrivals: Arrivals, template_tokens: int = 0) -> float:
    scheduler, jobs = Scheduler(timing), []
    for at_s, lengths in arrivals:
        scheduler.advance(at_s)
        jobs.append((at_s, job := Job(*_as_served(lengths, timing, template_tokens))))
        scheduler.submit(job, at_s)
    while scheduler.next_event_s < math.inf:
        scheduler.advance(scheduler.next_event_s)
    return statistics.fmean((job.finished_s or at_s) - at_s for at_s, job in jobs)


async def measured_mean_s(ask: Ask, arrivals: Arrivals) -> float:
    async def latency_s(due_s: float, lengths: Lengths) -> float:
        await asyncio.sleep(due_s - time.monotonic())
        await ask(lengths)
        return time.monotonic() - due_s

    zero_s = time.monotonic()
    tasks = [asyncio.create_task(latency_s(zero_s + at_s, lengths)) for at_s, lengths in arrivals]
    try:
        return statistics.fmean(await asyncio.gather(*tasks))
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _during(duration_s: float, arrivals: Iterable[tuple[float, Lengths]]) -> Arrivals:
    """At least one."""
    rest = iter(arrivals)
    return [next(rest), *itertools.takewhile(lambda arrival: arrival[0] < duration_s, rest)]


def _as_served(lengths: Lengths, timing: Timing, template_tokens: int) -> tuple[int, int]:
    turn = clipped_turn(rounded_turn(*lengths), timing.max_model_len)
    return min(
        turn.prompt_tokens + template_tokens, timing.max_model_len - turn.output_tokens
    ), turn.output_tokens
