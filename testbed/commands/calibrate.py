"""`dlb calibrate`: fit the emulated engine to a real server."""

import asyncio
import sys
from typing import Annotated, Literal

import msgspec
import typer

from loadgen.plan import MAX_SCALE, LoadError, base_url
from loadgen.records import pretty_json, printable
from loadgen.workloads import mean_lengths
from router.config.document import ConfigError
from servers.timing import Timing
from testbed.errors import RunError, UserError, user_errors
from testbed.fleet.calibration import Trial, fit, plan_batches, time_batches, try_out
from testbed.fleet.gauge import Target, asking, list_models
from testbed.fleet.launch import say
from testbed.fleet.options import check_duration
from testbed.run.wording import duration as shown
from testbed.run.wording import rate

TRIAL_UTILIZATION = 0.6
TOLERATED_ERROR = 0.15


class Calibration(msgspec.Struct, kw_only=True):
    version: int = 1
    model: str
    max_num_seqs: int
    decode_rate: float
    batch_rate: float
    prefill_rate: float
    fit_error: float
    test: Trial


def command(
    url: Annotated[str, typer.Argument(metavar="URL", help="One server, not a router. It should be idle.")],
    max_num_seqs: Annotated[
        int, typer.Option(min=1, max=4096, metavar="N", help="The most requests in the server's batch.")
    ],
    model: Annotated[str | None, typer.Option(metavar="NAME", help="By default the first it lists.")] = None,
    workload: Annotated[
        Literal["sand", "boulder", "mixed"],
        typer.Option(help="The fit is best near this workload's lengths."),
    ] = "mixed",
    scale: Annotated[float, typer.Option(metavar="X", help="Multiplies those lengths.")] = 1.0,
    duration: Annotated[float, typer.Option(metavar="S", help="Seconds of load that test the fit.")] = 60,
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Measure a real server, and print a testbed file whose emulated servers behave like it.

    The rates are fitted to batches of equal requests, and then tested on random arrivals at 60% load. The
    server's key comes from DLB_SERVER_API_KEY.
    """
    check_duration(duration)
    if not 0 < scale <= MAX_SCALE:
        raise UserError(f"--scale takes a number above 0 and up to {MAX_SCALE:,}, not {scale:g}")
    with user_errors(LoadError, ConfigError, RunError):
        url = base_url(url)
        served = [card.id for card in asyncio.run(list_models(url))]
    if (model := model or next(iter(served), "")) not in served:
        raise UserError(f"{url} serves {printable(', '.join(served[:10])) or 'no model'}, not {model!r}")
    found = asyncio.run(_calibrate(Target(url, model, max_num_seqs), workload, scale, duration))
    if json:
        sys.stdout.buffer.write(pretty_json(found))
    else:
        print(_as_yaml(found))
    if abs(found.test.predicted_mean_s / found.test.measured_mean_s - 1) > TOLERATED_ERROR:
        say("Warning: the fit predicts badly. Check --max-num-seqs, and that nothing else uses the server.")


async def _calibrate(target: Target, workload: str, scale: float, duration_s: float) -> Calibration:
    async with asking(target) as ask:
        measured_s = await time_batches(ask, plan_batches(target.batch, mean_lengths(workload, scale)), say)
        timing, error = fit(measured_s, Timing(max_num_seqs=target.batch))
        say(f"Testing the fit on {duration_s:g} s of random arrivals")
        trial = await try_out(ask, timing, workload, scale, TRIAL_UTILIZATION, duration_s)
    return Calibration(
        model=target.model,
        max_num_seqs=target.batch,
        decode_rate=timing.decode_rate,
        batch_rate=timing.batch_rate,
        prefill_rate=timing.prefill_rate,
        fit_error=error,
        test=trial,
    )


def _as_yaml(found: Calibration) -> str:
    test = found.test
    rates = {"decode": found.decode_rate, "batch": found.batch_rate, "prefill": found.prefill_rate}
    flags = ", ".join(f"--{name}-rate, {value:.4g}" for name, value in rates.items())
    return "\n".join(
        [
            f"# Fitted to {printable(found.model)}, with a typical error of {found.fit_error:.0%}.",
            f"# Tested on {test.requests:,} requests at {rate(test.rate_rps)} a second: a mean of "
            f"{shown(test.measured_mean_s)} measured, and {shown(test.predicted_mean_s)} predicted "
            f"({test.predicted_mean_s / test.measured_mean_s - 1:+.0%}).",
            "version: 1",
            "cells:",
            "  calibrated:",
            "    engine: emulated",
            f"    max_num_seqs: {found.max_num_seqs}",
            f"    args: [{flags}]",
        ]
    )
