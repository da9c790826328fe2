"""`dlb server`: an inference server, on one of three engines."""

import logging
import math
import os
from functools import partial
from typing import Annotated, Any, Literal

import typer

from router.config.address import Address
from router.config.descriptors import raise_descriptor_limit
from servers.emulated import EmulatedEngine
from servers.engine import Engine
from servers.front.process import serve
from servers.settings import DEFAULT_MODEL, Device, Settings, StartError
from servers.timing import BATCH_RATE, DECODE_RATE, PREFILL_RATE
from servers.vllm import launch
from testbed.errors import UserError, user_errors
from testbed.hardware.flags import timing_from_flags
from testbed.preflight.server import check_server

# Flags that this command does not know are vLLM's.
CONTEXT_SETTINGS = {"ignore_unknown_options": True}


def _count(about: str, least: int = 1) -> Any:
    return typer.Option(min=least, metavar="N", help=about)


def _rate(about: str, default: float) -> Any:
    def check(value: float | None) -> float | None:
        if value is not None and not (math.isfinite(value) and value >= 1e-6):
            raise typer.BadParameter("it must be a number above 0")
        return value

    return typer.Option(callback=check, metavar="X", help=f"emulated: {about}  [default: {default:g}]")


def command(
    engine: Annotated[
        Literal["vllm", "torch", "emulated"],
        typer.Option(help="Real vLLM; a real model on a small engine of our own; or a timing model."),
    ],
    vllm_flags: Annotated[
        list[str] | None,
        typer.Argument(metavar="VLLM_FLAGS", help="vllm: passed on, and override our defaults."),
    ] = None,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to serve.")] = "127.0.0.1:8200",
    model: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help=f"A Hugging Face name or a folder.  [default: {DEFAULT_MODEL}, or emulated]"
        ),
    ] = None,
    served_model_name: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="The name in requests; repeat it for aliases.  [default: the model]"
        ),
    ] = None,
    device: Annotated[Device, typer.Option(help="Where the model runs.")] = "auto",
    threads: Annotated[int | None, _count("CPU threads for the model.  [default: every core]")] = None,
    max_num_seqs: Annotated[int | None, _count("Requests in the batch.")] = None,
    max_num_queued_reqs: Annotated[int | None, _count("Requests running or waiting; more get a 503.")] = None,
    max_num_batched_tokens: Annotated[
        int | None, _count("Tokens in a step; longer prompts are split.")
    ] = None,
    max_model_len: Annotated[int | None, _count("Tokens in a prompt and its reply.", least=2)] = None,
    shutdown_timeout: Annotated[int, _count("Seconds for requests to finish after SIGTERM.", least=0)] = 30,
    agent: Annotated[bool, typer.Option(help="Report load and cached prefixes to leaf routers.")] = True,
    cache_tokens: Annotated[
        int | None,
        _count("torch, emulated: the prefix cache's size; with --hardware, all KV memory.", least=0),
    ] = None,
    hardware: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="emulated: a model on GPUs, as `dlb hardware` lists them, or a file from `dlb calibrate`.",
        ),
    ] = None,
    speed: Annotated[float | None, _rate("how many times faster than usual it runs.", 1)] = None,
    prefill_rate: Annotated[float | None, _rate("prompt tokens a second.", PREFILL_RATE)] = None,
    decode_rate: Annotated[
        float | None, _rate("the most output tokens a second for one request.", DECODE_RATE)
    ] = None,
    batch_rate: Annotated[
        float | None, _rate("the most output tokens a second for all requests.", BATCH_RATE)
    ] = None,
    vllm: Annotated[
        str | None, typer.Option(metavar="PATH", help="vllm: the program.  [default: $DLB_VLLM, or on PATH]")
    ] = None,
) -> None:
    """Run an OpenAI-compatible inference server.

    Where DLB_SERVER_API_KEY is set, to one key or several with commas between them, every route but /health
    and /metrics needs one as a bearer token.

    Before vLLM starts on a GPU, the driver, the GPU's free memory, the disk and a gated model's token are
    checked, unless DLB_SKIP_CHECKS is 1.
    """
    rates = _given(prefill_rate=prefill_rate, decode_rate=decode_rate, batch_rate=batch_rate)
    _refuse_unless(engine == "emulated", engine, **rates, speed=speed, hardware=hardware)
    _refuse_unless(engine != "vllm", engine, cache_tokens=cache_tokens)
    if vllm_flags and (engine != "vllm" or not vllm_flags[0].startswith("-")):
        raise UserError(f"the {engine} engine does not take {vllm_flags[0]!r}: see dlb server --help")
    with user_errors(ValueError):
        address = Address.parse(listen)
    if address != Address(address.host, address.port):
        raise UserError(f"--listen takes HOST:PORT, not {listen!r}")
    settings = Settings(
        host=address.host,
        port=address.port,
        model=model or ("emulated" if engine == "emulated" else DEFAULT_MODEL),
        served_model_names=tuple(dict.fromkeys(served_model_name or ())),
        device=device,
        threads=threads,
        max_num_seqs=max_num_seqs,
        max_num_queued_reqs=max_num_queued_reqs,
        max_num_batched_tokens=max_num_batched_tokens,
        max_model_len=max_model_len,
        cache_tokens=cache_tokens,
        shutdown_timeout_s=shutdown_timeout,
        agent=agent,
    )
    raise_descriptor_limit()
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    logging.getLogger("dlb").setLevel(logging.INFO)
    with user_errors(StartError):
        if engine == "vllm":
            launch(settings, vllm, vllm_flags or [], partial(check_server, settings.model))
        elif engine == "torch":
            serve(partial(_torch_engine, settings), settings)
        else:
            sizes = _given(
                max_num_seqs=max_num_seqs,
                max_num_batched_tokens=max_num_batched_tokens,
                max_model_len=max_model_len,
                cache_tokens=cache_tokens,
            )
            serve(partial(EmulatedEngine, timing_from_flags(hardware, speed, rates, sizes)), settings)


def _torch_engine(settings: Settings) -> Engine:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    from servers.pytorch.engine import TorchEngine  # Takes seconds, and needs an extra.

    return TorchEngine(settings)


def _given(**options: object) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _refuse_unless(allowed: bool, engine: str, **options: object) -> None:
    if not allowed and (names := list(_given(**options))):
        raise UserError(f"the {engine} engine does not take --{names[0].replace('_', '-')}")
