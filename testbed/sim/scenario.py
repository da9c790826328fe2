"""What is simulated: cells, the distances between them, the load, and what happens when."""

import itertools
import math

import numpy as np
from msgspec import Struct

from loadgen.plan import LoadPlan
from loadgen.sessions import Lengths
from loadgen.workloads import mean_lengths
from servers.timing import Timing
from testbed.sim.engines import Batched, Hardware
from testbed.theory.floor import floor

_STEADY_AND_UNCACHED = ("sand", "boulder", "mixed", "long-short")


class Cell(Struct, frozen=True, kw_only=True):
    name: str
    servers: int
    hardware: Hardware | tuple[Hardware, ...]  # For all of its servers, or for each.
    demand_rps: float = 0.0  # What arrives here.
    roots: int = 1
    leaves: int = 1
    routes_to: tuple[str, ...] | None = None
    model_error: float = 1.0  # Roots hear of a latency model with every parameter multiplied by this.

    @property
    def each_server(self) -> tuple[Hardware, ...]:
        return self.hardware if isinstance(self.hardware, tuple) else self.servers * (self.hardware,)


class Event(Struct, frozen=True, kw_only=True, tag=True):
    at_s: float
    for_s: float
    cell: str

    @property
    def until_s(self) -> float:
        return self.at_s + self.for_s


class Burst(Event, frozen=True, kw_only=True):
    """More of the scenario's workload arrives at the cell."""

    extra_rps: float


class Fault(Event, frozen=True, kw_only=True):
    servers: int  # It strikes the cell's first so many.


class Outage(Fault, frozen=True, kw_only=True):
    """Servers take no new requests. They finish those that they hold."""


class Slowdown(Fault, frozen=True, kw_only=True):
    """Servers take `factor` times as long, and say nothing of it."""

    factor: float


class Errors(Fault, frozen=True, kw_only=True):
    """Servers fail this part of their requests at once, and still pass their health checks."""

    fraction: float


class Cut(Struct, frozen=True):
    """What is sent between two cells is held until the end. Live roots would give some of it up sooner."""

    at_s: float
    until_s: float
    cells: tuple[str, ...]


class Scenario(Struct, frozen=True, kw_only=True):
    cells: tuple[Cell, ...]
    rtt_s: tuple[tuple[float, ...], ...]  # By origin, and then by cell.
    duration_s: float
    warmup_s: float = 0.0  # Requests that arrive before this are served, but not measured.
    workload: str = "sand"  # This and the next are as in `loadgen.workloads`.
    scale: float = 1.0
    sends_max_tokens: bool = False  # If so it is the reply's true length, as the load generator sends it.
    retries: bool = True
    events: tuple[Burst | Outage | Slowdown | Errors, ...] = ()
    cuts: tuple[Cut, ...] = ()
    # The load generator's own plan, with an origin for each cell that has demand. It decides the arrivals.
    plan: LoadPlan | None = None
    traced: Lengths | None = None  # The mean request, if the plan replays a trace.

    @property
    def lengths(self) -> Lengths:
        return self.traced or mean_lengths(self.workload, self.scale)

    @property
    def demand_rps(self) -> float:
        return sum(cell.demand_rps for cell in self.cells)

    @property
    def timings(self) -> list[Timing]:
        """Of the servers that are emulated engines."""
        return [each.timing for cell in self.cells for each in cell.each_server if isinstance(each, Batched)]

    def index(self, name: str) -> int:
        return [cell.name for cell in self.cells].index(name)

    def capacity_rps(self, cell: Cell) -> float:
        return math.fsum(hardware.capacity_rps(self.lengths) for hardware in cell.each_server)

    def may_route(self, origin: Cell, cell: Cell) -> bool:
        return cell.servers > 0 and (origin.routes_to is None or cell.name in origin.routes_to)


def floor_s(scenario: Scenario) -> float | None:
    """The least mean latency with no queueing, averaged over the spans between events.

    There is none if demand ever exceeds capacity, or if prefix caches can make requests cheaper. None is
    worked out for a plan whose demand varies.
    """
    plan = scenario.plan
    if scenario.workload not in _STEADY_AND_UNCACHED or (plan and (plan.trace or plan.bursts or plan.spikes)):
        return None
    start_s, end_s = scenario.warmup_s, scenario.duration_s
    edges_s = {start_s, end_s, *(at_s for event in scenario.events for at_s in (event.at_s, event.until_s))}
    requests = total_s = 0.0
    for from_s, to_s in itertools.pairwise(sorted(at_s for at_s in edges_s if start_s <= at_s <= end_s)):
        rate_rps, latency_s = _floor_at(scenario, from_s)
        requests += rate_rps * (to_s - from_s)
        total_s += rate_rps * (to_s - from_s) * latency_s
    return total_s / requests if math.isfinite(total_s) else None


def _floor_at(scenario: Scenario, now: float) -> tuple[float, float]:
    """The rate of requests at one time, and their floor. Each server counts as a place of its own."""
    cells, lengths = scenario.cells, scenario.lengths
    homes = np.repeat(np.arange(len(cells)), [cell.servers for cell in cells])
    demand_rps = np.array([cell.demand_rps for cell in cells], dtype=float)
    servers = [hardware for cell in cells for hardware in cell.each_server]
    capacity_rps = np.array([hardware.capacity_rps(lengths) for hardware in servers])
    service_s = np.array([hardware.service_s(lengths) for hardware in servers])
    for event in scenario.events:
        if not event.at_s <= now < event.until_s:
            continue
        index = scenario.index(event.cell)
        if isinstance(event, Burst):
            demand_rps[index] += event.extra_rps
            continue
        struck = np.flatnonzero(homes == index)[: event.servers]
        if isinstance(event, Outage):
            capacity_rps[struck] = 0
        elif isinstance(event, Slowdown):
            capacity_rps[struck] /= event.factor
            service_s[struck] *= event.factor
    rtt_s = np.array(scenario.rtt_s)[:, homes]
    allowed = np.array([[scenario.may_route(origin, cell) for cell in cells] for origin in cells])[:, homes]
    return float(demand_rps.sum()), floor(demand_rps, capacity_rps, service_s, rtt_s, allowed)
