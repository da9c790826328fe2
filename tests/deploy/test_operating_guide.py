"""The commands of the guide to operating routers."""

import json

from tests.support.guides import Guide, Shell
from tests.support.rig import local_address


def test_two_workers_start_and_drain_and_a_root_takes_the_override(tmp_path):
    addresses = {f"127.0.0.1:{port}": local_address() for port in (8000, 8200, 9000)}
    root = addresses["127.0.0.1:9000"]
    (tmp_path / "fleet.yaml").write_text(f"version: 1\ncells: {{home: {{leaves: ['{local_address()}']}}}}")
    with Shell(tmp_path, {"DLB_ADMIN_KEY": "operator"}) as shell:
        shell.run(f"dlb root --config fleet.yaml --cell home --listen {root} &> root.log &")
        shell.run(f"curl -fs --retry 60 --retry-delay 1 --retry-all-errors {root}/health")
        Guide("docs/guides/operating.md", addresses).follow(shell)
        assert json.loads(shell.run(f"dlb status {root} --json"))["override"]["policy"] == "random"

    events = [json.loads(line)["event"] for line in (tmp_path / "router.log").read_text().splitlines()]
    assert [events.count(event) for event in ("reloaded", "draining", "worker ended")] == [1, 2, 0]
