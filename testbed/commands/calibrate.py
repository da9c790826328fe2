"""`dlb calibrate`: fit the emulated engine to a real server."""

import asyncio
import os
import shlex
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from loadgen.files import pretty_json, write_whole
from loadgen.plan import MAX_SCALE, LoadError, base_url
from loadgen.text import printable
from router.config.descriptors import raise_descriptor_limit
from router.config.document import ConfigError
from testbed.errors import RunError, UserError, user_errors
from testbed.fleet.launch import say
from testbed.fleet.measure import MeasuredServer, list_models
from testbed.fleet.options import check_duration
from testbed.hardware import calibration
from testbed.hardware.procedure import TOLERATED_ERROR, Calibration, Effort, calibrate, published_sizes
from testbed.hardware.profile import Profile
from testbed.run.formatting import duration as shown
from testbed.run.formatting import rate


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
    save: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Also measure long prompts, and write a file that --hardware takes."
        ),
    ] = None,
    cache_tokens: Annotated[
        int | None,
        typer.Option(
            min=128, metavar="N", help="With --save: the size of KV memory. By default from /metrics."
        ),
    ] = None,
    max_num_batched_tokens: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="With --save: the tokens in a step. By default fitted."),
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Measure a real server, and print a testbed file whose emulated servers behave like it.

    The rates are fitted to batches of equal requests, and then tested on random arrivals at 60% load. The
    server's key comes from DLB_SERVER_API_KEY.
    """
    check_duration(duration)
    if not 0 < scale <= MAX_SCALE:
        raise UserError(f"--scale takes a number above 0 and up to {MAX_SCALE:,}, not {scale:g}")
    if not save and (cache_tokens or max_num_batched_tokens):
        raise UserError("--cache-tokens and --max-num-batched-tokens need --save")
    if save and (os.path.isdir(save) or not os.access(save.parent, os.W_OK)):  # noqa: PTH112 (never raises)
        raise UserError(
            f"cannot write {printable(str(save))}: give a file in a folder that can be written to"
        )
    with user_errors(LoadError, ConfigError, RunError):
        url = base_url(url, "DLB_SERVER_API_KEY")
        served = {card.id: card for card in asyncio.run(list_models(url))}
    if (model := model or next(iter(served), "")) not in served:
        raise UserError(f"{url} serves {printable(', '.join([*served][:10])) or 'no model'}, not {model!r}")
    raise_descriptor_limit()
    target = MeasuredServer(url, model, max_num_seqs)
    sizes = published_sizes(target, served[model].max_model_len, cache_tokens) if save else None
    effort = Effort(calibration.ROUNDS, calibration.LONG_S, duration)
    found, profile = asyncio.run(calibrate(target, workload, scale, effort, sizes, max_num_batched_tokens))
    if json:
        sys.stdout.buffer.write(pretty_json(found))
    else:
        print(_as_yaml(found))
    if save and profile:
        _save(profile, save)
    if (profile.error.worst if profile and profile.error else abs(found.test.error)) > TOLERATED_ERROR:
        say("Warning: the fit predicts badly. Check --max-num-seqs, and that nothing else uses the server.")


def _save(profile: Profile, path: Path) -> None:
    try:
        write_whole(path, profile.as_yaml().encode())
    except OSError as error:
        print(profile.as_yaml(), file=sys.stderr)  # It took minutes to measure.
        raise RunError(f"cannot write {printable(str(path))}: {error.strerror}") from error
    say(f"To emulate this server: dlb server --engine emulated --hardware {shlex.quote(str(path))}")


def _as_yaml(found: Calibration) -> str:
    test = found.test
    rates = {"decode": found.decode_rate, "batch": found.batch_rate, "prefill": found.prefill_rate}
    flags = ", ".join(f"--{name}-rate, {value:.4g}" for name, value in rates.items())
    return "\n".join(
        [
            f"# Fitted to {printable(found.model)}, with a typical error of {found.fit_error:.0%}.",
            f"# Tested on {test.requests:,} requests at {rate(test.rate_rps)} a second: a mean of "
            f"{shown(test.measured_mean_s)} measured, and {shown(test.predicted_mean_s)} predicted "
            f"({test.error:+.0%}).",
            "version: 1",
            "cells:",
            "  calibrated:",
            "    engine: emulated",
            f"    max_num_seqs: {found.max_num_seqs}",
            f"    args: [{flags}]",
        ]
    )
