"""`dlb route --workers 2`. The tests share one router, since a worker takes a second to start."""

import asyncio
import json
import os
import signal
from hashlib import sha256

import aiohttp
import pytest
import pytest_asyncio

from router.net.service import Role
from tests.support.backend import DONE, token
from tests.support.rig import CHAT, Rig, chat, local_address
from tests.support.waiting import eventually
from tests.support.workers import Team

pytestmark = pytest.mark.asyncio(loop_scope="module")

RESPONSES = "/v1/responses"
QUOTA = 10_000
TENANTS = {
    name: {"key_sha256": [sha256(name.encode()).hexdigest()], **settings}
    for name, settings in {
        "chat": {},
        "counted": {},
        "bursty": {"tokens_per_minute": QUOTA},
        "spent": {"tokens_per_minute": QUOTA},
    }.items()
}


def key(name="chat", **headers):
    return {"headers": {"x-api-key": name, **headers}}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def shared(tmp_path_factory):
    rig = Rig(tmp_path_factory.mktemp("workers"))
    await rig.add_cell("home", 2, leaves=0)
    rig.file["tenants"] = TENANTS
    rig.write()
    rig.team = await Team(rig, Role.BOTH, "home", local_address()).start()
    yield rig
    await rig.team.close()
    await rig.close()


@pytest_asyncio.fixture(loop_scope="module")
async def team(shared):
    team, servers = shared.team, shared.servers["home"]
    team.release = asyncio.Event()

    async def script(exchange):
        if b'"stream": true' in exchange.body:
            exchange.begin()
            await exchange.send(token("a"))
            await team.release.wait()
            await exchange.send(token("b", "stop"), DONE, b"")
        else:
            usage = {"prompt_tokens": len(exchange.body) // 4, "completion_tokens": 10}
            exchange.reply({"id": f"resp_{os.urandom(8).hex()}", "usage": usage})

    for server in servers:
        server.script = script
    await team.whole()
    yield team
    team.release.set()
    await team.hang_up()


async def reload(rig, caplog, event="reloaded", **settings):
    """Writes the file with these settings, and waits for the router's verdict."""
    caplog.set_level("INFO", "dlb")
    caplog.clear()
    before, rig.file = rig.file, rig.file | settings
    rig.write()
    rig.file = before
    await eventually(lambda: event in caplog.messages)


async def stream(caller):
    return await caller.http.post(CHAT, json=chat(stream=True), **key())


async def test_counters_and_histograms_add_up_exactly_whichever_worker_is_asked(team):
    callers = await team.callers()
    timed = await team.metric("dlb_request_duration_seconds_count")
    for total, caller in enumerate([*callers * 5, callers[0]], start=1):
        await caller.ask(**key("counted"))
        assert await team.metric("dlb_requests_total", tenant="counted") == total
    assert await team.metric("dlb_output_tokens_total", tenant="counted") == 11 * 10
    assert await team.metric("dlb_request_duration_seconds_bucket", le="+Inf") == timed + 11
    series = [(sample.name, *sample.labels.items()) for sample in await team.samples()]
    assert len(series) == len(set(series))


async def test_connections_are_spread_evenly_and_the_cells_gauges_are_not_multiplied(team):
    callers = [team.caller() for _ in range(6)]
    for caller in callers:
        await caller.call("GET", "/health")
    streams = await asyncio.gather(*map(stream, callers))

    async def has_counted_them():
        return (await team.status())["pools"]["m"]["rif"] == 6

    await eventually(has_counted_them)
    status = await team.status()
    assert [worker["in_flight"] for worker in status["workers"]] == [3, 3]
    assert status["in_flight"] == sum(server["in_flight"] for server in status["servers"].values()) == 6
    gauges = {"in_flight": 6, "rif": 6, "server_rif": 6, "servers": 2, "server_up": 2, "workers": 2}
    assert {name: await team.metric(f"dlb_{name}") for name in gauges} == gauges
    team.release.set()
    assert all([DONE in await reply.read() for reply in streams])


async def test_a_conversation_and_a_stored_response_are_known_at_the_other_worker(team):
    first, second = await team.callers()
    assert (await second.call("GET", f"{RESPONSES}/resp_unknown", **key())).status == 404
    for _ in range(10):
        made = json.loads((await first.ask(path=RESPONSES, **key())).data)["id"]
        found = await second.call("GET", f"{RESPONSES}/{made}", **key())
        assert found.status == 200

    async def stays():
        await first.ask(talk := chat(f"{os.urandom(8)} a long conversation " * 100), **key())
        await second.json("/dlb/status")  # Gossip takes a moment.
        return (await second.ask(talk, **key())).headers["x-dlb-affinity"] == "stayed"

    await eventually(stays)


async def test_a_quota_is_not_doubled_by_a_burst_that_is_quicker_than_gossip(team):
    callers = [team.caller() for _ in range(30)]
    for caller in callers:
        await caller.call("GET", "/health")
    replies = await asyncio.gather(
        *(caller.ask(chat("word " * 790, max_tokens=10), **key("bursty")) for caller in callers)
    )
    statuses = [reply.status for reply in replies]
    assert set(statuses) == {200, 429} and statuses.count(200) == pytest.approx(QUOTA / 1000, abs=1)


async def test_either_worker_explains_a_request_of_the_other(team):
    callers = await team.callers()
    for number, caller in enumerate(callers):
        await caller.ask(**key(**{"x-request-id": f"asked-of-{number}"}))
    for caller in callers:
        for request_id in "asked-of-0", "asked-of-1":
            assert (await caller.json(f"/dlb/explain?id={request_id}"))["outcome"] == "ok"
        assert (await caller.call("GET", "/dlb/explain?id=nothing")).status == 404
    slowest = [[each["id"] for each in (await one.json("/dlb/slowest"))["by_latency"]] for one in callers]
    assert slowest[0] == slowest[1] != []


async def test_a_changed_file_reaches_every_worker_and_its_limits_hold_for_the_address(shared, team, caplog):
    await reload(shared, caplog, tenants={}, limits={"requests_in_flight": 4})
    assert [(await caller.ask(**key())).status for caller in await team.callers()] == [401, 401]
    await reload(shared, caplog, limits={"requests_in_flight": 4})
    callers = [caller for _ in range(3) for caller in await team.callers()]
    replies = [await stream(caller) for caller in callers]
    assert [reply.status for reply in replies] == [200] * 4 + [503] * 2
    await reload(shared, caplog)


async def test_the_series_of_a_model_go_when_it_does(shared, team):
    for server in shared.servers["home"]:
        server.cards.append({"id": "adapter", "parent": "m"})
    callers = await team.callers()
    for caller in callers:
        await caller.ask(chat(model="adapter"), **key())
    assert await team.metric("dlb_requests_total", model="adapter") == 2
    for server in shared.servers["home"]:
        del server.cards[1:]

    async def are_gone():
        await callers[0].ask(chat(model="unknown"), **key())  # It has the models listed again.
        return b"adapter" not in (await team.get("/metrics")).data

    await eventually(are_gone)


async def test_killing_a_worker_loses_only_its_own_requests(shared, team, caplog):
    victim, survivor = await team.callers()
    stored = json.loads((await victim.ask(path=RESPONSES, **key())).data)["id"]
    while (await victim.ask(chat("word " * 790), **key("spent"))).status == 200:
        pass
    lost, kept = await stream(victim), await stream(survivor)
    await reload(shared, caplog, "fleet file not reloaded", policy="nonsense")
    assert caplog.messages.count("fleet file not reloaded") == 1
    before = [each for each in await team.samples() if each.name.endswith(("_total", "_bucket", "_sum"))]

    os.kill(victim.pid, signal.SIGSTOP)  # So that some connections wait for it when it dies.
    waiting = [asyncio.create_task(team.caller().ask(**key())) for _ in range(6)]
    await eventually(lambda: sum(task.done() for task in waiting) >= 3)
    os.kill(victim.pid, signal.SIGKILL)
    assert [reply.status for reply in await asyncio.gather(*waiting)] == [200] * 6
    assert (await team.get("/ready")).status == 200
    team.release.set()
    assert DONE in await kept.read()
    with pytest.raises(aiohttp.ClientPayloadError):
        await lost.read()

    heir, _ = await team.callers()
    assert (await heir.call("GET", f"{RESPONSES}/{stored}", **key())).status == 200
    assert (await heir.ask(chat("word " * 6000), **key("spent"))).status == 429
    after = {(each.name, *each.labels.items()): each.value for each in await team.samples()}
    assert all(after[each.name, *each.labels.items()] >= each.value for each in before)
    status = await team.status()
    assert [worker["restarts"] for worker in status["workers"]] == [1, 0]
    assert (status["replicas"], status["pools"]["m"]["rif"], after["dlb_worker_restarts_total",]) == (2, 0, 1)


async def test_a_new_worker_keeps_conversations_on_the_side_that_earlier_weights_gave(shared, team, caplog):
    async def sides_at(caller):
        talks = (chat(f"conversation {number}", model="alias") for number in range(60))
        return [(await caller.ask(talk, **key())).headers["x-dlb-model"] for talk in talks]

    for server in shared.servers["home"]:
        server.cards += [{"id": side, "parent": "m"} for side in "abc"]
    await reload(shared, caplog, endpoints={"alias": {"split": {"a": 40, "b": 1, "c": 59}}})
    victim, survivor = await team.callers()
    before = await sides_at(survivor)
    await reload(shared, caplog, endpoints={"alias": {"split": {"a": 41, "b": 58, "c": 1}}})
    os.kill(victim.pid, signal.SIGKILL)
    await eventually(lambda: "worker ended" in caplog.messages)
    heir, _ = await team.callers()
    moves = set(zip(before, await sides_at(heir), strict=True))
    assert ("c", "b") in moves and {now for then, now in moves if then == "a"} == {"a"}
    assert await team.metric("dlb_alias_requests_total") == 120


async def test_a_frozen_worker_is_passed_over_and_then_replaced_by_one_that_still_needs_keys(
    shared, team, caplog, monkeypatch
):
    await reload(shared, caplog, tenants={})
    _, frozen = await team.callers()
    os.kill(frozen.pid, signal.SIGSTOP)
    assert {reply.status for reply in await asyncio.gather(*(team.get("/ready") for _ in range(4)))} == {200}
    assert (await team.status())["workers"][1]["state"] == "silent"
    with monkeypatch.context() as patch:
        patch.setattr("router.net.workers.supervisor._HUNG_S", 2)
        await eventually(lambda: "worker hung" in caplog.messages)
    _, heir = await team.callers()
    assert heir.pid != frozen.pid and (await heir.ask()).status == 401
    await reload(shared, caplog)


async def test_a_worker_that_is_told_to_stop_drains_and_one_that_keeps_dying_is_tried_ever_less_often(
    team, caplog, monkeypatch
):
    def ends():
        return [record.fields for record in caplog.records if record.msg == "worker ended"]

    leaving, _ = await team.callers()
    reply = await stream(leaving)
    monkeypatch.setattr("sys.executable", "false")
    monkeypatch.setattr("router.net.workers.supervisor._YOUNG_S", 0.5)
    os.kill(leaving.pid, signal.SIGTERM)

    async def is_draining():
        status = await team.status()
        return (status["draining"], status["workers"][0]["state"]) == (False, "draining")

    await eventually(is_draining)
    team.release.set()
    assert DONE in await reply.read()
    await eventually(lambda: len(ends()) >= 3)
    assert [(end["cause"], end["replaced_in_s"]) for end in ends()[:3]] == [
        ("exit status 0", 0),
        ("exit status 1", 0.25),
        ("exit status 1", 0.5),
    ]
    assert [(await team.caller().ask(**key())).status for _ in range(2)] == [200, 200]
