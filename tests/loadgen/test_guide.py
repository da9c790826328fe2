"""The load-testing guide, with shorter loads and a quicker server."""

import json

from tests.support.guides import Guide, Shell
from tests.support.waiting import free_port


def test_each_command_sends_its_load_and_leaves_its_report(tmp_path):
    port, master_port = free_port(), free_port()
    replacing = {
        "8200": port,
        "--engine emulated": "--engine emulated --speed 50",
        "--rate 5 --duration 10": "--rate 50 --duration 0.2",
        "--processes 2": f"--processes 2 --master-bind-port {master_port} --master-port {master_port}",
    }
    with Shell(tmp_path) as shell:
        Guide("docs/guides/load-testing.md", replacing).follow(shell)
    folders = [*sorted(tmp_path.glob("runs/*")), tmp_path / "load-test", *tmp_path.glob("locust-runs/*")]
    first, replay, gate, on_workers = (json.loads((f / "summary.json").read_bytes()) for f in folders)
    assert first["requests"] == on_workers["requests"] > 0
    assert (replay["requests"], gate["slo_met"], on_workers["run"]["workers"]) == (3, True, 2)
    assert [run["errors"] for run in (first, replay, gate, on_workers)] == [0, 0, 0, 0]
