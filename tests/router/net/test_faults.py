"""Servers, leaves and cells that fail. The same with real processes and signals is under tests/e2e."""

import asyncio
import errno
import json
import math
import socket
from time import monotonic

import aiohttp
import msgspec
import pytest

from router.config.address import Address
from router.core import messages
from router.core.request import Request
from router.net import upstream
from router.net.control import discovery
from router.net.service import Role
from tests.support.backend import DONE, Backend, event, failing, hanging, token
from tests.support.balancer import balancer
from tests.support.rig import chat, local_address
from tests.support.waiting import eventually

QUICK = {"silence_s": 1, "give_up_s": 2}
PATIENT = {"silence_s": 600, "give_up_s": 600}


def held_stream(release):
    async def script(exchange):
        exchange.begin()
        await exchange.send(token("a"))
        await release.wait()
        await exchange.send(DONE, b"")

    return script


def served_by(rig, server, **options):
    """A condition that sends a request, which must succeed, and holds if `server` took it."""

    async def condition():
        reply = await rig.ask(**options)
        assert reply.status == 200
        return json.loads(reply.data)["port"] == server.port

    return condition


def health_of(rig, server):
    return rig.leaf.tier.status().servers[server.url].health


async def cut(exchange):
    exchange.cut()


async def headers_only(exchange):
    exchange.begin()
    exchange.cut()


async def half_a_reply(exchange):
    exchange.head(200, {"content-length": 100})
    exchange.writer.write(b"{")
    exchange.cut()


async def garbage(exchange):
    exchange.writer.write(b"SSH-2.0\r\n")


async def error_as_first_chunk(exchange):
    await exchange.stream(event({"error": {"message": "shutting down", "code": 500}}), DONE)


@pytest.mark.parametrize(
    "fault", [failing(503), failing(429), cut, headers_only, half_a_reply, garbage, error_as_first_chunk]
)
async def test_a_failure_before_the_first_byte_is_retried_on_another_server(rig, fault):
    bad, good = await rig.simple(2)
    bad.script = fault
    while not bad.requests:
        assert await served_by(rig, good)()
    await rig.settled()
    assert rig.leaf.tier.status().servers[bad.url].error_rate > 0
    assert await rig.metric("dlb_retries_total") == 1


async def test_a_server_that_answers_500_is_avoided_until_it_recovers(rig):
    bad, *_ = await rig.simple(3)
    bad.script = failing()

    async def avoided():
        assert not await served_by(rig, bad)()
        return rig.leaf.tier.status().servers[bad.url].aversion > 0.95

    await eventually(avoided)
    before = len(bad.requests)
    assert {reply.status for reply in await asyncio.gather(*(rig.ask() for _ in range(200)))} == {200}
    assert len(bad.requests) - before < 20
    bad.script = bad.answer
    await eventually(served_by(rig, bad))


async def test_a_cell_that_answers_500_costs_no_client_an_error(rig):
    broken = await rig.add_cell("home", 3, roots=1)
    await rig.add_cell("away")
    await rig.start(policy="local")
    for server in broken:
        server.script = failing()

    async def avoided():
        reply = await rig.ask()
        assert (reply.status, reply.headers["x-dlb-cell"]) == (200, "away")
        return await rig.metric("dlb_aversion", cell="home") > 0.9

    await eventually(avoided)


async def test_a_request_that_fails_everywhere_gets_four_attempts_and_blames_no_server(rig):
    servers = [*await rig.add_cell("home", 3, roots=1), *await rig.add_cell("away", 3)]
    await rig.start()
    for server in servers:
        server.script = lambda exchange, s=server: (failing() if b"poison" in exchange.body else s.answer)(
            exchange
        )
    for count in range(1, 7):
        reply = await rig.ask(chat("poison"))
        assert (reply.status, json.loads(reply.data)["error"]["message"]) == (500, "scripted")
        assert sum(len(server.requests) for server in servers) == 4 * count
    for leaves in rig.leaves.values():
        assert {server.error_rate for server in leaves[0].tier.status().servers.values()} == {0}
    assert [(await rig.ask()).status for _ in range(20)] == [200] * 20


async def test_the_retry_budget_stops_an_overload_from_multiplying(rig):
    servers = await rig.simple(4)
    for server in servers:
        server.script = failing(503)
    await asyncio.gather(*(rig.ask() for _ in range(500)))
    assert 500 < sum(len(server.requests) for server in servers) < 3 * 500


async def test_a_frozen_server_gets_nothing_new_and_what_waits_there_is_sent_again(rig):
    servers = await rig.simple(2, tuning=QUICK)
    session = {"headers": {"x-session-id": "s"}, "body": chat("the same prompt " * 100)}
    port = json.loads((await rig.ask(**session)).data)["port"]
    frozen, other = sorted(servers, key=lambda server: server.port != port)
    frozen.thawed.clear()
    waiting = asyncio.create_task(served_by(rig, other, **session)())
    await eventually(lambda: health_of(rig, frozen) == "silent")
    for _ in range(5):
        assert await served_by(rig, other, **session)()
    assert await waiting
    assert len(frozen.requests) == 2
    frozen.thawed.set()
    await eventually(served_by(rig, frozen))
    await rig.settled()


async def test_a_cell_whose_only_server_freezes_hands_its_requests_back(rig):
    (frozen,) = await rig.add_cell("home", roots=1)
    (other,) = await rig.add_cell("away")
    await rig.start(policy="local", tuning=QUICK)
    frozen.thawed.clear()
    assert await served_by(rig, other)()
    assert len(frozen.requests) == 1


async def test_with_nowhere_else_to_go_a_request_waits_for_a_silent_server(rig):
    (only,) = await rig.simple(tuning={"silence_s": 1, "give_up_s": 1})
    only.thawed.clear()
    await eventually(lambda: rig.root.tier.status().endpoints["m"].cells["home"].health == "no servers")
    asking = asyncio.create_task(served_by(rig, only)())
    await eventually(
        lambda: (
            only.requests
            and rig.leaf.tier.core.members.servers[only.url].liveness.silent_s(monotonic()) > 2.5
        )
    )
    only.thawed.set()
    assert await asking


async def test_a_server_that_stops_loses_no_request_and_is_used_again_when_it_returns(rig):
    gone, other = await rig.simple(2)
    await gone.stop()
    for _ in range(10):
        assert await served_by(rig, other)()
    await gone.start()
    await eventually(served_by(rig, gone))


async def test_a_server_whose_health_check_fails_gets_nothing(rig):
    sick, other = await rig.simple(2)
    sick.pages["/health"] = failing(503)
    await eventually(lambda: health_of(rig, sick) == "down")
    for _ in range(10):
        assert await served_by(rig, other)()


async def test_a_slow_metrics_page_is_asked_for_once_and_delays_nothing(rig):
    server, scrapes = await rig.backend(), []

    async def metrics(exchange):
        scrapes.append(exchange)
        await hanging(exchange)

    server.pages["/metrics"] = metrics
    await rig.simple([server])

    async def asked_again():
        assert (await rig.ask()).status == 200
        assert sum(not scrape.closed.is_set() for scrape in scrapes) <= 1
        return len(scrapes) > 1

    await eventually(asked_again)


async def test_with_every_permitted_cell_down_the_answer_is_503_and_residency_holds(rig):
    (home,) = await rig.add_cell("home", roots=1, routes_to=["home"])
    (abroad,) = await rig.add_cell("abroad", roots=1)
    await rig.start()
    forged = messages.to_header(Request(model="m", origin="abroad", cell="abroad")).decode()
    home.script = failing()
    assert (await rig.ask(headers={"x-dlb-handoff": forged, "x-dlb-cell": "abroad"})).status == 500
    await rig.stop(rig.leaves["home"][0])
    reply = await rig.ask()
    assert (reply.status, json.loads(reply.data)["error"]["code"]) == (503, "no_server")
    assert not abroad.requests


async def test_a_leaf_refuses_an_origin_that_may_not_route_to_it(rig):
    await rig.add_cell("home", roots=1, routes_to=["home"])
    (abroad,) = await rig.add_cell("abroad")
    await rig.start()
    for origin, cell in [("home", "abroad"), ("nowhere", "abroad"), ("abroad", "home")]:
        handoff = messages.to_header(Request(model="m", origin=origin, cell=cell)).decode()
        assert (await rig.ask(via=rig.leaves["abroad"][0], headers={"x-dlb-handoff": handoff})).status == 403
    assert not abroad.requests


async def test_an_address_that_leads_to_the_wrong_cell_gets_no_request(rig, caplog):
    await rig.add_cell("home", roots=1, routes_to=["home"])
    await rig.add_cell("abroad")
    await rig.start()
    await rig.stop(rig.leaves["home"][0])
    impostor = await rig.launch(Role.LEAF, "abroad", rig.file["cells"]["home"]["leaves"][0])
    await eventually(lambda: any("belongs to" in str(getattr(r, "fields", "")) for r in caplog.records))
    assert (await rig.ask()).status == 503
    assert await rig.metric("dlb_refusals_total", impostor) == 0


async def test_leaves_behind_one_gateway_report_the_whole_cell_and_cover_for_each_other(rig):
    await rig.add_cell("home", 0, roots=1, leaves=0)
    (server,) = await rig.add_cell("away", leaves=3)
    async with balancer(rig.file["cells"]["away"]["leaves"]) as gateway:
        rig.file["cells"]["away"]["gateway"] = gateway
        await rig.start()
        assert list(rig.root.tier.status().cells["away"].leaves) == [gateway]
        server.thawed.clear()
        asking = [asyncio.create_task(rig.ask()) for _ in range(9)]
        await eventually(lambda: rig.root.tier.status().endpoints["m"].cells["away"].pool.rif == 9)
        assert all(leaf.tier.status().in_flight for leaf in rig.leaves["away"])

        await rig.stop(rig.leaves["away"][0])
        server.thawed.set()
        assert [reply.status for reply in await asyncio.gather(*asking)] == [200] * 9
        await rig.stop(rig.leaves["away"][1])
        assert [(await rig.ask()).status for _ in range(10)] == [200] * 10
        await rig.settled()


async def test_a_draining_leaf_finishes_its_stream_and_gets_nothing_new(rig):
    (server,) = await rig.add_cell("home", roots=1, leaves=2)
    await rig.start()
    server.script = held_stream(release := asyncio.Event())
    async with rig.post() as stream:
        server.script = server.answer
        leaving = max(rig.leaves["home"], key=lambda leaf: leaf.tier.core.in_flight)
        draining = asyncio.create_task(leaving.drain())
        await eventually(lambda: "draining" in rig.root.tier.status().cells["home"].leaves.values())
        assert (await rig.get("/ready", leaving)).status == 503
        assert [(await rig.ask()).status for _ in range(6)] == [200] * 6
        assert await rig.metric("dlb_requests_total", leaving) == 0 and not draining.done()
        release.set()
        assert await stream.read() == token("a") + DONE
    await draining


async def test_when_every_router_drains_new_requests_are_still_served(rig):
    await rig.simple()
    drains = [asyncio.create_task(router.drain()) for router in (rig.root, rig.leaf)]
    await eventually(lambda: rig.root.tier.status().cells["home"].health == "draining")
    reply = await rig.ask()
    assert (reply.status, reply.headers["Connection"]) == (200, "close")
    await asyncio.gather(*drains)


async def test_a_stream_that_outlasts_the_drain_ends_with_an_error_event(rig):
    (server,) = await rig.simple(limits={"drain_timeout_s": 0.1})
    server.script = held_stream(asyncio.Event())
    async with rig.post() as stream:
        await rig.root.drain()
        await rig.stop(rig.root)
        assert b"stream_broken" in await stream.read()


async def test_a_reload_moves_traffic_and_lets_a_removed_servers_stream_finish(rig):
    (old,) = await rig.simple(tuning=PATIENT)
    new = await rig.backend()
    old.script = held_stream(release := asyncio.Event())
    async with rig.post() as stream:
        old.script = old.answer
        rig.file["cells"]["home"]["servers"] = [new.url]
        rig.write()
        await eventually(served_by(rig, new))
        before = len(old.requests)
        for _ in range(5):
            await rig.leaf.reload()
            await rig.root.reload()
            assert await served_by(rig, new)()
        assert (len(old.requests), rig.leaf.tier.status().servers[old.url].in_flight) == (before, 1)
        release.set()
        assert await stream.read() == token("a") + DONE
    await rig.settled()
    await eventually(lambda: list(rig.leaf.tier.status().servers) == [new.url])


async def test_a_swapped_symlink_is_followed_and_a_drained_cell_gets_nothing(rig, tmp_path):
    await rig.add_cell("home", roots=1)
    (away,) = await rig.add_cell("away")
    for version in ("first", "second"):
        (tmp_path / version).mkdir()
    (tmp_path / "..data").symlink_to("first")
    rig.path.symlink_to("..data/fleet.yaml")
    await rig.start(policy="local")
    rig.file["cells"]["home"]["drain"] = True
    (tmp_path / "second/fleet.yaml").write_text(json.dumps(rig.file))
    (tmp_path / "..new").symlink_to("second")
    (tmp_path / "..new").replace(tmp_path / "..data")
    await eventually(served_by(rig, away))
    await away.stop()
    assert (await rig.ask()).status == 503


async def test_a_broken_file_leaves_the_old_configuration_and_the_log_says_why(rig, caplog):
    await rig.simple()
    rig.path.write_text("version: 1\ncells: {home: {leafs: []}}\n")
    await eventually(lambda: any("leafs" in str(getattr(record, "fields", "")) for record in caplog.records))
    assert (await rig.ask()).status == 200


async def test_a_dns_name_stands_for_its_records_and_outlasts_a_resolver_failure(rig, monkeypatch):
    first, second = Backend(), Backend()
    second.port, records, lookups = first.port, ["127.0.0.1"], []

    def getaddrinfo(host, *args, **kwargs):
        lookups.append(host)
        if not records:
            raise discovery.socket.gaierror(discovery.socket.EAI_AGAIN, "Temporary failure")
        return [(discovery.socket.AF_INET, 0, 0, "", (ip, 0)) for ip in records]

    monkeypatch.setattr(discovery.socket, "getaddrinfo", getaddrinfo)
    await rig.add_cell("home", [await first.start()], roots=1, routes_to=["home"])
    rig.file["cells"]["home"]["servers"] = [f"dns://servers.test:{first.port}"]
    rig.file["cells"]["other"] = {
        "roots": [],
        "leaves": [],
        "gateway": "127.0.0.1:1",
        "servers": ["dns://theirs.test:1"],
    }
    await second.start("127.0.0.2")
    try:
        await rig.start()
        records[:] = ["127.0.0.1", "127.0.0.2"]

        async def second_is_used():
            assert (await rig.ask()).status == 200
            return second.requests

        await eventually(second_is_used)
        records.clear()
        failures = len(lookups) + 2
        await eventually(lambda: len(lookups) >= failures)
        assert await rig.metric("dlb_server_up", rig.leaf) == 2
        assert set(lookups) == {"servers.test"}
    finally:
        await asyncio.gather(first.stop(), second.stop())


async def test_bad_peer_messages_neither_stop_a_router_nor_poison_it(rig):
    (server,) = await rig.simple()
    gossip = {"type": "LeafGossip", "cell": "home", "sender": "z", "sequence": 1, "beat_s": 0.0}
    nan = float("nan")
    bad = [
        gossip | {"beat_s": nan},
        gossip | {"counts": {server.url: [-5, 0]}},
        gossip | {"samples": [["m", 1.0, nan]]},
        gossip | {"v": 2, "counts": {server.url: [5, 0]}},
        gossip | {"cell": "other", "counts": {server.url: [5, 0]}},
        {"type": "FromTheFuture"},
    ]
    async with rig.http.ws_connect(rig.url(rig.leaf) + "/dlb/peers") as socket:
        await socket.send_str("text")
        for data in [b"", b"\xc1\xff", *map(msgspec.msgpack.encode, bad)]:
            await socket.send_bytes(data)
        await socket.send_bytes(
            msgspec.msgpack.encode(gossip | {"new_field": 1, "counts": {server.url: [2, 0]}})
        )
        await eventually(lambda: rig.leaf.tier.status().pools["m"].rif)
        assert (rig.leaf.tier.status().pools["m"].rif, rig.leaf.tier.status().pools["m"].samples) == (2, 0)
        assert (await rig.ask()).status == 200
    await rig.settled()


async def test_a_caller_that_has_already_hung_up_is_no_error(rig, caplog):
    """A router that thaws finds many of these."""
    await rig.simple()
    leaf = Address.parse(rig.url(rig.leaf))
    with socket.create_connection((leaf.host, leaf.port)) as caller:  # This blocks the leaf's loop too.
        caller.sendall(
            b"GET /dlb/probes HTTP/1.1\r\nhost: leaf\r\nconnection: upgrade\r\nupgrade: websocket\r\n"
            b"sec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        )
    assert [(await rig.ask()).status for _ in range(3)] == [200] * 3
    assert not [record for record in caplog.records if record.exc_info]


async def test_a_drain_closes_no_connection_that_the_client_was_told_it_could_keep(rig):
    (server,) = await rig.simple()
    server.script = held_stream(release := asyncio.Event())
    root, body = Address.parse(rig.url()), json.dumps(chat()).encode()
    request = b"POST /v1/completions HTTP/1.1\r\nhost: root\r\ncontent-length: %d\r\n\r\n%b" % (
        len(body),
        body,
    )
    reader, writer = await asyncio.open_connection(root.host, root.port)
    writer.write(request)
    assert b"close" not in await reader.readuntil(b"\r\n\r\n")
    draining = asyncio.create_task(rig.root.drain())
    release.set()
    await reader.readuntil(b"0\r\n\r\n")
    writer.write(request)
    last = await reader.read()
    writer.close()
    assert b"Connection: close" in last and DONE in last
    await draining


async def test_a_request_that_outlasts_the_drain_gets_a_503_and_is_not_sent_again(rig, monkeypatch):
    monkeypatch.setattr(upstream, "_STALE_WITHIN_S", math.inf)  # However slow the machine is.
    (server,) = await rig.simple()
    await rig.ask()
    server.script = hanging
    asking = asyncio.create_task(rig.ask())
    await eventually(lambda: len(server.requests) == 2)
    await rig.stop(rig.root)
    assert ((await asking).status, len(server.requests)) == (503, 2)


@pytest.mark.parametrize("tier", ["server", "leaf"])
async def test_what_waits_on_a_host_that_has_vanished_is_sent_again(rig, monkeypatch, tier):
    """Such a host resets no connection. New ones fail at once, on the word of a router on the way."""
    (lost,) = await rig.add_cell("home", roots=1)
    (other,) = await rig.add_cell("away")
    await rig.start(policy="local", tuning=QUICK)
    lost.script = hanging
    asking = asyncio.create_task(served_by(rig, other)())
    await eventually(lambda: lost.requests)
    connect, error = aiohttp.TCPConnector.connect, OSError(errno.EHOSTUNREACH, "No route to host")

    async def no_route_to_leaf(connector, request, *args, **options):
        if str(request.url.origin()) == rig.url(rig.leaf):
            raise error
        return await connect(connector, request, *args, **options)

    async def no_route_to_server(*_, **__):
        raise upstream.Unreachable from error

    if tier == "server":
        monkeypatch.setattr(rig.leaf.tier.upstreams[lost.url], "send", no_route_to_server)
    else:
        monkeypatch.setattr(aiohttp.TCPConnector, "connect", no_route_to_leaf)
        monkeypatch.setattr(rig.leaf.tier.core, "report", lambda *_: None)  # Its answers mean nothing now.
    await eventually(asking.done, "the request to be sent again")
    assert await asking


async def test_when_every_address_is_replaced_the_old_ones_serve_until_a_new_one_answers(rig):
    (old,) = await rig.simple(tuning=PATIENT)
    new, cell = await rig.backend(), rig.file["cells"]["home"]
    new.thawed.clear()
    cell |= {"servers": [new.url], "leaves": [local_address()]}
    rig.write()
    await rig.leaf.reload()
    await rig.root.reload()
    assert await served_by(rig, old)()
    new.thawed.set()
    await eventually(served_by(rig, new))
    await eventually(lambda: list(rig.leaf.tier.status().servers) == [new.url])
    leaf = await rig.launch(Role.LEAF, "home", cell["leaves"][0])
    await eventually(lambda: list(rig.root.tier.status().cells["home"].leaves) == [rig.url(leaf)])
