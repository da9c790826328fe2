"""From a command line to a running fleet: what `dlb up`, `dlb demo` and `dlb compare` have in common."""

import asyncio
import dataclasses
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from loadgen.client_settings import ALL
from loadgen.plan import TRACE
from loadgen.text import printable
from router.config.document import ConfigError
from router.config.secrets import Secrets
from router.core.policy import Policy
from servers.gpus import why_no_gpu
from testbed.errors import RunError, UserError, user_errors
from testbed.fleet.describe import describe_testbed
from testbed.fleet.kinds import is_testbed_file
from testbed.fleet.layout import ServerPlan, default_testbed, model_of, plan_servers
from testbed.fleet.local import LocalFleet, local_fleet
from testbed.fleet.machine import Machine, this_machine
from testbed.fleet.measure import list_models
from testbed.fleet.processes import signals_as_interrupts
from testbed.fleet.spec import RATE_FLAGS, CellSpec, Engine, LoadSpec, TestbedSpec, TraceSpec, load_testbed
from testbed.hardware.profile import load_profile, resolved
from testbed.preflight.fleet import Preflight
from testbed.preflight.model import download
from testbed.run.folder import new_folder
from testbed.run.formatting import counted
from testbed.shipped import or_example


@dataclass(frozen=True)
class Choices:
    """What the command line says. It overrides the file."""

    file: Path | None = None
    engine: Engine | None = None
    model: str | None = None
    policy: Policy | None = None
    duration_s: float | None = None
    hardware: str | None = None
    trace: TraceSpec | None = None


def say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


@contextmanager
def launch(
    choices: Choices,
    out: Path | None,
    first_port: int = 0,
    *,
    check: Callable[[TestbedSpec], None] = lambda _: None,
    for_peers: bool = False,
) -> Iterator[tuple[LocalFleet, Path]]:
    """Yields the fleet and the run's folder.

    Mistakes are found before anything is fetched or started, and `check` may look for more of them.
    """
    with signals_as_interrupts(), user_errors(ConfigError):
        machine = this_machine()
        spec, preflight, lines = _checked(choices, machine, check)
        folder = new_folder(out) if out else None
        for line in lines:
            say(line)
        for model in preflight.to_fetch:
            say(f"Fetching {model.name}, unless it is cached")
            download(model)
        folder = folder or new_folder(None)
        try:
            with local_fleet(
                spec, folder, machine=machine, first_port=first_port, say=say, for_peers=for_peers
            ) as fleet:
                yield fleet, folder
        finally:
            if out is None:
                with suppress(OSError):
                    folder.rmdir()  # Only if it is empty, as when the port was taken.


def rehearse(choices: Choices) -> None:
    """Makes the checks of `launch`, and starts nothing. On a GPU, vLLM need not be installed yet."""
    machine = this_machine()
    if choices.engine is Engine.VLLM and not machine.has_vllm:
        if not machine.gpus:
            raise UserError(f"vLLM needs an NVIDIA GPU, and {why_no_gpu()}: `make demo` needs none")
        machine = dataclasses.replace(machine, has_vllm=True)
    with user_errors(ConfigError):
        _, _, lines = _checked(choices, machine, lambda _: None)
    for line in lines:
        say(line)


def _checked(
    choices: Choices, machine: Machine, check: Callable[[TestbedSpec], None]
) -> tuple[TestbedSpec, Preflight, list[str]]:
    """The testbed to run, and lines that describe it."""
    Secrets.read()
    spec, notes = choose_testbed(choices, machine)
    plan_servers(spec, machine)  # Its mistakes are found without asking anybody.
    spec = replace(spec, model=_model_in_use(spec) or model_of(spec, machine))
    check(spec)
    preflight = Preflight(spec, machine)
    spec, changes = (spec, []) if choices.file else preflight.fitted(spec)
    notes += changes + preflight.check(spec)
    return (
        spec,
        preflight,
        [*notes, *_placement(plan_servers(spec, machine), machine), *describe_testbed(spec)],
    )


def choose_testbed(choices: Choices, machine: Machine) -> tuple[TestbedSpec, list[str]]:
    """The testbed to run, and notes on how its engine was chosen."""
    if choices.hardware is not None:
        return _on_hardware(choices.hardware, choices, machine)
    best, why = machine.best_engine()
    if choices.file is None:
        spec = _overridden(default_testbed(choices.engine or best, machine), choices)
    else:
        spec = read_testbed(choices)
    notes = []
    if choices.engine:
        notes.append(f"Engine: {choices.engine}, as --engine asks")
        cells = {name: _on_engine(name, spec, choices.engine, notes) for name in spec.cells}
        spec = replace(spec, engine=choices.engine, cells=cells)
    elif choices.file is None or _leaves_engine_open(spec):
        notes.append(f"Engine: {best}, because {why}")
        spec = replace(spec, engine=best)
    return spec, notes


def _on_hardware(name: str, choices: Choices, machine: Machine) -> tuple[TestbedSpec, list[str]]:
    """The default fleet's small batches are for a laptop, so there the hardware's own limit holds."""
    if choices.engine not in (None, Engine.EMULATED):
        raise UserError(f"--hardware is for the emulated engine, not {choices.engine}")
    with user_errors(ConfigError):
        profile = load_profile(name := resolved(name))
    spec, notes = choose_testbed(dataclasses.replace(choices, engine=Engine.EMULATED, hardware=None), machine)
    cells = {
        cell_name: replace(
            cell,
            servers=cell.server_count,
            hardware=(name,),
            args=_without_rates(cell.args),
            max_num_seqs=cell.max_num_seqs if choices.file else None,
        )
        for cell_name, cell in spec.cells.items()
        if cell.starts_servers
    }
    return replace(spec, cells=spec.cells | cells), [
        f"Engine: emulated, as {profile.about or name}",
        *notes[1:],
    ]


def _without_rates(args: Sequence[str]) -> tuple[str, ...]:
    """Less each rate's flag, and the value after it."""
    flags = [word.replace("_", "-") for word in args]
    return tuple(
        word
        for word, flag, before in zip(args, flags, ["", *flags], strict=False)
        if not flag.startswith(RATE_FLAGS) and before not in RATE_FLAGS
    )


def read_testbed(choices: Choices) -> TestbedSpec:
    """The file, with all that the command line says but the engine."""
    assert choices.file
    file = or_example(choices.file)
    if not is_testbed_file(file):
        raise UserError(
            f"{choices.file} is a fleet file, for `dlb root` and `dlb leaf`: "
            "this command takes a testbed file, which counts its servers (`servers: 2`) or lists `urls`"
        )
    return _overridden(load_testbed(file), choices)


def _overridden(spec: TestbedSpec, choices: Choices) -> TestbedSpec:
    load = replace(spec.load, duration_s=choices.duration_s or spec.load.duration_s)
    if choices.trace:
        load = _replaying(choices.trace, load)
    for event in spec.events:
        if event.at_s >= load.duration_s:
            raise UserError(f"--duration ends the load before the event at {event.at_s:g} s ({event.label})")
        if (event.slow or event.errors) and choices.engine not in (None, Engine.EMULATED):
            raise UserError(f"the event `{event.kind}` needs the emulated engine, not {choices.engine}")
    model = (choices.model or "").strip() or spec.model
    if model and model.startswith("~"):
        model = os.path.expanduser(model)  # noqa: PTH111 (leaves an unknown user's name alone)
    return replace(spec, model=model, policy=choices.policy or spec.policy, load=load)


def _replaying(trace: TraceSpec, load: LoadSpec) -> LoadSpec:
    """The trace takes the place of the workload, of its rate, and of the settings for its parts."""
    clients = {part: client for part, client in load.clients.items() if part in (ALL, TRACE)}
    return replace(load, trace=trace, utilization=None, rate_rps=None, clients=clients)


def _leaves_engine_open(spec: TestbedSpec) -> bool:
    return not spec.engine and any(cell.starts_servers and not cell.engine for cell in spec.cells.values())


def _on_engine(name: str, spec: TestbedSpec, engine: Engine, notes: list[str]) -> CellSpec:
    """The cell with its shape kept, less the settings that were meant for another engine."""
    cell = spec.cells[name]
    if not cell.starts_servers:
        return cell
    meant_for = cell.engine or spec.engine
    if meant_for is engine or (meant_for is None and engine is not Engine.EMULATED):
        return cell
    if dropped := [key for key in ("args", "gpus", "hardware", "speed") if getattr(cell, key)]:
        notes.append(f"Leaving out the {' and '.join(dropped)} of cell {name}, meant for another engine")
    return replace(cell, engine=engine, servers=cell.server_count, args=(), gpus=(), hardware=(), speed=None)


def _model_in_use(spec: TestbedSpec) -> str | None:
    """The testbed's model, or else the first that its running servers list. Each of them must answer."""
    model = spec.model
    for name, cell in spec.cells.items():
        for address in cell.urls:
            try:
                served = [card.id for card in asyncio.run(list_models(address.url))]
            except RunError as error:
                raise UserError(f"cell {name}: {error}") from None
            model = model or next(iter(served), None)
            if model not in served:
                has = printable(", ".join(served[:10])) or "no model"
                raise UserError(f"cell {name}: {address.url} serves {has}, not {model}")
    return model


def _placement(servers: Sequence[ServerPlan], machine: Machine) -> Iterator[str]:
    real = [server for server in servers if server.engine is not Engine.EMULATED]
    if on_cpu := sum(not server.gpus for server in real):
        yield f"On the CPU ({counted(machine.cores, 'core')}): {counted(on_cpu, 'server')}"
    for gpus, count in Counter(server.gpus for server in real if server.gpus).items():
        yield f"On GPU {'+'.join(gpus)}: {counted(count, 'server')}"
    if len(real) < len(servers):
        yield "Emulated servers run a timing model in place of the model itself"
