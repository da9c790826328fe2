import msgspec
from rich.console import Console

from router.core.describing import describe
from router.core.policy import Policy
from router.core.priority import Priority
from router.core.record import Outcome
from router.core.request import Request
from router.core.status import OverrideStatus, QueueStatus, Status
from router.core.tally import Outcomes
from router.protocol.keys import Keys
from testbed.status import render
from tests.support.cores import finish, leaf_with, poll, report, root_with, start


def lines_of(status, width=200):
    """With single spaces between the columns."""
    console = Console(width=width, record=True)
    console.print(render(status))
    return [" ".join(line.split()) for line in console.export_text().splitlines()]


def root_status(*cells):
    root = root_with(cells)
    for cell in cells:
        report(root, 1, cell)
    return describe(1, root)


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
        "[red]?[2J": "no server that is ready",
    }
    for cell, reason in reasons.items():
        assert reason in rows[cell]


def test_a_failing_cell_is_called_so_with_its_true_share_of_errors_and_its_missing_servers():
    root = root_with(["good", "bad"])
    report(root, 1, "good", servers=1, listed_servers=3)
    report(root, 0.5, "bad")
    report(root, 1, "bad", error_rate=0.13, outcomes=Outcomes(40, 40, 0))
    lines = lines_of(describe(1, root))
    assert "bad is failing: 100% of recent requests failed (40 of 40)." in lines
    for start_of_row in (
        "bad failing 1 of 1",
        "good degraded 1 of 1",
        "good 1 of 3 0",
        "bad 1 0 0.00 - - 100%",
    ):
        assert any(line.startswith(start_of_row) for line in lines), start_of_row


def test_a_leaf_says_so_when_every_server_fails_though_it_blames_none():
    leaf = leaf_with(2)
    for _ in range(5):
        exchange, _ = start(leaf, 2)
        exchange.failed(2, 500)
        exchange.failed(2, 500)
        finish(exchange, 2, Outcome.FAILED)
    assert lines_of(describe(2, leaf))[1] == "m is failing: 100% of recent requests failed (5 of 5)."


def test_shares_come_with_a_rate_and_go_when_traffic_stops():
    root = root_with(["home"])
    report(root, 1, "home")
    assert "idle, with no request yet" in str(lines_of(describe(1, root)))
    for tenth in range(100, 200):
        finish(start(root, tenth / 10)[0], tenth / 10)
    busy, idle = (lines_of(describe(now, root)) for now in (20, 50))
    assert "; 10.0 requests a second" in str(busy) and "home 100% least loaded" in busy
    assert "; idle, with no request for 30 s" in str(idle) and "home - least loaded" in idle


def test_in_a_narrow_terminal_long_names_wrap_and_are_never_cut():
    lines = lines_of(root_status(*(f"gke-prod-us-central1-{'x' * 40}-{end}" for end in "QZ")), width=80)
    assert [str(lines).count(letter) for letter in "QZ…"] == [3, 3, 0]  # Each is in three tables.


def test_an_older_root_that_gives_no_rates_is_not_called_idle():
    status = root_status("home")
    route, status.endpoints["m"].rate_rps = status.endpoints["m"].cells["home"], None
    route.share, route.pool.error_rate, route.why = 1, 0.2, ""
    lines = lines_of(status)
    assert "idle" not in str(lines) and "20%" in str(lines) and "home 100% least loaded" in lines


def test_a_leaf_shows_what_it_has_learned_of_each_server():
    leaf = leaf_with(1)
    leaf.members.servers["s0"].cache.publish(300_000)
    for now in range(2, 400, 2):
        exchange, _ = start(leaf, now, Request("m", 1000, Keys([(1, 500), (now, 1000)])))
        finish(exchange, now + 1, prompt_tokens=1000, cached_tokens=500, output_tokens=40)
        poll(leaf, now + 1)
    console = Console(width=200, record=True)
    console.print(render(describe(400, leaf)))
    _, costs, cache = (line.split() for line in console.export_text().splitlines() if "s0" in line)
    assert 20 <= float(costs[1]) <= 25 and costs[-2:] == ["the", "pool's"]
    assert cache[1:3] == ["300,000,", "published"] and cache[-2:] == ["50%", "50%"]


def test_a_root_shows_what_waits_in_each_cell_at_each_priority():
    status = root_status("home", "far")
    status.endpoints["m"].cells["far"].pool.queued = {
        Priority.HIGH: QueueStatus(2, 300),
        Priority.LOW: QueueStatus(1500, 6_000_000),
    }
    rows = [line for line in lines_of(status) if line.startswith("m ")]
    assert rows == ["m far high 2 300", "m far low 1,500 6,000,000"]


def test_a_leaf_shows_its_oldest_wait_clients_that_give_up_and_learned_slots():
    status = describe(1, leaf_with(2))
    status.in_flight, status.queued, status.servers["s0"].slots = 9, 5, 4
    status.pools["m"].queued = {
        Priority.NORMAL: QueueStatus(5, 900, oldest_s=12.5, giving_up=True),
        Priority.LOW: QueueStatus(3, 40),  # At another leaf.
    }
    lines = lines_of(status)
    assert lines[0].endswith("9 in flight, 5 of them waiting")
    assert {"m normal 5 900 12.5 s giving up: newest first", "m low 3 40 - -"} <= {*lines}
    assert {"s0 ready 0 0 0% 0% 4", "s1 ready 0 0 0% 0% -"} <= {*lines}


def test_an_override_says_what_it_changes():
    status = root_status("home")
    status.override = OverrideStatus(None, None, 60, 1, hold=False)
    assert lines_of(status)[1].endswith("60 s more: hold off.")
    status.override = OverrideStatus("random", True, 60, 1)
    assert lines_of(status)[1].endswith("60 s more: policy random, affinity on.")


def test_nothing_is_said_of_a_queue_where_nothing_waits_or_the_router_is_too_old_to_have_one():
    def older(value):
        if not isinstance(value, dict):
            return value
        return {key: older(each) for key, each in value.items() if key not in ("queued", "slots", "hold")}

    root = root_status("home")
    root.override = OverrideStatus("random", None, 60, 1)
    for status in root, describe(1, leaf_with(1)):
        lines = lines_of(status)
        assert not [word for word in ("Waiting", "them waiting", "slots", "hold") if word in str(lines)]
        assert lines_of(msgspec.convert(older(msgspec.to_builtins(status)), Status)) == lines
