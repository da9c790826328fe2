"""A testbed file's cut link, in simulation."""

from testbed.fleet.events import Cut, Event
from testbed.fleet.spec import CellSpec, LoadSpec, TestbedSpec
from testbed.sim.from_file import case_of
from testbed.sim.run import simulate


def share_sent_far(*events):
    cells = {"near": CellSpec(), "far": CellSpec(roots=0)}
    load = LoadSpec(workload="sand", rate_rps=10, duration_s=40)
    case = case_of(TestbedSpec(cells=cells, rtt_ms={"near": {"far": 50}}, load=load, events=events))
    result = simulate(case.scenario, case.contenders["random"])
    assert result.errors == 0
    return result.cells.get("far", 0) / result.requests


def test_a_cell_behind_a_cut_gets_no_requests_until_the_link_is_restored():
    assert share_sent_far(Event(at_s=0, cut=Cut(("far", "near")))) == 0
    assert 0.15 < share_sent_far(Event(at_s=0, for_s=22, cut=Cut(("far", "near")))) < 0.35
