"""Real processes are killed, frozen, cut off and signalled, under a load of streams and plain requests.

All the tests share one fleet. Each shows that its fault caught requests on their way, that traffic returns,
and that every count then goes back to 0.
"""

import os
import signal
from datetime import datetime
from time import monotonic

import httpx
import pytest

from testbed.fleet.local import local_fleet
from tests.support.replicated import (
    SPEC,
    counts,
    in_flight,
    log_of,
    routers,
    status,
    traffic_to,
    wait_reunited,
)
from tests.support.traffic import CUT_SHORT
from tests.support.waiting import PATIENCE_S, wait_until

# This policy learns nothing from the machine's noise, so both cells always have work from both.
SETTINGS = {"policy": "discrete-rif", "tuning": {"silence_s": 1.5, "give_up_s": 2}}
SECRETS = {
    "DLB_FLEET_SECRET": "hush-fleet",
    "DLB_SERVER_API_KEY": "hush-server",
    "DLB_ADMIN_KEY": "hush-admin",
}
PLAIN = {"trust_env": False, "verify": False, "timeout": PATIENCE_S}  # Loading certificates is slow.
RATE_RPS = 60
BUSY = 12  # Of so many requests, some are sure to await their first byte.

SERVER, LEAF, ROOT, OTHER_ROOT = "east-server-0", "east-leaf-0", "east-root-0", "east-root-1"
EAST_ROOTS, WEST_ROOTS = [ROOT, OTHER_ROOT], ["west-root-0", "west-root-1"]


@pytest.fixture(scope="module")
def shared_fleet(tmp_path_factory):
    with local_fleet(SPEC, tmp_path_factory.mktemp("fleet"), settings=SETTINGS, environment=SECRETS) as fleet:
        yield fleet


@pytest.fixture
def fleet(shared_fleet):
    """Whole, whatever the last test left."""
    fleet = shared_fleet
    names = [name for cell in fleet.cells.values() for name in cell.processes]
    each(fleet.processes.thaw, names)
    fleet.restore("east", "west")
    restart(fleet, [name for name in names if not fleet.processes.is_running(name)])
    yield fleet
    fleet.check()
    assert not [line for router in routers(fleet) for line in log_of(fleet, router) if "exception" in line]


@pytest.fixture
def traffic(fleet):
    with traffic_to(fleet, rate_rps=RATE_RPS) as traffic:
        yield traffic


def each(action, names):
    for name in names:
        action(name)


def restart(fleet, names):
    each(fleet.processes.restart, names)
    fleet.wait_ready(*names)
    wait_reunited(fleet)


def wait_until_busy(fleet, name):
    wait_until(lambda: in_flight(fleet, name) >= BUSY, f"{name} to be busy")


def wait_for_rescue(fleet, traffic, watchers, cell=None):
    """Returns once a reply is whole, from that cell, though one of these routers logged a broken attempt."""

    def rescued():
        lines = [line for name in watchers for line in log_of(fleet, name)]
        broke = {line["request_id"] for line in lines if line["event"].startswith("attempt ")}
        whole = {r.id for r in traffic.records if r.ended and not r.problem and cell in (None, r.cell)}
        return broke & whole

    wait_until(rescued, "a request to be sent again")


def wait_for_replies(traffic, roots):
    """Returns once every request that these roots have had so far has its first byte, or has failed."""
    sent = [record for record in traffic.records if record.root in roots]
    wait_until(lambda: all(record.begun_at or record.ended for record in sent), "the first bytes")


def wait_for_return(fleet, names):
    wait_reunited(fleet)
    for name in names:
        wait_until(lambda n=name: in_flight(fleet, n), f"traffic on {name}")


def wait_for_service(traffic, roots, cell=None):
    """Returns once each root has answered a request sent from now on, in that cell."""
    now = monotonic()

    def served():
        return {r.root for r in traffic.since(now) if r.begun_at and cell in (None, r.cell)} >= set(roots)

    wait_until(served, f"replies from {roots}")


def finish(fleet, traffic):
    """Ends the load, sees every count return to 0, and returns the requests that failed."""
    traffic.finish()
    try:
        wait_until(lambda: not counts(fleet))
    except AssertionError:
        pytest.fail(f"counts are stuck: {counts(fleet)}")
    return traffic.failures()


def lost(failures):
    """Those other than streams that had begun, and that ended with an error event."""
    return [record for record in failures if not (record.begun_at and record.problem == CUT_SHORT)]


def is_ready(fleet, router):
    return httpx.get(f"{fleet.url(router)}/ready", **PLAIN).is_success


def exit_statuses(fleet, names):
    wait_until(lambda: not any(map(fleet.processes.is_running, names)), f"the end of {names}")
    return {fleet.processes.exit_status(name) for name in names}


VICTIMS = [
    pytest.param(SERVER, [LEAF, "east-leaf-1"], id="server"),
    pytest.param(LEAF, EAST_ROOTS + WEST_ROOTS, id="leaf"),
]


@pytest.mark.parametrize(("victim", "watchers"), VICTIMS)
def test_a_kill_loses_no_request_that_had_not_begun(fleet, traffic, victim, watchers):
    wait_until_busy(fleet, victim)
    fleet.processes.kill(victim)
    wait_for_rescue(fleet, traffic, watchers)
    restart(fleet, [victim])
    wait_for_return(fleet, [victim])
    assert not lost(finish(fleet, traffic))


@pytest.mark.parametrize(("victim", "watchers"), VICTIMS)
def test_a_freeze_fails_nothing_and_what_waits_is_sent_again(fleet, traffic, victim, watchers):
    wait_until_busy(fleet, victim)
    fleet.processes.freeze(victim)
    wait_for_rescue(fleet, traffic, watchers)
    wait_for_replies(traffic, fleet.topology.roots)
    fleet.processes.thaw(victim)
    wait_for_service(traffic, fleet.topology.roots)
    wait_for_return(fleet, [victim])
    assert not finish(fleet, traffic)


def test_a_killed_root_takes_only_its_own_requests_with_it(fleet, traffic):
    wait_until_busy(fleet, ROOT)
    fleet.processes.kill(ROOT)
    traffic.open_roots = [OTHER_ROOT, *WEST_ROOTS]
    wait_until(lambda: status(fleet, OTHER_ROOT).replicas == 1, "the other root to be alone")
    wait_for_service(traffic, [OTHER_ROOT])
    restart(fleet, [ROOT])
    traffic.open_roots, back_at = fleet.topology.roots, monotonic()
    wait_for_service(traffic, [ROOT])
    assert {(record.root, record.sent_at < back_at) for record in finish(fleet, traffic)} == {(ROOT, True)}


def test_a_frozen_root_fails_nothing_and_its_replica_takes_over_its_probes(fleet, traffic):
    wait_until_busy(fleet, ROOT)
    fleet.processes.freeze(ROOT)
    wait_until(lambda: status(fleet, OTHER_ROOT).replicas == 1, "the other root to be alone")
    wait_until(lambda: all(cell.probe_age_s < 1 for cell in status(fleet, OTHER_ROOT).cells.values()))
    wait_for_service(traffic, [OTHER_ROOT])
    held = [record for record in traffic.records if record.root == ROOT and not record.ended]
    fleet.processes.thaw(ROOT)
    wait_reunited(fleet)
    assert held
    assert not finish(fleet, traffic)


def test_a_killed_cell_loses_no_request_of_another_that_had_not_begun(fleet):
    east = fleet.cells["east"].processes
    with traffic_to(fleet, WEST_ROOTS, rate_rps=RATE_RPS) as traffic:
        wait_until_busy(fleet, LEAF)
        each(fleet.processes.kill, reversed(east))
        wait_for_rescue(fleet, traffic, WEST_ROOTS, "west")
        restart(fleet, east)
        wait_for_service(traffic, WEST_ROOTS, "east")
        assert not lost(finish(fleet, traffic))


def test_a_frozen_cell_fails_nothing_and_what_waits_goes_to_another(fleet, traffic):
    east = fleet.cells["east"].processes
    wait_until_busy(fleet, LEAF)
    each(fleet.processes.freeze, east)
    wait_for_rescue(fleet, traffic, WEST_ROOTS, "west")
    wait_for_replies(traffic, WEST_ROOTS)
    each(fleet.processes.thaw, east)
    wait_for_service(traffic, fleet.topology.roots, "east")
    assert not finish(fleet, traffic)


def test_while_a_link_is_cut_each_cell_serves_its_own_and_nothing_fails(fleet, traffic):
    wait_until_busy(fleet, LEAF)
    fleet.cut("east", "west")
    wait_for_rescue(fleet, traffic, EAST_ROOTS, "east")
    wait_for_rescue(fleet, traffic, WEST_ROOTS, "west")
    wait_for_replies(traffic, fleet.topology.roots)
    fleet.restore("east", "west")
    wait_for_service(traffic, EAST_ROOTS, "west")
    wait_for_service(traffic, WEST_ROOTS, "east")
    assert not finish(fleet, traffic)


@pytest.mark.parametrize("router", [LEAF, ROOT])
def test_on_sigterm_a_router_stops_being_ready_finishes_its_requests_and_exits(fleet, traffic, router):
    wait_until_busy(fleet, router)
    fleet.processes.terminate(router)
    wait_until(lambda: not is_ready(fleet, router), "/ready to fail")
    traffic.open_roots = [root for root in fleet.topology.roots if root != router]
    assert exit_statuses(fleet, [router]) == {0}
    assert [line["in_flight"] for line in log_of(fleet, router) if line["event"] == "draining"][-1] > 0
    traffic.finish()
    assert not traffic.failures()


def test_on_sighup_routers_read_their_file_again_and_drop_nothing(fleet, traffic):
    def rewrite_unseen(old, new):
        """With the file's size and time unchanged, only the signal can reveal it."""
        path = fleet.fleet_file("east")
        facts = path.stat()
        path.write_text(path.read_text().replace(old, new))
        os.utime(path, ns=(facts.st_atime_ns, facts.st_mtime_ns))
        for name in ROOT, LEAF:
            os.kill(fleet.processes.pid(name), signal.SIGHUP)

    def policy():
        return status(fleet, ROOT).endpoints[fleet.model].policy

    def complaints(router):
        return [line["cause"] for line in log_of(fleet, router) if line["event"] == "fleet file not reloaded"]

    wait_until_busy(fleet, ROOT)
    try:
        rewrite_unseen("discrete-rif", "flow-latency")
        wait_until(lambda: policy() == "flow-latency")
        rewrite_unseen("flow-latency", "no-such-rule")
        for name in ROOT, LEAF:
            wait_until(lambda n=name: any("no-such-rule" in cause for cause in complaints(n)))
        assert policy() == "flow-latency"
    finally:
        fleet.configure(SETTINGS)
    wait_until(lambda: policy() == "discrete-rif")
    assert not finish(fleet, traffic)


def test_logs_are_json_and_name_a_failed_request_but_no_prompt_or_secret(fleet):
    body = {"prompt": "hush-prompt", "max_tokens": 1000, "ignore_eos": True, "stream": True}
    headers = {"x-request-id": "doomed", "authorization": "Bearer hush-client"}
    url = f"{fleet.url(ROOT)}/v1/completions"
    with httpx.stream("POST", url, json=body, headers=headers, **PLAIN) as reply:
        cell = reply.headers["x-dlb-cell"]
        fleet.processes.kill(next(name for name in fleet.cells[cell].servers if in_flight(fleet, name)))
        assert CUT_SHORT in reply.read().decode()

    def mentions():
        lines = [line for router in routers(fleet) for line in log_of(fleet, router)]
        return [line for line in lines if line.get("request_id") == "doomed"]

    wait_until(lambda: len(mentions()) == 2, "a line from the root and one from the leaf")
    assert {(line["event"], line["outcome"], line["cell"]) for line in mentions()} == {
        ("request", "failed", cell)
    }
    for router in routers(fleet):
        assert "hush" not in fleet.processes.log(router).read_text()
        for line in log_of(fleet, router):
            assert datetime.fromisoformat(line["time"]).tzinfo and line["level"] and line["event"]


def test_on_sigterm_to_every_router_at_once_requests_are_served_until_they_stop_coming(fleet, traffic):
    wait_until_busy(fleet, ROOT)
    each(fleet.processes.terminate, routers(fleet))
    wait_until(lambda: not any(is_ready(fleet, router) for router in routers(fleet)), "/ready to fail")
    wait_for_service(traffic, fleet.topology.roots)
    traffic.finish()
    assert exit_statuses(fleet, routers(fleet)) == {0}
    assert not traffic.failures()
