"""Sizes a load to the servers that are to bear it.

The scale shrinks requests until a run holds enough of them to be worth reading. The rate is a fraction of
the capacity: what the servers complete a second, with full batches, of requests of the load's mean lengths
that miss the cache. Real servers are measured, all at once, because on one machine they slow each other.
The capacity of emulated ones follows from their timing model.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from loadgen.sessions import Lengths
from router.core.policy import Policy
from testbed.errors import RunError
from testbed.fleet.demand import typical_lengths
from testbed.fleet.emulation import emulated_capacity_rps
from testbed.fleet.layout import batch_size
from testbed.fleet.local import LocalFleet, Say
from testbed.fleet.measure import MeasuredServer, measure_capacities_rps, measure_sand_s
from testbed.fleet.spec import Engine

DEFAULT_UTILIZATION = 0.6  # Leaves the routers and Locust some CPU, where the servers would use it all.
DEFAULT_MAX_RATE_RPS = 50.0  # What one Locust process streams with ease.
SCALES = (1.0, 0.5, 0.2, 0.1, 0.05)  # Few and round, so that runs on one machine agree.
SAND_S = 1.0  # The most that a lone request of sand should take,
SAND_PER_RUN = 40  # and less in a run too short for this many, one after another.


@dataclass(frozen=True)
class Sized:
    rate_rps: float  # 0 for a trace, which has its own.
    scale: float
    basis: str = ""  # In words, what was measured and what was made of it. Empty if nothing was.

    @property
    def facts(self) -> dict[str, str]:
        return {"load sizing": self.basis} if self.basis else {}


def size_load(fleet: LocalFleet, say: Say, *, for_mnlb: bool = False) -> Sized:
    """`mnlb` plans by capacity, so where it is to run the routers are told each cell's."""
    load, real = fleet.spec.load, _real_servers(fleet)
    scale, rate_rps, basis = load.scale, 0.0 if load.trace else load.rate_rps, []
    for_mnlb = for_mnlb or fleet.spec.policy is Policy.MNLB
    if real and (rate_rps is None or scale is None or for_mnlb):
        say("Measuring the servers")
    with _blaming_deaths(fleet):
        if scale is None:
            scale = choose_scale(asyncio.run(measure_sand_s([*real])), load.duration_s) if real else 1.0
            basis += [f"lengths are scaled by {scale:g} to suit the servers"] if scale != 1 else []
        if rate_rps is None or for_mnlb:
            capacities_rps = _capacities_rps(fleet, real, typical_lengths(fleet.spec, scale))
            if for_mnlb:
                fleet.tell_capacities(capacities_rps)
            total_rps = sum(capacities_rps.values())
            rate_rps = choose_rate(total_rps, load.utilization) if rate_rps is None else rate_rps
            if rate_rps:
                basis.append(
                    f"the load is {rate_rps / total_rps:.0%} of a capacity of {total_rps:.3g} a second"
                )
    if basis:
        say(f"Sized: {', and '.join(basis)}")
    return Sized(rate_rps, scale, ", and ".join(basis))


def choose_scale(sand_s: float, duration_s: float) -> float:
    """`sand_s` is the time of a lone request of sand, at full length, on the slowest server."""
    allowed_s = min(SAND_S, duration_s / SAND_PER_RUN)
    return next((scale for scale in SCALES if scale * sand_s <= allowed_s), SCALES[-1])


def choose_rate(capacity_rps: float, utilization: float | None) -> float:
    if utilization is None:
        return float(f"{min(DEFAULT_UTILIZATION * capacity_rps, DEFAULT_MAX_RATE_RPS):.3g}")
    return float(f"{utilization * capacity_rps:.3g}")


def _capacities_rps(fleet: LocalFleet, real: dict[MeasuredServer, str], lengths: Lengths) -> dict[str, float]:
    measured: dict[str, float] = defaultdict(float)
    if real:
        for cell, rate_rps in zip(
            real.values(), asyncio.run(measure_capacities_rps([*real], lengths)), strict=True
        ):
            measured[cell] += rate_rps
    cells = fleet.spec.cells
    return {
        name: measured.get(name) or emulated_capacity_rps(cells[name], lengths)
        for name in fleet.spec.loaded_cells()
    }


def _real_servers(fleet: LocalFleet) -> dict[MeasuredServer, str]:
    """Those that the load can reach, each with its cell."""
    plans = {server.cell: server for server in fleet.servers}
    return {
        MeasuredServer(url, fleet.model, batch_size(fleet.spec.cells[name], plans.get(name))): name
        for name in fleet.spec.loaded_cells()
        if name not in plans or plans[name].engine is not Engine.EMULATED
        for url in fleet.topology.server_urls(name)
    }


@contextmanager
def _blaming_deaths(fleet: LocalFleet) -> Iterator[None]:
    try:
        yield
    except RunError:
        fleet.check()  # A server's death is the better explanation.
        raise
