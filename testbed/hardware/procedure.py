"""The steps of a calibration, in order: batches, a fit, and a test of the fit."""

import asyncio
from dataclasses import replace
from typing import NamedTuple

import msgspec

from loadgen.text import printable
from loadgen.workloads import mean_lengths
from servers.timing import Timing
from testbed.fleet.launch import say
from testbed.fleet.measure import MeasuredServer, asking, published_cache, template_tokens
from testbed.hardware import calibration
from testbed.hardware.calibration import Trial
from testbed.hardware.fitting import FREE_OF_COST
from testbed.hardware.profile import Profile, profile_of

TOLERATED_ERROR = 0.15


class Effort(NamedTuple):
    rounds: int  # Of each batch.
    long_s: float  # About how long the longest prompt takes to read, and the longest reply to write.
    test_s: float  # Of each open loop.


class Calibration(msgspec.Struct, kw_only=True):
    version: int = 1
    model: str
    max_num_seqs: int
    decode_rate: float
    batch_rate: float
    prefill_rate: float
    fit_error: float
    test: Trial


def published_sizes(
    target: MeasuredServer, max_model_len: int | None, cache_tokens: int | None = None
) -> Timing:
    """What the server says of itself, which no fit need find."""
    published_tokens, block_tokens = asyncio.run(published_cache(target.url))
    sizes = replace(
        FREE_OF_COST,
        max_num_seqs=target.batch,
        max_model_len=max_model_len or FREE_OF_COST.max_model_len,
        block_tokens=block_tokens or FREE_OF_COST.block_tokens,
    )
    if cache_tokens:
        return sizes.with_memory(cache_tokens)
    if published_tokens:  # If one request may be longer than that, it is only a cache.
        return sizes.with_memory(published_tokens) if published_tokens >= (max_model_len or 0) else sizes
    say("Warning: the server does not publish the size of its KV memory, so it is taken to have no limit.")
    return sizes


async def calibrate(
    target: MeasuredServer,
    workload: str,
    scale: float,
    effort: Effort,
    sizes: Timing | None,
    budget: int | None = None,
) -> tuple[Calibration, Profile | None]:
    """With `sizes`, a profile is fitted too, to the same batches and some of long prompts."""
    rounds, long_s, duration_s = effort
    async with asking(target) as ask:
        batches = calibration.typical_batches(target.batch, mean_lengths(workload, scale))
        measured_s = await calibration.time_batches(ask, batches, rounds, say)
        rates = calibration.fit_rates(measured_s, target.batch)
        say(f"Testing the fit on {duration_s:g} s of random arrivals")
        rate_rps, typical = calibration.typical_arrivals(rates.timing, workload, scale, duration_s)
        typical_s = await calibration.measured_mean_s(ask, typical)
        found = Calibration(
            model=target.model,
            max_num_seqs=target.batch,
            decode_rate=1 / rates.timing.base_s,
            batch_rate=1 / rates.timing.decode_token_s,
            prefill_rate=1 / rates.timing.prompt_token_s,
            fit_error=rates.typical_error,
            test=Trial(
                rate_rps, len(typical), typical_s, calibration.predicted_mean_s(rates.timing, typical)
            ),
        )
        if sizes is None:
            return found, None
        longest = calibration.longest_request(rates.timing, sizes.max_model_len, long_s)
        measured_s |= await calibration.time_batches(
            ask, calibration.long_batches(longest, target.batch), rounds, say
        )
        template = await template_tokens(ask)
        timing = calibration.fit_hardware(measured_s, sizes, budget, template).timing
        say(f"Testing the hardware's fit on {duration_s:g} s of long prompts")
        long = calibration.long_arrivals(timing, longest, duration_s)
        tests = (typical, typical_s), (long, await calibration.measured_mean_s(ask, long))
    errors = [calibration.predicted_mean_s(timing, test, template) / mean_s - 1 for test, mean_s in tests]
    say(f"Its error is {errors[0]:+.1%} on {workload} requests, and {errors[1]:+.1%} on long prompts")
    source = f"Fitted by dlb calibrate, with prompts of up to {longest.prompt_tokens:,} tokens"
    return found, profile_of(timing, about=printable(target.model), source=source, errors=errors)
