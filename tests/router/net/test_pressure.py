"""A router's own trouble is no server's fault. Times and sizes are in `benchmarks/pressure.py`."""

import asyncio
import errno
import json
import socket
import time
from contextlib import ExitStack

import pytest

from router.config.address import Address
from router.net.control.reload import FileWatch
from router.net.pressure import in_slices, patient_timeout
from router.net.upstream import Upstream
from tests.support.rig import chat
from tests.support.waiting import eventually


async def test_a_time_out_leaves_out_the_time_for_which_the_loop_stood_still():
    async with patient_timeout(1):
        time.sleep(1.2)
        await asyncio.sleep(0.01)
    with pytest.raises(TimeoutError):
        async with patient_timeout(0.25):
            await asyncio.Event().wait()


async def test_a_stall_is_reported_and_costs_no_server_its_place_or_its_cache(rig, tiers, caplog):
    (server,) = await rig.before(1, tiers, tuning={"silence_s": 1, "give_up_s": 1})
    await rig.ask(body := chat("a long prompt " * 200))
    server.thawed.clear()
    await eventually(
        lambda: rig.leaf.tier.core.members.servers[server.url].liveness.silent_s(time.monotonic()) > 0
    )
    asyncio.get_running_loop().call_later(3.6, server.thawed.set)
    time.sleep(3.5)
    assert (await rig.ask(body)).headers["x-dlb-affinity"] == "stayed"
    assert await rig.metric("dlb_loop_lag_seconds") > 3
    assert not {"server unusable", "leaf unusable"} & {record.msg for record in caplog.records}


async def test_a_lack_of_descriptors_is_the_routers_own_fault(rig, tiers, monkeypatch):
    (server,), failures = await rig.before(1, tiers), []
    await rig.ask(body := chat("a long prompt " * 200))

    async def exhausted(*_, **__):
        failures.append(None)
        raise OSError(errno.EMFILE, "Too many open files")

    with monkeypatch.context() as patch:
        for upstream in (*rig.root.tier.upstreams.values(), *rig.leaf.tier.upstreams.values()):
            while upstream.idle:
                upstream.idle.popitem()[0].transport.close()
        patch.setattr(Upstream, "_try_to_connect", exhausted)
        reply = await rig.ask()
        assert (reply.status, json.loads(reply.data)["error"]["code"]) == (503, "router_exhausted")
        await eventually(lambda: len(failures) > 5)
        assert (rig.server_status(server).health, rig.server_status(server).error_rate) == ("ready", 0)
    assert (await rig.ask(body)).headers["x-dlb-affinity"] == "stayed"


async def test_all_the_connections_that_wait_are_accepted_in_a_few_turns_of_the_loop(rig):
    await rig.before(1, 1)
    address, (listener,) = Address.parse(rig.url()), rig.root._listeners
    with ExitStack() as stack:
        for _ in range(200):
            stack.enter_context(socket.create_connection((address.host, address.port)))
        for _ in range(20):
            await asyncio.sleep(0)
        assert len(listener._server.connections) >= 200


async def test_long_work_lets_the_loop_turn():
    turns = []
    asyncio.get_running_loop().call_soon(turns.append, None)
    assert (await in_slices(time.sleep(0.01) or len(turns) for _ in range(3)))[-1] == 1


async def test_the_series_of_adapters_go_when_they_do(rig, tiers):
    (server,) = await rig.before(1, tiers)

    async def are_gone():
        return not any([b"adapter" in (await rig.get("/metrics", via)).data for via in (rig.root, rig.leaf)])

    for wave in range(2):
        server.cards += [{"id": f"adapter-{wave}-{n}", "parent": "m"} for n in range(25)]
        await asyncio.gather(*(rig.ask(chat(model=card["id"], stream=True)) for card in server.cards))
        assert await rig.metric("dlb_time_to_first_token_seconds_count") == 26 + wave
        assert (await rig.get("/metrics")).data.count(b"# TYPE dlb_requests_total") == 1
        del server.cards[1:]
        await rig.ask(chat(model="unknown"))  # It has the models listed again.
        await eventually(are_gone)
    assert await rig.metric("dlb_requests_total") == 2


def test_a_file_that_never_settles_is_still_taken(tmp_path):
    watch, taken = FileWatch(path := tmp_path / "file"), []
    for size in range(1, 7):
        path.write_text("x" * size)
        taken.append(watch.changed())
    assert taken == [False, False, True] * 2


async def test_a_reload_that_widens_residency_is_a_warning(rig, caplog):
    await rig.add_cell("home", roots=1, routes_to=["home"])
    await rig.add_cell("away")
    await rig.start()
    del rig.file["cells"]["home"]["routes_to"]
    rig.write()
    await rig.root.reload()
    record = next(record for record in caplog.records if record.msg == "residency widened")
    assert (record.levelname, record.fields) == ("WARNING", {"origin": "home", "may_now_use": ["away"]})


async def test_an_idle_router_goes_on_serving_for_its_drain_delay_while_ready_fails(rig, tiers, monkeypatch):
    monkeypatch.setattr("router.net.service._IDLE_BEFORE_EXIT_S", 0)
    await rig.before(1, tiers, limits={"drain_delay_s": 600})
    draining = asyncio.create_task(rig.root.drain())
    await eventually(lambda: rig.root.tier.draining)
    assert ((await rig.get("/ready")).status, (await rig.ask()).status, draining.done()) == (503, 200, False)
    draining.cancel()
