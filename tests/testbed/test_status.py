from rich.console import Console

from router.core.policy import Policy
from router.core.status import describe
from testbed.status import render
from tests.support.cores import report, root_with


def test_each_cell_is_given_the_reason_for_its_cost_and_names_stay_text():
    root = root_with(["home", "far", "slow", "full", "[red]\x1b[2J"], policy=Policy.DISCRETE_GRADIENT)
    report(root, 1, "home", base_s=1)
    report(root, 1, "far", base_s=1, rtt_s=0.2)
    report(root, 1, "slow", base_s=3)
    report(root, 1, "full", base_s=1, rif=9)
    report(root, 1, "[red]\x1b[2J", servers=0)
    console = Console(width=200, record=True)
    console.print(render(describe(1, root)))
    rows = {line.split()[0]: line for line in console.export_text().splitlines() if line.strip()}
    reasons = {
        "home": "cheapest",
        "far": "further",
        "slow": "slower",
        "full": "busier",
        "[red]?[2J": "no servers",
    }
    for cell, reason in reasons.items():
        assert reason in rows[cell]
