"""Fits the emulated engine's three rates to a real server, and tests the fit at a load of another kind.

The fit sees closed batches: so many equal requests, sent together to an idle server. Its test is an open
loop of the workload's own uneven requests, which queue and overlap as no batch did.
"""

import asyncio
import itertools
import math
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from loadgen.workloads import SHORTEST, Lengths, Session, mean_lengths, sessions
from servers.timing import Batcher, Job, Timing
from testbed.fleet.emulation import emulated_capacity_rps
from testbed.fleet.gauge import Ask

ROUNDS = 3  # Each batch's median counts, so one that met a hiccup does not.
_RATE_LIMITS = (1e-3, 1e9)


@dataclass(frozen=True)
class Batch:
    requests: int
    lengths: Lengths


@dataclass(frozen=True)
class Trial:
    """An open loop, as the server bore it and as the fitted model says it would."""

    rate_rps: float
    requests: int
    measured_mean_s: float
    predicted_mean_s: float


def plan_batches(max_num_seqs: int, typical: Lengths) -> list[Batch]:
    """Lone, half and full batches, of requests that are nearly all prompt or nearly all reply."""
    sizes = sorted({1, math.ceil(max_num_seqs / 2), max_num_seqs})
    prompt, output = max(round(typical.prompt_tokens), 16), max(round(typical.output_tokens), 8)
    shapes = Lengths(prompt, SHORTEST.output_tokens), Lengths(prompt, output), Lengths(prompt // 4, output)
    return [Batch(size, lengths) for size in sizes for lengths in shapes]


async def time_batches(ask: Ask, batches: Sequence[Batch], say: Callable[[str], None]) -> dict[Batch, float]:
    """The mean latency in each batch."""
    means_s: dict[Batch, list[float]] = {batch: [] for batch in batches}
    for number in range(1, ROUNDS + 1):
        say(f"Timing {len(batches)} batches, round {number} of {ROUNDS}")
        for batch in batches:
            means_s[batch].append(await _measured_mean_s(ask, _arrivals(batch)))
    return {batch: statistics.median(values) for batch, values in means_s.items()}


def fit(measured_s: dict[Batch, float], sizes: Timing) -> tuple[Timing, float]:
    """`sizes` with the rates of least relative error, and the typical size of that error."""

    def with_rates(logs: NDArray[np.float64]) -> Timing:
        decode, batch, prefill = map(float, np.exp(logs))
        return replace(sizes, decode_rate=decode, batch_rate=batch, prefill_rate=prefill)

    def errors(logs: NDArray[np.float64]) -> list[float]:
        timing = with_rates(logs)
        return [math.log(predicted_mean_s(timing, _arrivals(b)) / mean_s) for b, mean_s in measured_s.items()]

    guess = np.log([sizes.decode_rate, sizes.batch_rate, sizes.prefill_rate])
    found = least_squares(errors, guess, bounds=np.log(_RATE_LIMITS))
    return with_rates(found.x), math.expm1(math.sqrt(statistics.fmean(found.fun**2)))


async def try_out(
    ask: Ask, timing: Timing, workload: str, scale: float, utilization: float, duration_s: float
) -> Trial:
    rate_rps = utilization * emulated_capacity_rps(timing, mean_lengths(workload, scale))
    stream = sessions(workload, rate_rps, [1.0], scale)
    chosen = [next(stream), *itertools.takewhile(lambda session: session.start_s < duration_s, stream)]
    arrivals = [(session.start_s, _lengths(session)) for session in chosen]
    measured_s = await _measured_mean_s(ask, arrivals)
    return Trial(rate_rps, len(arrivals), measured_s, predicted_mean_s(timing, arrivals))


def predicted_mean_s(timing: Timing, arrivals: Sequence[tuple[float, Lengths]]) -> float:
    batcher, jobs = Batcher(timing), []
    for at_s, lengths in arrivals:
        batcher.advance(at_s)
        jobs.append((at_s, job := Job(round(lengths.prompt_tokens), round(lengths.output_tokens))))
        batcher.submit(job, at_s)
    while batcher.next_event_s < math.inf:
        batcher.advance(batcher.next_event_s)
    return statistics.fmean((job.finished_s or at_s) - at_s for at_s, job in jobs)


async def _measured_mean_s(ask: Ask, arrivals: Sequence[tuple[float, Lengths]]) -> float:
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


def _arrivals(batch: Batch) -> list[tuple[float, Lengths]]:
    return [(0.0, batch.lengths)] * batch.requests


def _lengths(session: Session) -> Lengths:
    return Lengths(session.turns[0].prompt_tokens, session.turns[0].output_tokens)
