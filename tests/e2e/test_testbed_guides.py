"""The commands of the guides to the testbed and to comparing, with small fleets and loads cut short."""

import json

import yaml

from testbed.fleet.spec import load_testbed
from testbed.hardware.profile import load_profile
from tests.support.clone import clone_shell
from tests.support.guides import REPOSITORY, Guide, Shell

ONCE = "--repeats 1 --warmup 0 --duration 1"


def test_the_guide_to_the_testbed_loads_a_fleet_breaks_one_and_leaves_one_running(tmp_path):
    shorter = {"--duration 10": "--duration 1", "_s: 20": "_s: 1.5", "at_s: 5, for_s: 10": "at_s: 0.5"}
    guide = Guide("docs/guides/testbed.md", shorter | {"--port 8000": "", "127.0.0.1:8000": "$(root)"})
    with Shell(tmp_path) as shell:
        shell.run("root() { grep -om1 '127.0.0.1:[0-9]*' up.log; }")  # Its roots take any free ports.
        printed = guide.follow(shell)
    assert '"completion_tokens":8' in printed.replace(" ", "")
    assert "outage of 1 server in us-east" in (tmp_path / "outage" / "report.html").read_text()
    assert "Stopping the fleet" in (tmp_path / "up.log").read_text()


def test_the_guide_to_comparing_sets_dlb_against_a_router_on_a_trace_and_against_itself(tmp_path):
    (tmp_path / "examples").mkdir()
    for name in "examples/h100s.yaml", "examples/chat.yaml":
        testbed = yaml.safe_load((REPOSITORY / name).read_text())
        cell = testbed["cells"]["us-east"] | {"servers": 1, "speed": 50}
        load = {"workload": "sand", "rate_rps": 20, "scale": 0.02}
        (tmp_path / name).write_text(
            yaml.safe_dump({"version": 1, "engine": "emulated", "cells": {"us-east": cell}, "load": load})
        )
    requests = ({"timestamp": at_ms, "input_length": 600, "output_length": 5} for at_ms in (0, 200, 400))
    (tmp_path / "my-trace.jsonl").write_text("\n".join(map(json.dumps, requests)))
    with clone_shell(tmp_path, ARGS=ONCE) as shell:
        Guide("docs/guides/comparing.md", {"dlb compare ": f"dlb compare {ONCE} "}).follow(shell)
    files = sorted(tmp_path.glob("runs/*/comparison.json"), key=lambda file: file.stat().st_mtime)
    usual, traced, own = (json.loads(file.read_bytes()) for file in files)
    assert [*usual["results"]["policies"]] == ["auto", "vllm-router"]
    assert [run["figures"]["requests"] for run in traced["runs"]] == [3, 3]
    assert [*own["results"]["policies"]] == ["auto", "auto:no-affinity"]


def test_the_references_files_are_sound_and_its_step_takes_what_it_says(tmp_path):
    testbed, hardware = (b.text for b in Guide("docs/reference/testbed-file.md").blocks)
    (tmp_path / "testbed.yaml").write_text(testbed)
    (tmp_path / "hardware.yaml").write_text(hardware)
    assert load_testbed(tmp_path / "testbed.yaml").reachable_from("eu-west") == ("eu-west",)
    timing = load_profile(str(tmp_path / "hardware.yaml")).timing()
    assert round(1e3 * timing.step_s(60, context=60 * 4_500)) == 35
