"""Fits a profile to each model and set of GPUs in a table of measurements.

python -m testbed.hardware.catalog MEASUREMENTS.csv --source "Who measured it (its licence)"

The table needs the columns model, gpu, gpus, precision, input_tokens, output_tokens, concurrency, ttft_ms
and tpot_ms. Of several releases in a column `vllm`, the one with the most rows counts. A new model or GPU
needs a line in `shapes`, which also gives KV memory its size unless some measurement filled it.

A profile's error is that of mean latency, for each measurement in turn when the fit has seen only the others.
The servers' token budgets are not published, so first tokens can come out two to four times too late.
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from loadgen.text import printable
from servers.timing import COSTS, Timing
from testbed.errors import UserError
from testbed.hardware.fitting import ClosedLoop, Fit, Work, fit_costs
from testbed.hardware.measurements import Measurement, read_measurements
from testbed.hardware.profile import SHIPPED, Profile, profile_of
from testbed.hardware.shapes import Deployment

MEAN_ERROR, WORST_ERROR = 0.10, 0.20  # What a profile that fits well is within.
MIN_MEASUREMENTS = 8

# No measured prompt is long enough to tell the cost of attention from that of a token.
_FITTED = tuple(cost for cost in COSTS if cost != "attention_pair_s")
# No server's flags are given, and they can halve its KV memory or double it.
_MEMORY_FACTORS = np.geomspace(0.5, 2.5, 66)
_ROUND_TOKENS = 2_000
# The shape's own size stands, unless another lowers the mean error by this much for each factor of e.
_DOUBT = 0.03


def fit_deployment(deployment: Deployment, measurements: Sequence[Measurement]) -> Timing:
    shape, measured_s = deployment.arithmetic(), [m.latency_s for m in measurements]
    longest = max(m.loop.prompt_tokens + m.loop.output_tokens for m in measurements)

    def fit_with(factor: float) -> tuple[float, Fit]:
        given = shape.with_memory(_ROUND_TOKENS * round(factor * shape.cache_tokens / _ROUND_TOKENS))
        works = [_work(m.loop, given) for m in measurements]
        fit = fit_costs([work.whole for work in works], measured_s, given, _FITTED)
        # Latency alone says little of memory: a smaller batch runs faster, and the rest wait for longer.
        costs = [getattr(fit.timing, cost) for cost in COSTS]
        split = [work.decoding @ costs - m.decoding_s for work, m in zip(works, measurements, strict=True)]
        return fit.mean_error + np.mean(np.abs(split) / measured_s) + _DOUBT * abs(np.log(factor)), fit

    if longest > shape.max_model_len:
        raise ValueError(f"a request of {longest:,} tokens does not fit its context")
    factors = [
        1,
        *(factor for factor in _MEMORY_FACTORS if factor * shape.cache_tokens > longest + _ROUND_TOKENS),
    ]
    return min(map(fit_with, factors), key=lambda scored: scored[0])[1].timing


def held_out_errors(deployment: Deployment, measurements: Sequence[Measurement]) -> list[float]:
    """For each measurement, the error of a fit to all the others."""
    errors = []
    for index, (loop, latency_s, _) in enumerate(measurements):
        timing = fit_deployment(deployment, [*measurements[:index], *measurements[index + 1 :]])
        errors.append(loop.mean_times_s(timing)[0] / latency_s - 1)
    return errors


def fit_profile(deployment: Deployment, measurements: Sequence[Measurement], source: str) -> Profile:
    """Raises ValueError, with the reason, where there is none that fits well."""
    if len(measurements) < MIN_MEASUREMENTS:
        raise ValueError(f"it has {len(measurements)} measurements, and a fit needs {MIN_MEASUREMENTS}")
    timing, errors = fit_deployment(deployment, measurements), held_out_errors(deployment, measurements)
    profile = profile_of(timing, about=deployment.about, source=source, errors=errors)
    assert profile.error
    if profile.error.mean > MEAN_ERROR or profile.error.worst > WORST_ERROR:
        raise ValueError(f"its error is {profile.error.mean:.0%}, and {profile.error.worst:.0%} at worst")
    return profile


def _work(loop: ClosedLoop, sizes: Timing) -> Work:
    """Memory that the loop cannot fill makes no difference to it, so all such sizes share one count."""
    most = loop.clients * (loop.prompt_tokens + loop.output_tokens + sizes.block_tokens)
    return _counted(loop, sizes.with_memory(min(sizes.cache_tokens, most)))


_counted = functools.cache(ClosedLoop.work)


def main(
    table: Annotated[Path, typer.Argument(metavar="MEASUREMENTS.csv")],
    source: Annotated[str, typer.Option(help="The credit that each profile carries.")] = "",
    out: Annotated[Path, typer.Option(metavar="DIR", help="By default, among the shipped ones.")] = SHIPPED,
) -> None:
    """Write a hardware file for each model and set of GPUs that fits well, and say why any other does not."""
    try:
        for deployment, measurements in read_measurements(table).items():
            try:
                profile = fit_profile(deployment, measurements, source or f"Fitted to {table.name}")
            except ValueError as reason:
                print(printable(f"Left out {deployment}: {reason}"), flush=True)
                continue
            out.mkdir(parents=True, exist_ok=True)
            (out / f"{deployment.name}.yaml").write_text(profile.as_yaml())
            print(f"Wrote {deployment.name}: {profile.step}, {profile.error}", flush=True)
    except (UserError, OSError) as error:
        raise SystemExit(str(error)) from None


if __name__ == "__main__":
    typer.run(main)
