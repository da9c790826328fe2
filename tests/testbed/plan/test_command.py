"""`dlb plan`, run in this process, on small fleets of servers that take one request at a time."""

import json
from pathlib import Path

import pytest

from testbed.fleet.spec import load_testbed
from testbed.plan import planner, shares
from testbed.plan.testbed_file import as_yaml
from tests.support import commands

EXAMPLES = Path(__file__).parents[3] / "examples"
# A request takes 0.39 s on average, so 10 a second keep 3.9 servers busy.
ONE_CELL = "cells: {a: {max_num_seqs: 1}}\nload: {workload: sand, rate_rps: 10, duration_s: 5}"
TWO_CELLS = ONE_CELL.replace("}}", "}, b: {max_num_seqs: 1}}\nrtt_ms: {a: {b: 200}}")
H100S = (
    "cells: {a: {servers: 3, hardware: qwen3-32b-2xh100}}\nload: {workload: sand, rate_rps: 4, duration_s: 5}"
)


@pytest.fixture
def dlb(tmp_path, monkeypatch):
    def run(text, *args, jobs="1"):
        Path("mine.yaml").write_text(f"version: 1\n{text}")
        return commands.dlb("plan", "mine.yaml", "--jobs", jobs, *args)

    monkeypatch.chdir(tmp_path)
    return run


def test_a_plan_is_the_fewest_that_keep_up_and_leaves_its_drawing_and_its_fleet(dlb):
    status, out, err = dlb(ONE_CELL, "--slo", "latency_p90=300", "--rate", "6.5", "--json")
    plan = json.loads(out)
    assert (status, plan["version"], plan["met"], plan["cells"]["a"]["servers"]) == (0, 1, True, 3)
    assert 0.4 < plan["objectives"]["latency_p90"]["reached_s"] < 5 and plan["slo_share"] == 1
    assert [(fleet["servers"], fleet["met"]) for fleet in plan["tried"]["dlb"]] == [
        (2, False),
        (3, True),
        (4, True),
    ]
    assert plan["rust_routers"]["servers"] == 3
    assert (
        "DLB, 2 servers: falls behind in the sustained run" in err and "no `hardware` is named for a" in err
    )
    assert Path("runs/plans/mine-plan.json").read_text() == out
    assert "latency_p90" in Path("runs/plans/mine-plan.svg").read_text()
    planned = load_testbed(Path("runs/plans/mine-plan.yaml"))
    assert (planned.cells["a"].servers, planned.cells["a"].max_num_seqs, planned.load.rate_rps) == (3, 1, 6.5)


def test_without_the_sustained_run_a_fleet_need_only_get_through_the_files(dlb):
    assert json.loads(dlb(ONE_CELL, "--slo", "latency_p90=300", "--no-sustain", "--json")[1])["servers"] == 1


def test_a_share_of_capacity_is_of_the_files_own_fleet_whatever_size_is_tried(dlb):
    arguments = "--slo", "ttft_p90=0.1", "--no-sustain", "--json"
    relative = ONE_CELL.replace("{max", "{servers: 8, max").replace("rate_rps: 10", "utilization: 0.25")
    plan = json.loads(dlb(relative, *arguments)[1])
    assert plan["load"]["rate_rps"] == pytest.approx(2 / 0.39, rel=0.02) and 2 < plan["servers"] < 8
    assert load_testbed(Path("runs/plans/mine-plan.yaml")).load.rate_rps == plan["load"]["rate_rps"]
    assert json.loads(dlb(ONE_CELL, *arguments, "--rate", str(plan["load"]["rate_rps"]))[1]) == plan


def test_surviving_a_loss_takes_room_for_all_in_each_of_two_cells_and_any_number_of_jobs_agree(dlb):
    arguments = "--slo", "ttft_p90=0.5", "--no-sustain", "--json", "--duration", "3"
    usual = json.loads(dlb(TWO_CELLS, *arguments)[1])
    out = dlb(TWO_CELLS, *arguments, "--survive-cell-loss")[1]
    plan = json.loads(out)
    assert min(cell["servers"] for cell in plan["cells"].values()) >= usual["servers"] - 1 >= 2
    assert {run["lost_cell"] for run in plan["runs"]} == {"a", "b", None}
    assert dlb(TWO_CELLS, *arguments, "--survive-cell-loss", jobs="2")[1] == out


def test_the_tables_count_gpus_and_state_the_profiles_error(dlb):
    status, out, _ = dlb(H100S, "--slo", "ttft_p90=1", "--no-sustain")
    assert status == 0 and out.startswith("1 server (2 GPUs) meets the objectives, in simulation.")
    assert "vllm-router and sglang-router would need 1 server (2 GPUs)" in out
    assert "qwen3-32b-2xh100 is out by 2.8% on average, and 11.6% at worst" in out


def test_servers_that_already_run_are_planned_on_the_hardware_that_is_named(dlb):
    text = H100S.replace("servers: 3, hardware: qwen3-32b-2xh100", "urls: [http://127.0.0.1:1]")
    out = dlb(text, "--slo", "ttft_p90=1", "--no-sustain", "--hardware", "Qwen3-32B-4xH100", "--json")[1]
    assert json.loads(out)["cells"] == {"a": {"servers": 1, "gpus": 4, "hardware": ["qwen3-32b-4xh100"]}}


@pytest.mark.parametrize(
    "text, arguments, reason",
    [
        (H100S, ["--slo", "tpot_p50=0.01"], "tpot_p50 is 14 ms against a limit of 10 ms. Loosen"),
        (H100S, ["--slo", "tpot_p50=0.0145"], "less than the margin of 3%"),
        (TWO_CELLS, ["--slo", "ttft_p90=0.15", "--survive-cell-loss"], "with a lost, and an idle server"),
        (
            TWO_CELLS.replace("b: {max", "b: {routes_to: [b], max"),
            ["--slo", "ttft_p90=9", "--survive-cell-loss"],
            "arrive at b may go only to b",
        ),
    ],
)
def test_what_no_fleet_can_meet_is_answered_with_no_simulation(dlb, monkeypatch, text, arguments, reason):
    monkeypatch.delattr(planner, "workers")
    status, out, _ = dlb(text, *arguments)
    assert status == 1 and reason in out.splitlines()[0]
    plan = json.loads(dlb(text, *arguments, "--json")[1])
    assert (plan["met"], plan["servers"]) == (False, None) and reason in plan["reason"]


def test_a_load_for_more_servers_than_the_limit_says_so(dlb, monkeypatch):
    for module in planner, shares:
        monkeypatch.setattr(module, "MAX_SERVERS", 2)
    status, out, _ = dlb(ONE_CELL, "--slo", "ttft_p90=0.5")
    assert status == 1 and out.startswith("Even 2 servers, the most in a plan, miss")


@pytest.mark.parametrize(
    "text, arguments, cause",
    [
        (ONE_CELL, ["--margin", "5"], "for 5%, write 0.05"),
        (ONE_CELL, ["--rate", "nan"], "--rate takes requests a second"),
        (ONE_CELL, ["--rate", "0.0001"], "no request arrives"),
        (ONE_CELL, ["--duration", "86400"], "up to 21,600 s"),
        (ONE_CELL, ["--survive-cell-loss"], "two cells or more"),
        (ONE_CELL, ["--out", "mine.yaml/plans"], "cannot write to"),
        (
            ONE_CELL.replace("5}", "5, clients: {all: {unstreamed: 1}}}"),
            [],
            "no request of this load is streamed",
        ),
        ("cells: {a: {servers: [http://127.0.0.1:1]}}", [], "is a fleet file"),
    ],
)
def test_a_mistake_is_named(dlb, text, arguments, cause):
    status, out, err = dlb(text, "--slo", "ttft_p90=1", *arguments)
    assert (status, out) == (2, "") and cause in err


def test_a_plan_needs_an_objective(dlb):
    assert dlb(ONE_CELL) == (2, "", "dlb: say what the fleet must meet, as in --slo ttft_p90=1\n")


@pytest.mark.parametrize("name", ["outage", "burst", "residency", "chat", "documents"])
def test_a_testbed_that_is_written_reads_back_the_same(name, tmp_path):
    spec = load_testbed(EXAMPLES / f"{name}.yaml")
    (tmp_path / "again.yaml").write_text(as_yaml(spec))
    assert load_testbed(tmp_path / "again.yaml") == spec
