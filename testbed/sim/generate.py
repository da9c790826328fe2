"""Scenarios drawn at random, as in the paper's appendix B, and the events that disturb them.

A cell has about ten servers of eight slots, and cells differ in speed by about 20%.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from random import Random

from msgspec.structs import replace

from loadgen.workloads.synthetic import SAND
from servers.timing import Timing
from testbed.fleet.events import Burst, Event, Outage
from testbed.sim.engines import Batched, Disaggregated, Hardware
from testbed.sim.scenario import Cell, Scenario

# Median round trips in milliseconds, averaged over both directions, to each region that is listed earlier.
# From Microsoft's Azure network round-trip latency statistics, July 2026 (CC-BY-4.0).
_REGIONS: dict[str, tuple[float, ...]] = {
    "eastus": (),
    "westus2": (77.5,),
    "westeurope": (86, 147),
    "japaneast": (171.5, 101.5, 235),
    "southeastasia": (236, 166.5, 172.5, 73),
}
_MAX_REGIONS = 4
_WITHIN_REGION_MS = (2.5, 12.5)  # From a cell to its region's centre, so 5 to 25 ms between two cells.

_PREFILL_S, _DECODE_S = 0.08, 0.9  # For a request of the lengths of `SAND`.
_BATCHES_HELD = 5  # A server refuses more, as the paper's does beyond 40 requests for 8 slots.

_DISTURBED_UTILIZATION = 0.95
_DISTURBED_FROM, _DISTURBED_FOR = 0.3, 0.4  # Of the run: minutes 3 to 7 of 10.
_SPIKE_EVERY_S, _SPIKE_FOR_S = 15.0, 0.5
_SPIKE_WORK_S = 2.0  # A spike brings what the whole fleet can do in this time.

Maker = Callable[[Callable[[], float]], Hardware]  # It is given a source of factors by which time stretches.


def disaggregated(stretch: Callable[[], float]) -> Hardware:
    return Disaggregated(
        _PREFILL_S / SAND.prompt_tokens * stretch(), _DECODE_S / SAND.output_tokens * stretch()
    )


def batched(stretch: Callable[[], float]) -> Hardware:
    timing = Timing(cache_tokens=65_536).faster(1 / stretch())
    return Batched(timing, _BATCHES_HELD * timing.max_num_seqs)


def draw(
    seed: int,
    duration_s: float,
    *,
    utilization: float = 0.8,
    speed: float = 1.0,
    spread: float = 0.2,
    noise: float = 0.0,
    servers: float = 10,
    roots: int = 1,
    hardware: Maker = disaggregated,
    workload: str = "sand",
    scale: float = 1.0,
) -> Scenario:
    """A seed gives the same cells, distances and shares of demand whatever the other arguments are."""
    rng = Random(f"scenario {seed}")
    count = rng.randint(2, 10)
    regions = rng.sample(list(_REGIONS), rng.randint(1, _MAX_REGIONS))
    places = [(rng.choice(regions), rng.uniform(*_WITHIN_REGION_MS)) for _ in range(count)]
    shares = [rng.expovariate(1) for _ in places]  # Once normalized, uniform on the simplex.
    errors = [1 + noise * rng.uniform(-1, 1) for _ in places]
    sigma = math.sqrt(math.log1p(spread**2))
    cells = [
        Cell(
            name=f"{region}-{index}",
            servers=max(1, _poisson(rng, servers)),
            hardware=hardware(lambda: rng.lognormvariate(-(sigma**2) / 2, sigma) / speed),
            roots=roots,
            model_error=errors[index],
        )
        for index, (region, _) in enumerate(places)
    ]
    rtt_s = tuple(tuple(_rtt_ms(one, other) / 1000 for other in places) for one in places)
    idle = Scenario(cells=tuple(cells), rtt_s=rtt_s, duration_s=duration_s, workload=workload, scale=scale)
    rate_rps = utilization * _capacity_rps(idle) / sum(shares)
    cells = [replace(cell, demand_rps=rate_rps * share) for cell, share in zip(cells, shares, strict=True)]
    return replace(idle, cells=tuple(cells))


def with_burst(scenario: Scenario, rng: Random) -> Scenario:
    """One cell's demand rises until the fleet is at 95%."""
    extra_rps = _DISTURBED_UTILIZATION * _capacity_rps(scenario) - scenario.demand_rps
    at_s, for_s = _disturbed(scenario)
    burst = _adding(extra_rps, rng.choice(scenario.cells))
    return replace(scenario, events=(Event(at_s=at_s, for_s=for_s, burst=burst),))


def with_outage(scenario: Scenario, rng: Random) -> Scenario:
    """Cells are cut to one server each, in random order, until the fleet passes 95%.

    The last loses only the servers that it takes. The paper cuts that one whole too, which can pass 100%.
    """
    capacity_rps, lost = _capacity_rps(scenario), Counter[str]()
    for cell in rng.sample(scenario.cells, len(scenario.cells)):
        while (
            lost[cell.name] < cell.servers - 1
            and scenario.demand_rps <= _DISTURBED_UTILIZATION * capacity_rps
        ):
            lost[cell.name] += 1
            capacity_rps -= scenario.capacity_rps(cell) / cell.servers
    at_s, for_s = _disturbed(scenario)
    outages = (Event(at_s=at_s, for_s=for_s, outage=Outage(cell=c, servers=n)) for c, n in lost.items())
    return replace(scenario, events=tuple(outages))


def with_spikes(scenario: Scenario, rng: Random) -> Scenario:
    """One cell's clients all act at the same moments."""
    burst = _adding(_capacity_rps(scenario) * _SPIKE_WORK_S / _SPIKE_FOR_S, rng.choice(scenario.cells))
    times_s = itertools.count(_SPIKE_EVERY_S / 2, _SPIKE_EVERY_S)
    spikes = (
        Event(at_s=at_s, for_s=_SPIKE_FOR_S, burst=burst)
        for at_s in itertools.takewhile(lambda at_s: at_s < scenario.duration_s, times_s)
    )
    return replace(scenario, events=tuple(spikes))


def _adding(extra_rps: float, cell: Cell) -> Burst:
    return Burst(cell.name, 1 + extra_rps / cell.demand_rps)


def _disturbed(scenario: Scenario) -> tuple[float, float]:
    return _DISTURBED_FROM * scenario.duration_s, _DISTURBED_FOR * scenario.duration_s


def _capacity_rps(scenario: Scenario) -> float:
    return sum(map(scenario.capacity_rps, scenario.cells))


def _rtt_ms(one: tuple[str, float], other: tuple[str, float]) -> float:
    """Between two places, each a region and a distance from its centre."""
    if one is other:
        return 0.0
    if one[0] == other[0]:
        return one[1] + other[1]
    earlier, later = sorted(map(list(_REGIONS).index, (one[0], other[0])))
    # Cells lie on all sides of a centre, so their distances from it leave the median as it is.
    return list(_REGIONS.values())[later][earlier] + one[1] + other[1] - sum(_WITHIN_REGION_MS)


def _poisson(rng: Random, mean: float) -> int:
    """The number of arrivals, at a rate of one, in a time of `mean`."""
    times = itertools.accumulate(rng.expovariate(1) for _ in itertools.count())
    return sum(1 for _ in itertools.takewhile(lambda time: time < mean, times))
