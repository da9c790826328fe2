"""Where the runs of a comparison take place: a fleet that it starts, or one that is deployed."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from loadgen.plan import LoadError, LoadPlan, base_url
from loadgen.records import RUN_FILE
from loadgen.traces.replay import measure
from router.config.document import ConfigError, unknown
from router.core.policy import Policy
from testbed.compare.contender import Contender, DlbPolicy, External, Peer
from testbed.compare.control import Control, check_root
from testbed.compare.cpu_pressure import CpuWatch
from testbed.compare.record import CpuPressure
from testbed.compare.rivals import check_rivals, through_peer, to_external
from testbed.errors import UserError, user_errors
from testbed.fleet.demand import Roots, load_plan, marks, with_warmup
from testbed.fleet.describe import testbed_facts
from testbed.fleet.fault_injector import injecting_faults
from testbed.fleet.faults import conditions
from testbed.fleet.launch import Choices, launch, read_testbed, say
from testbed.fleet.local import LocalFleet
from testbed.fleet.occupancy import wait_idle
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
    one_cell: bool  # No request has a choice of cell.
    models: dict[str, str]  # What each external rival calls the model.
    fleet: LocalFleet | None = None
    renews_routers: bool = False  # A peer starts anew for each run, so beside rivals DLB must too.

    def run(
        self,
        contender: Contender,
        spec: TestbedSpec,
        plan: LoadPlan,
        warmup_s: float,
        folder: Path,
        context: int | None,
    ) -> CpuPressure | None:
        """`spec` and `plan` are this run's own. Raises RunError if a policy did not hold to the end."""
        fleet, watch = self.fleet, CpuWatch(self.fleet.processes.names_by_pid if self.fleet else dict)
        shown = [*([Mark(0, warmup_s, "warm-up")] if warmup_s else []), *marks(spec)]
        watched = fleet.router_urls if fleet else self.control.urls
        if fleet:
            _wait_for_servers(fleet)
        with ExitStack() as stack:
            plan = stack.enter_context(self._serving(contender, plan))
            stack.enter_context(recording(folder, watched if isinstance(contender, DlbPolicy) else (), shown))
            check_fleet = (
                stack.enter_context(injecting_faults(fleet, spec, folder)) if fleet else lambda: None
            )

            def check() -> None:
                check_fleet()
                if (folder / RUN_FILE).exists():  # Locust's start is no part of the run.
                    watch.sample()

            is_ours = not isinstance(contender, External)
            engine, facts = fleet.engines if fleet and is_ours else None, self.facts if is_ours else {}
            run_load(
                plan,
                folder,
                engine=engine,
                policy=contender.name,
                facts=facts,
                max_model_len=context,
                check=check,
            )
        return watch.worst()

    def _serving(self, contender: Contender, plan: LoadPlan) -> AbstractContextManager[LoadPlan]:
        """Puts the contender in front of the servers, and gives the plan that reaches it."""
        if isinstance(contender, DlbPolicy):
            return self._through_dlb(contender, plan)
        if self.fleet:
            self.fleet.stop_routers()  # Or they would poll the servers at the rival's expense.
        if isinstance(contender, External):
            return to_external(contender, self.models[contender.name], plan)
        assert self.fleet
        return through_peer(contender, self.fleet, plan)

    @contextmanager
    def _through_dlb(self, policy: DlbPolicy, plan: LoadPlan) -> Iterator[LoadPlan]:
        if self.fleet:
            self.fleet.check()
            self.fleet.resume_routers()
            _wait_idle(self.fleet)
        self.control.impose(policy, (plan.duration_s or 0) + plan.drain_s + _SPARE_TTL_S)
        yield plan
        self.control.confirm(policy)
        if self.fleet and self.renews_routers:
            self.fleet.stop_routers()


@contextmanager
def local_target(
    choices: Choices, contenders: Sequence[Contender], warmup_s: float, out: Path | None
) -> Iterator[Target]:
    models: dict[str, str] = {}

    def check(spec: TestbedSpec) -> None:
        models.update(check_rivals(contenders, spec))
        _check_trace(spec, warmup_s)

    policies = [contender.policy for contender in contenders if isinstance(contender, DlbPolicy)]
    for_peers = any(isinstance(contender, Peer) for contender in contenders)
    with launch(choices, out, check=check, for_peers=for_peers) as (fleet, folder):
        spec, sized = fleet.spec, size_load(fleet, say, for_mnlb=Policy.MNLB in policies)
        yield Target(
            folder,
            spec,
            sized,
            fleet.roots,
            testbed_facts(spec) | sized.facts,
            Control([url for urls in fleet.roots.values() for url in urls]),
            one_cell=all(len(spec.reachable_from(origin)) == 1 for origin in spec.origins()),
            models=models,
            fleet=fleet,
            renews_routers=len(policies) < len(contenders),
        )


@contextmanager
def deployed_target(
    choices: Choices,
    contenders: Sequence[Contender],
    warmup_s: float,
    out: Path | None,
    root_flags: Sequence[str],
    admin_flags: Sequence[str],
) -> Iterator[Target]:
    """Of the file, only the load, its events and the model count. The override is lifted at the end."""
    with signals_as_interrupts(), user_errors(ConfigError):
        spec = _deployed_spec(choices)
        roots, admins = _by_cell("--root", root_flags, spec), _by_cell("--admin", admin_flags, spec)
        if missing := [cell for cell in spec.origins() if cell not in roots]:
            raise UserError(f"requests arrive at {missing[0]}, so give its URL: --root {missing[0]}=URL")
        if peers := [contender.program for contender in contenders if isinstance(contender, Peer)]:
            raise UserError(f"with --root, start {peers[0]} yourself, and give --against {peers[0]}=URL")
        _check_trace(spec, warmup_s)
        cells = {url: cell for cell, urls in (roots | admins).items() for url in urls}
        control = Control([*cells])
        statuses = [check_root(control, url, cell) for url, cell in cells.items()]
        models = check_rivals(contenders, spec)
        facts = {f"root of {cell}": ", ".join(urls) for cell, urls in roots.items()}
        sized = Sized(spec.load.rate_rps or 0.0, spec.load.scale or 1.0)
        one_cell = all(len(status.cells) == 1 for status in statuses)
        target = Target(new_folder(out), spec, sized, roots, facts, control, one_cell, models)
        try:
            yield target
        finally:
            for url in control.lift():
                say(f"Could not lift the override at {url}. It will expire by itself")


def _check_trace(spec: TestbedSpec, warmup_s: float) -> None:
    """Reads all of it, so that a broken row or a short slice is found before any run."""
    if spec.load.trace is None:
        return
    nowhere = {cell: [""] for cell in spec.origins()}
    with user_errors(LoadError):
        duration_s = measure(load_plan(with_warmup(spec, warmup_s), nowhere, 1.0, 1.0)).duration_s
    if duration_s <= warmup_s:
        raise UserError(
            f"{spec.load.trace.path} plays for {duration_s:g} s, and would end within the warm-up of "
            f"{warmup_s:g} s: give a shorter --warmup"
        )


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


def _wait_for_servers(fleet: LocalFleet) -> None:
    """An outage may have left one starting, and one that is not ours may still run what a rival gave up."""
    fleet.wait_ready(*(server.name for server in fleet.servers))
    theirs = [address.url for cell in fleet.spec.cells.values() for address in cell.urls]
    asyncio.run(wait_idle(theirs, _IDLE_PATIENCE_S))


def _wait_idle(fleet: LocalFleet) -> None:
    """Waits until no request of the last run is still running."""
    deadline_s = time.monotonic() + _IDLE_PATIENCE_S
    for root in fleet.topology.roots:
        while (status := fleet.status(root)) and status.in_flight and time.monotonic() < deadline_s:
            time.sleep(0.1)
