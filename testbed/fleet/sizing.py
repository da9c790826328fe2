"""Sizes a load to the servers that are to bear it, by measuring them for a few seconds.

The scale shrinks requests until a run holds enough of them to be worth reading. The rate is a fraction of
the capacity: what the servers complete a second, with full batches, of requests of the workload's mean
lengths that miss the cache. All are measured at once, because servers on one machine slow each other.
"""

import asyncio
from dataclasses import dataclass

from loadgen.plan import LoadPlan, Origin
from loadgen.workloads import mean_lengths
from testbed.errors import RunError
from testbed.fleet.gauge import Target, measure_capacity_rps, measure_sand_s
from testbed.fleet.layout import batch_size
from testbed.fleet.local import LocalFleet, Say
from testbed.fleet.spec import Engine

DEFAULT_UTILIZATION = 0.6  # Leaves the routers and Locust some CPU, where the servers would use it all.
DEFAULT_MAX_RATE_RPS = 50.0  # What one Locust process streams with ease.
SCALES = (1.0, 0.5, 0.2, 0.1, 0.05)  # Few and round, so that runs on one machine agree.
SAND_S = 1.0  # The most that a lone request of sand should take,
SAND_PER_RUN = 40  # and less in a run too short for this many, one after another.


@dataclass(frozen=True)
class Sized:
    plan: LoadPlan
    basis: str  # In words, what was measured and what was made of it. Empty if nothing was.


def size_load(fleet: LocalFleet, say: Say) -> Sized:
    load, targets = fleet.spec.load, _targets(fleet)
    scale, rate_rps, basis = load.scale, load.rate_rps, []
    real = [target for target in targets if not target.emulated]
    if rate_rps is None or (real and scale is None):
        say("Measuring the servers")
    try:
        if scale is None:
            scale = choose_scale(asyncio.run(measure_sand_s(real)), load.duration_s) if real else 1.0
            basis += [f"lengths are scaled by {scale:g} to suit the servers"] if scale != 1 else []
        if rate_rps is None:
            capacity_rps = asyncio.run(measure_capacity_rps(targets, mean_lengths(load.workload, scale)))
            rate_rps = choose_rate(capacity_rps, load.utilization)
            basis.append(
                f"the load is {rate_rps / capacity_rps:.0%} of a capacity of {capacity_rps:.3g} a second"
            )
    except RunError:
        fleet.check()  # A server's death is the better explanation.
        raise
    origins = []
    for name, weight in fleet.spec.origins().items():
        roots = fleet.cells[name].roots
        for root in roots:
            origins.append(Origin(root if len(roots) > 1 else name, fleet.url(root), weight / len(roots)))
    plan = LoadPlan(origins, load.workload, rate_rps, load.duration_s, fleet.model, scale, load.seed)
    return Sized(plan, ", and ".join(basis))


def choose_scale(sand_s: float, duration_s: float) -> float:
    """`sand_s` is the time of a lone request of sand, at full length, on the slowest server."""
    allowed_s = min(SAND_S, duration_s / SAND_PER_RUN)
    return next((scale for scale in SCALES if scale * sand_s <= allowed_s), SCALES[-1])


def choose_rate(capacity_rps: float, utilization: float | None) -> float:
    if utilization is None:
        return float(f"{min(DEFAULT_UTILIZATION * capacity_rps, DEFAULT_MAX_RATE_RPS):.3g}")
    return float(f"{utilization * capacity_rps:.3g}")


def _targets(fleet: LocalFleet) -> list[Target]:
    """The servers that the load can reach."""
    spec = fleet.spec
    plans = {server.cell: server for server in fleet.servers}
    targets = []
    for name in dict.fromkeys(cell for origin in spec.origins() for cell in spec.reachable_from(origin)):
        urls, plan = fleet.topology.server_urls(name), plans.get(name)
        batch = batch_size(spec.cells[name], plan)
        if plan and plan.engine is Engine.EMULATED:
            targets.append(Target(urls[0], fleet.model, batch, emulated=True, stands_for=len(urls)))
        else:
            targets += [Target(url, fleet.model, batch) for url in urls]
    return targets
