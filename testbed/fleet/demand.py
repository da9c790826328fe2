"""From a testbed file's load and events to the plan that Locust, or the simulator, plays."""

from collections.abc import Iterator, Mapping, Sequence

from msgspec.structs import asdict, replace

from loadgen.plan import TRACE, Burst, LoadError, LoadPlan, Origin, Spikes, Trace
from loadgen.sessions import Lengths
from loadgen.traces.replay import measure
from loadgen.workloads import mean_lengths
from testbed.errors import user_errors
from testbed.fleet.spec import TestbedSpec, process_name
from testbed.run.readings import Mark

Roots = Mapping[str, Sequence[str]]  # For each cell, the URLs at which requests enter.


def load_plan(spec: TestbedSpec, roots: Roots, rate_rps: float, scale: float) -> LoadPlan:
    """A cell's roots share its demand equally. A trace ignores `rate_rps`."""
    load, names = spec.load, origin_names(roots)
    origins = [
        Origin(name, url, weight / len(roots[cell]))
        for cell, weight in spec.origins().items()
        for name, url in zip(names[cell], roots[cell], strict=True)
    ]
    plan = LoadPlan(
        origins,
        load.workload,
        rate_rps,
        load.duration_s,
        spec.model,
        scale,
        load.seed,
        bursts=tuple(_bursts(spec, names)),
        spikes=tuple(_spikes(spec, names)),
        clients=load.clients,
    )
    if load.trace:
        plan = replace(plan, workload=TRACE, trace=Trace(**asdict(load.trace)))
    return plan


def origin_names(roots: Roots) -> dict[str, list[str]]:
    """An origin has its cell's name, unless the cell has several."""
    return {
        cell: [process_name(cell, "root", index) for index in range(len(urls))] if len(urls) > 1 else [cell]
        for cell, urls in roots.items()
    }


def with_warmup(spec: TestbedSpec, warmup_s: float) -> TestbedSpec:
    """The same testbed, with that much more load ahead of its first event."""
    events = tuple(replace(event, at_s=event.at_s + warmup_s) for event in spec.events)
    return replace(spec, load=replace(spec.load, duration_s=spec.load.duration_s + warmup_s), events=events)


def marks(spec: TestbedSpec) -> list[Mark]:
    """The events, for a report to show."""
    return [Mark(event.at_s, event.length_s(spec.load.duration_s), event.label) for event in spec.events]


def typical_lengths(spec: TestbedSpec, scale: float) -> Lengths:
    """The mean request of the workload, or of the trace's slice."""
    if spec.load.trace is None:
        return mean_lengths(spec.load.workload, scale)
    plan = load_plan(replace(spec, events=()), {cell: [""] for cell in spec.origins()}, 1.0, scale)
    with user_errors(LoadError):
        return measure(plan).mean


def _bursts(spec: TestbedSpec, names: Mapping[str, Sequence[str]]) -> Iterator[Burst]:
    for event in spec.events:
        if event.burst:
            for name in names[event.burst.cell]:
                yield Burst(event.at_s, event.length_s(spec.load.duration_s), name, event.burst.factor)


def _spikes(spec: TestbedSpec, names: Mapping[str, Sequence[str]]) -> Iterator[Spikes]:
    for event in spec.events:
        if spikes := event.spikes:
            targets = names[spikes.cell] if spikes.cell else [None]
            for index, name in enumerate(targets):
                if share := len(range(index, spikes.requests, len(targets))):
                    yield Spikes(
                        event.at_s, event.length_s(spec.load.duration_s), name, spikes.every_s, share
                    )
