import statistics
from random import Random

import pytest

from loadgen.workloads.synthetic import SAND
from testbed.sim.generate import draw, with_burst, with_outage

SCENARIOS = [draw(seed, 600) for seed in range(100)]


def capacity_rps(scenario):
    return sum(map(scenario.capacity_rps, scenario.cells))


def test_scenarios_follow_the_papers_distributions():
    cells = [cell for scenario in SCENARIOS for cell in scenario.cells]
    decodes_s = [cell.hardware.decode_token_s * SAND.output_tokens for cell in cells]
    assert {len(scenario.cells) for scenario in SCENARIOS} == set(range(2, 11))
    assert statistics.mean(cell.servers for cell in cells) == pytest.approx(10, abs=0.4)
    assert statistics.variance(cell.servers for cell in cells) == pytest.approx(10, abs=2)
    assert (statistics.mean(decodes_s), statistics.stdev(decodes_s)) == pytest.approx((0.9, 0.18), abs=0.02)
    assert all(s.demand_rps == pytest.approx(0.8 * capacity_rps(s)) for s in SCENARIOS)


def test_round_trips_are_symmetric_and_those_of_one_region_or_of_two():
    for scenario in SCENARIOS:
        for one, row in enumerate(scenario.rtt_s):
            for other, rtt_s in enumerate(row):
                assert rtt_s == pytest.approx(scenario.rtt_s[other][one])
                assert rtt_s == 0 if one == other else 0.005 <= rtt_s <= 0.025 or 0.06 < rtt_s < 0.25


def test_a_sweep_changes_only_its_own_argument():
    slow, quick = draw(3, 60), draw(3, 60, speed=10, noise=0.5)
    assert slow.rtt_s == quick.rtt_s
    assert [10 * c.demand_rps for c in slow.cells] == pytest.approx([c.demand_rps for c in quick.cells])


def test_a_burst_and_an_outage_take_the_fleet_to_95_percent_from_minute_3_to_7():
    for scenario in SCENARIOS[:20]:
        (burst,), outages = with_burst(scenario, Random(0)).events, with_outage(scenario, Random(0)).events
        cells = {cell.name: cell for cell in scenario.cells}
        extra_rps = (burst.burst.factor - 1) * cells[burst.burst.cell].demand_rps
        assert scenario.demand_rps + extra_rps == pytest.approx(0.95 * capacity_rps(scenario))
        lost_rps = sum(o.outage.servers * cells[o.outage.cell].hardware.capacity_rps(SAND) for o in outages)
        assert 0.95 < scenario.demand_rps / (capacity_rps(scenario) - lost_rps) < 1.05
        assert {(event.at_s, event.at_s + event.for_s) for event in (burst, *outages)} == {(180, 420)}
