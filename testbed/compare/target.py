"""Where the runs of a comparison take place: a fleet that it starts, or one that is deployed."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from loadgen.plan import LoadError, LoadPlan, base_url
from loadgen.records import RUN_FILE
from router.config.document import ConfigError, unknown
from router.core.policy import Policy
from testbed.compare.contender import Contender
from testbed.compare.control import Control, check_root
from testbed.compare.cpu_pressure import CpuWatch
from testbed.compare.record import CpuPressure
from testbed.errors import UserError, user_errors
from testbed.fleet.demand import Roots, marks
from testbed.fleet.describe import testbed_facts
from testbed.fleet.fault_injector import injecting_faults
from testbed.fleet.faults import conditions
from testbed.fleet.launch import Choices, launch, read_testbed, say
from testbed.fleet.local import LocalFleet
from testbed.fleet.processes import signals_as_interrupts
from testbed.fleet.sizing import Sized, size_load
from testbed.fleet.spec import TestbedSpec
from testbed.load import run_load
from testbed.run.folder import new_folder
from testbed.run.timeline import Mark, recording

_SPARE_TTL_S = 120.0  # For Locust to start, and the report to be drawn.
_IDLE_PATIENCE_S = 30.0


@dataclass(frozen=True)
class Target:
    folder: Path
    spec: TestbedSpec
    sized: Sized
    roots: Roots
    facts: dict[str, str]
    control: Control
    fleet: LocalFleet | None = None

    def run(
        self, contender: Contender, spec: TestbedSpec, plan: LoadPlan, warmup_s: float, folder: Path
    ) -> CpuPressure | None:
        """`spec` and `plan` are this run's own. Raises RunError if the policy did not hold to the end."""
        fleet, watch = self.fleet, CpuWatch(self.fleet.processes.names_by_pid if self.fleet else dict)
        if fleet:
            _settle(fleet)
        self.control.impose(contender, spec.load.duration_s + plan.drain_s + _SPARE_TTL_S)
        shown = [*([Mark(0, warmup_s, "warm-up")] if warmup_s else []), *marks(spec)]
        with ExitStack() as stack:
            stack.enter_context(recording(folder, fleet.router_urls if fleet else self.control.urls, shown))
            check_fleet = (
                stack.enter_context(injecting_faults(fleet, spec, folder)) if fleet else lambda: None
            )

            def check() -> None:
                check_fleet()
                if (folder / RUN_FILE).exists():  # Locust's start is no part of the run.
                    watch.sample()

            engine = fleet.engines if fleet else None
            run_load(plan, folder, engine=engine, policy=contender.name, facts=self.facts, check=check)
        self.control.confirm(contender)
        return watch.worst()


@contextmanager
def local_target(choices: Choices, contenders: Sequence[Contender], out: Path | None) -> Iterator[Target]:
    with launch(choices, out) as (fleet, folder):
        sized = size_load(fleet, say, for_mnlb=any(c.policy is Policy.MNLB for c in contenders))
        facts = testbed_facts(fleet.spec) | sized.facts
        control = Control([url for urls in fleet.roots.values() for url in urls])
        yield Target(folder, fleet.spec, sized, fleet.roots, facts, control, fleet)


@contextmanager
def deployed_target(
    choices: Choices, root_flags: Sequence[str], admin_flags: Sequence[str], out: Path | None
) -> Iterator[Target]:
    """Of the file, only the load, its events and the model count. The override is lifted at the end."""
    with signals_as_interrupts(), user_errors(ConfigError):
        spec = _deployed_spec(choices)
        roots, admins = _by_cell("--root", root_flags, spec), _by_cell("--admin", admin_flags, spec)
        if missing := [cell for cell in spec.origins() if cell not in roots]:
            raise UserError(f"requests arrive at {missing[0]}, so give its URL: --root {missing[0]}=URL")
        cells = {url: cell for cell, urls in (roots | admins).items() for url in urls}
        control = Control([*cells])
        for url, cell in cells.items():
            check_root(control, url, cell)
        facts = {f"root of {cell}": ", ".join(urls) for cell, urls in roots.items()}
        sized = Sized(spec.load.rate_rps or 0.0, spec.load.scale or 1.0)
        target = Target(new_folder(out), spec, sized, roots, facts, control)
        try:
            yield target
        finally:
            for url in control.lift():
                say(f"Could not lift the override at {url}. It will expire by itself")


def _deployed_spec(choices: Choices) -> TestbedSpec:
    if choices.engine or choices.hardware:
        flag = "--engine" if choices.engine else "--hardware"
        raise UserError(f"{flag} is for a fleet that dlb starts, and --root names one that is deployed")
    if choices.file is None:
        raise UserError("--root needs a testbed file, which names the cells and gives the load")
    spec = read_testbed(choices)
    if not (spec.load.rate_rps or spec.load.trace):
        raise UserError(
            f"{choices.file}: a deployed fleet is not measured, so give `load.rate_rps` or a trace"
        )
    if conditions(spec):
        raise UserError(f"{choices.file}: on a deployed fleet, the only events are `burst` and `spikes`")
    return spec


def _by_cell(flag: str, values: Sequence[str], spec: TestbedSpec) -> dict[str, list[str]]:
    urls: dict[str, list[str]] = {}
    for value in values:
        cell, equals, url = value.partition("=")
        if not equals or "/" in cell:
            raise UserError(f"{flag} takes CELL=URL, as in {next(iter(spec.cells))}=http://127.0.0.1:8000")
        if cell not in spec.cells:
            raise UserError(f"{flag}: {unknown('cell', cell, spec.cells)}")
        with user_errors(LoadError):
            urls.setdefault(cell, []).append(base_url(url))
    return urls


def _settle(fleet: LocalFleet) -> None:
    """Waits until nothing of the last run is left: no server still starting, and no request still running."""
    fleet.wait_ready(*(server.name for server in fleet.servers))
    fleet.wait_whole()
    deadline_s = time.monotonic() + _IDLE_PATIENCE_S
    for root in fleet.topology.roots:
        while (status := fleet.status(root)) and status.in_flight and time.monotonic() < deadline_s:
            time.sleep(0.1)
