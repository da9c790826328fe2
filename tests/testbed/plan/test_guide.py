"""The commands of the guide to sizing a fleet, with its loads cut short."""

import json

from tests.support.guides import REPOSITORY, Guide, Shell

BRIEFLY = {
    "dlb plan ": "dlb plan --no-sustain --duration 3 --jobs 1 ",
    "mine-plan.yaml --slo ttft_p90=2": "mine-plan.yaml --slo ttft_p90=200",  # Live, on any machine.
}


def test_the_guide_leads_to_a_plan_that_survives_a_lost_cell_and_runs_live(tmp_path):
    guide = Guide("docs/guides/sizing.md", replacing=BRIEFLY)
    (tmp_path / "examples").symlink_to(REPOSITORY / "examples")
    (tmp_path / "mine.yaml").write_text(guide.file("yaml"))
    with Shell(tmp_path) as shell:
        guide.follow(shell)

    plan = json.loads((tmp_path / "runs/plans/mine-plan.json").read_text())
    assert {run["lost_cell"] for run in plan["runs"]} == {None, "us-east", "eu-west"}
    (summary,) = tmp_path.glob("runs/*/summary.json")
    assert json.loads(summary.read_text())["slo_met"] is True
