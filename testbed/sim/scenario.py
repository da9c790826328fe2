"""What is simulated: cells, the distances between them, the load, and what happens when."""

import itertools
import math

import numpy as np
from msgspec import Struct

from loadgen.plan import LoadPlan
from loadgen.sessions import Lengths
from loadgen.workloads import mean_lengths
from servers.timing import Timing
from testbed.fleet.events import Event
from testbed.fleet.faults import condition, spans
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


class Scenario(Struct, frozen=True, kw_only=True):
    cells: tuple[Cell, ...]
    rtt_s: tuple[tuple[float, ...], ...]  # By origin, and then by cell.
    duration_s: float
    warmup_s: float = 0.0  # Requests that arrive before this are served, but not measured.
    workload: str = "sand"  # This and the next are as in `loadgen.workloads`.
    scale: float = 1.0
    sends_max_tokens: bool = False  # If so it is the reply's true length, as the load generator sends it.
    max_tokens: int = 0  # What every client sends in its place, if anything.
    unstreamed: float = 0.0  # The share of requests, besides those that the workload does not stream.
    has_usage: bool = True
    publishes_cache_size: bool = True
    publishes_slots: bool = True
    retries: bool = True
    round_interval_s: float = 0.0  # The least time between two rounds of a leaf's queue.
    events: tuple[Event, ...] = ()
    # The load generator's own plan, with an origin for each cell that has demand. It decides the arrivals,
    # bursts and spikes included.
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

    @property
    def server_counts(self) -> dict[str, int]:
        return {cell.name: cell.servers for cell in self.cells}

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
    starts = [(0.0, list[Event]()), *spans(scenario.events, scenario.duration_s), (math.inf, [])]
    requests = total_s = 0.0
    for (from_s, events), (to_s, _) in itertools.pairwise(starts):
        if (length_s := min(to_s, scenario.duration_s) - max(from_s, scenario.warmup_s)) > 0:
            rate_rps, latency_s = _floor_under(scenario, events)
            requests += rate_rps * length_s
            total_s += rate_rps * length_s * latency_s
    return total_s / requests if math.isfinite(total_s) else None


def _floor_under(scenario: Scenario, events: list[Event]) -> tuple[float, float]:
    """The rate of requests, and their floor. Each server counts as a place of its own."""
    cells, lengths = scenario.cells, scenario.lengths
    homes = np.repeat(np.arange(len(cells)), [cell.servers for cell in cells])
    demand_rps = np.array([cell.demand_rps for cell in cells], dtype=float)
    servers = [hardware for cell in cells for hardware in cell.each_server]
    now = condition(events, scenario.server_counts)
    harms = [now.of((cell.name, index)) for cell in cells for index in range(cell.servers)]
    slowdowns, up = np.array([harm.slowdown for harm in harms]), np.array([not harm.down for harm in harms])
    capacity_rps = np.array([hardware.capacity_rps(lengths) for hardware in servers]) / slowdowns * up
    service_s = np.array([hardware.service_s(lengths) for hardware in servers]) * slowdowns
    for burst in (event.burst for event in events if event.burst):
        demand_rps[scenario.index(burst.cell)] *= burst.factor
    rtt_s = np.array(scenario.rtt_s)[:, homes]
    allowed = np.array([[scenario.may_route(origin, cell) for cell in cells] for origin in cells])[:, homes]
    return float(demand_rps.sum()), floor(demand_rps, capacity_rps, service_s, rtt_s, allowed)
