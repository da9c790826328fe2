"""`dlb simulate`, run in this process, on scenarios of a second or two."""

import json
import re
from functools import partial
from pathlib import Path

import matplotlib as mpl
import pytest

from testbed.sim import study
from testbed.sim.experiments import EXPERIMENTS, FULL, QUICK
from testbed.sim.plan import for_experiment
from tests.support import commands

SEED = 18  # This and the next draw 3 and 4 cells. Ten cells would take ten times as long.
TINY = ("--seed", str(SEED), "--scenarios", "2", "--duration", "0.5", "--jobs", "1")
TESTBED = """
version: 1
cells:
  near: {servers: 1, max_num_seqs: 4, roots: 2, leaves: 2}
  far: {engine: vllm, servers: 3, args: [--max-num-seqs, "4"], roots: 0}
  edge: {servers: 0, routes_to: [far]}
rtt_ms: {near: {far: 50}}
load: {workload: sand, utilization: 0.5, duration_s: 6}
"""


@pytest.fixture
def dlb(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return partial(commands.dlb, "simulate")


def test_an_experiment_prints_json_and_leaves_a_figure(dlb, tmp_path):
    status, out, _ = dlb("baseline", *TINY, "--json")
    document = json.loads(out)
    assert status == 0 and 0.5 < document["floor"] < 1.2
    assert len(document["policies"]) == 9 and {"mnlb", "auto"} < document["policies"].keys()
    assert [document["policies"]["random"][key] for key in ("mean", "p90", "errors")] == [1, 1, 0]
    assert document["policies"]["flow-gradient"]["mean_ci"] > 0
    assert "flow-gradient" in (tmp_path / "runs/simulations/baseline.svg").read_text()
    assert (tmp_path / "runs/simulations/baseline.json").read_text() == out


def test_a_sweep_prints_a_list(dlb):
    points = json.loads(dlb("noise", *TINY, "--policy", "auto", "--json")[1])
    assert [point["noise"] for point in points] == [0, 0.1, 0.25, 0.5]
    assert all(point["policies"].keys() == {"random", "auto"} for point in points)


def test_a_study_resumes_and_runs_again_only_what_is_missing_or_damaged(dlb, tmp_path, monkeypatch):
    arguments, runs, simulate = ("burst", *TINY, "--policy", "auto"), [], study.simulate
    table = dlb(*arguments)[1]
    missing, damaged, *_ = (tmp_path / "runs/simulations/finished").rglob("output.pkl")
    missing.unlink(), damaged.write_bytes(b'{"\xff')
    monkeypatch.setattr(study, "simulate", lambda *run: runs.append(run) or simulate(*run))
    assert dlb(*arguments)[1] == table and "+/-" in table and len(runs) == 2
    monkeypatch.setattr(study, "_source_hash", lambda: b"another release")
    assert dlb(*arguments)[1] == table and len(runs) == 2 + 4


@pytest.mark.parametrize("name", ["faults.py", "granting.py", "scheduler.py"])
def test_a_finished_run_is_not_reused_once_any_code_that_it_ran_has_changed(monkeypatch, name):
    before, read = study._source_hash(), Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path.name == name))
    assert study._source_hash.__wrapped__() != before


def test_the_table_and_the_figure_survive_a_users_locale_and_matplotlibrc(dlb):
    """Nothing is streamed, so the table has dashes, which ASCII lacks."""
    Path("mine.yaml").write_text(TESTBED.replace("6}", "1, clients: {all: {unstreamed: 1}}}"))
    with mpl.rc_context({"text.usetex": True, "figure.facecolor": "#123456"}):
        status, out, _ = dlb(
            "mine.yaml", "--scenarios", 1, "--policy", "Auto, local", "--jobs", 1, encoding="ascii"
        )
    assert status == 0 and re.search(r"auto .* \? \| +\?", out)
    assert "#123456" not in Path("runs/simulations/mine.svg").read_text()


def test_a_testbed_file_is_simulated_on_several_processes(dlb, tmp_path):
    (tmp_path / "mine.yaml").write_text(TESTBED)
    chosen = ("--policy", "auto", "--policy", "local")
    scores = json.loads(dlb("mine.yaml", *chosen, "--scenarios", "2", "--jobs", "2", "--json")[1])["policies"]
    assert scores["auto"]["mean"] < scores["local"]["mean"]


def test_a_files_trace_and_events_are_played_and_a_changed_trace_is_run_again(dlb, tmp_path):
    def score(prompts, events="[]"):
        rows = (
            {"timestamp": 500 * index, "input_length": 1024, "output_length": 9, "hash_ids": [key, key + 1]}
            for index, key in enumerate(prompts)
        )
        (tmp_path / "trace.jsonl").write_text("\n".join(map(json.dumps, rows)))
        (tmp_path / "mine.yaml").write_text(
            "version: 1\nengine: emulated\ncells: {one: {servers: 1}}\n"
            f"load: {{trace: {{path: trace.jsonl}}, duration_s: 4}}\nevents: {events}"
        )
        out = dlb("mine.yaml", "--policy", "random", "--scenarios", "1", "--jobs", "1", "--json")[1]
        return json.loads(out)["policies"]["random"]

    distinct = range(0, 16, 2)
    usual = score(distinct)
    assert usual["cache_hit_rate"] == 0 and score([0] * 8)["cache_hit_rate"] > 0.95
    assert score(distinct, "[{at_s: 0, slow: {cell: one, factor: 2}}]")["mean_s"] > 1.9 * usual["mean_s"]
    assert score(distinct, "[{at_s: 2, outage: {cell: one}}]")["errors"] > 0.4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["basline"], "baseline"),
        (["absent.yaml"], "absent.yaml"),
        (["sand", "--policy", "flow-gradent"], "flow-gradient"),
        (["sand", "--duration", "nan"], "--duration"),
        (["sand", "--out", "/dev/null/runs"], "cannot write"),
        (["boulder", "--duration", "1e-6", "--scenarios", "1", "--jobs", "1"], "no request"),
    ],
)
def test_a_mistake_gets_one_line(dlb, arguments, cause):
    status, out, err = dlb(*arguments)
    assert (status, out) == (2, "") and cause in err.splitlines()[-1] and "Traceback" not in err


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_experiment_runs_and_in_full_has_the_papers_size(name):
    for samples in for_experiment(name, FULL).points.values():
        assert [(len(s.seeds), s.case.scenario.duration_s) for s in samples] == 10 * [(5, 600)]
    (run,) = next(iter(for_experiment(name, QUICK, SEED, 0.3).points.values()))[0].runs("auto")
    assert study.simulate(run.scenario, run.settings).mean_s > 0
