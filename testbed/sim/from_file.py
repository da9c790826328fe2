"""A user's own fleet, from a testbed file. Every server is simulated as the emulated engine.

A server in an `outage` finishes the requests that it holds, and a `cut` holds all that is sent across it
until it ends.
"""

from router.core.policy import Policy
from router.core.settings import Settings
from testbed.errors import UserError
from testbed.fleet.demand import load_plan, typical_lengths
from testbed.fleet.emulation import emulated_capacity_rps, timings_of
from testbed.fleet.sizing import choose_rate
from testbed.fleet.spec import CellSpec, TestbedSpec
from testbed.sim.baselines import Baseline
from testbed.sim.engines import Batched
from testbed.sim.experiments import POLICIES, Case, each_policy
from testbed.sim.scenario import Cell, Scenario

_QUEUE_LIMIT = 1_024  # As `dlb server` has by default.
_WARMUP = 0.1
_MIN_CONTEXT = 8


def case_of(spec: TestbedSpec, warmup: float = _WARMUP) -> Case:
    policies = each_policy(Settings(affinity=spec.affinity, queue=spec.queue), (*POLICIES, Policy.LOCAL))
    return Case(
        scenario_of(spec, warmup), {**policies, **{baseline.value: baseline for baseline in Baseline}}
    )


def scenario_of(spec: TestbedSpec, warmup: float = 0.0) -> Scenario:
    """The load is sized and played as `dlb demo` would."""
    load, weights, scale = spec.load, spec.origins(), spec.load.scale or 1.0
    for name, cell in spec.cells.items():
        if (tokens := min((t.max_model_len for t in timings_of(cell)), default=_MIN_CONTEXT)) < _MIN_CONTEXT:
            raise UserError(f"cell {name}: a context of {tokens} tokens is too short for any request")
    lengths = typical_lengths(spec, scale)
    capacity_rps = sum(emulated_capacity_rps(spec.cells[name], lengths) for name in spec.loaded_cells())
    rate_rps = load.rate_rps or choose_rate(capacity_rps, load.utilization)
    cells = tuple(
        Cell(
            name=name,
            servers=cell.server_count,
            hardware=servers_of(cell),
            demand_rps=rate_rps * weights.get(name, 0) / sum(weights.values()),
            roots=cell.roots,
            leaves=cell.leaves,
            routes_to=cell.routes_to,
        )
        for name, cell in spec.cells.items()
    )
    return Scenario(
        cells=cells,
        rtt_s=tuple(tuple(spec.round_trip_ms(one, to) / 1000 for to in spec.cells) for one in spec.cells),
        duration_s=load.duration_s,
        warmup_s=warmup * load.duration_s,
        workload=load.workload,
        scale=scale,
        sends_max_tokens=True,
        events=spec.events,
        plan=load_plan(spec, {name: [""] for name in weights}, rate_rps, scale),
        traced=lengths if load.trace else None,
    )


def servers_of(cell: CellSpec) -> tuple[Batched, ...]:
    return tuple(Batched(timing, _QUEUE_LIMIT) for timing in timings_of(cell))
