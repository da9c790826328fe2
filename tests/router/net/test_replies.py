"""Replies are understood by their events, through `dlb route` and through both tiers."""

import asyncio
import gzip
import json
import zlib

import openai
import pytest

from tests.support.backend import DONE, event, failing, hanging, token
from tests.support.replies import RECORDINGS, named, response
from tests.support.rig import chat
from tests.support.waiting import eventually

COMMENT = b": keep-alive\n\n"
CHAT = RECORDINGS["chat"]
OPENINGS = {"a comment": CHAT._replace(opening=COMMENT), **RECORDINGS}
EVENTS = {"content-type": "text/event-stream", "transfer-encoding": "chunked"}
LONG = chat("word " * 800, stream=True)


@pytest.fixture(params=[1, 2], ids=["route", "both tiers"])
async def fleet(rig, request):
    """Starts routers before so many servers. `rig.root` then faces the client, and `rig.leaf` the servers."""

    async def start(servers=1, **settings):
        return await rig.before(servers, request.param, **settings)

    return start


def script(servers, behaviour):
    for server in servers:
        server.script = behaviour


def attempts(servers):
    return sum(len(server.requests) for server in servers)


async def everywhere(rig, name, **labels):
    """A metric's value, on which all the routers must agree."""
    (value,) = {await rig.metric(f"dlb_{name}", router, **labels) for router in {rig.root, rig.leaf}}
    return value


async def opened(rig, exchange, opening):
    """Sends a stream's opening, and returns once the leaf has read it."""
    exchange.begin()
    await exchange.send(opening)
    await eventually(
        lambda: any(d._reply and d._reply.received > len(opening) for d in rig.leaf.front.drivers)
    )


@pytest.mark.parametrize("opening", OPENINGS)
async def test_a_request_waits_until_its_first_token_whatever_comes_before(rig, fleet, opening):
    (server,), recording = await fleet(), OPENINGS[opening]
    is_open, token_due, end_due = asyncio.Event(), asyncio.Event(), asyncio.Event()

    async def slow(exchange):
        await opened(rig, exchange, recording.opening)
        is_open.set()
        await token_due.wait()
        await exchange.send(*recording.tokens)
        await end_due.wait()
        await exchange.send(recording.closing, b"")

    server.script = slow
    asking = asyncio.create_task(rig.ask(LONG, recording.path))
    await is_open.wait()
    await asyncio.sleep(0.2)
    assert await rig.metric("dlb_server_waiting_tokens", rig.leaf) > 1_000
    assert await everywhere(rig, "time_to_first_token_seconds_count") == 0
    token_due.set()
    await eventually(lambda: rig.metric("dlb_time_to_first_token_seconds_count"))
    assert await rig.metric("dlb_time_to_first_token_seconds_sum") > 0.2
    assert await rig.metric("dlb_server_waiting_tokens", rig.leaf) == 0
    end_due.set()
    assert (await asking).data == recording.opening + b"".join(recording.tokens) + recording.closing
    await rig.settled()
    if opening != "messages":  # Its opening says that all but one token was cached.
        await eventually(lambda: rig.leaf.tier.status().servers[server.url].costs.samples == 2)


@pytest.mark.parametrize("opening", OPENINGS)
async def test_a_server_that_dies_after_its_opening_costs_the_client_nothing(rig, fleet, opening):
    servers, recording = await fleet(2), OPENINGS[opening]

    async def dying_first(exchange):
        if attempts(servers) % 2:
            await opened(rig, exchange, recording.opening)
            exchange.cut()
        else:
            await exchange.stream(recording.whole)

    script(servers, dying_first)
    for _ in range(4):
        reply = await rig.ask(chat(stream=True), recording.path)
        assert reply.data.removeprefix(COMMENT * (opening == "a comment")) == recording.whole
    await rig.settled()
    assert await everywhere(rig, "requests_total", outcome="ok") == 4


async def test_keep_alive_comments_reach_a_client_that_waits(rig, fleet):
    (server,), taken = await fleet(), asyncio.Queue()

    async def queueing(exchange):
        exchange.begin()
        await exchange.send(CHAT.opening)
        for _ in range(2):
            await exchange.send(COMMENT)
            await taken.get()
        await exchange.send(*CHAT.tokens, DONE, b"")

    server.script = queueing
    async with rig.post(chat(stream=True)) as reply:
        assert (reply.content_type, reply.headers["x-dlb-cell"]) == ("text/event-stream", "home")
        for _ in range(2):
            assert await reply.content.readexactly(len(COMMENT)) == COMMENT
            taken.put_nowait(None)
        assert await reply.read() == CHAT.opening + b"".join(CHAT.tokens) + DONE


async def closing(exchange):
    exchange.writer.write(b"HTTP/1.1")  # A reused connection that closes in silence is tried again at once.
    exchange.cut()


@pytest.mark.parametrize(
    ("second", "message", "outcome"),
    [
        (failing(400), "scripted", "rejected"),
        (failing(500), "scripted", "failed"),
        (closing, "closed its", "failed"),
    ],
)
async def test_after_a_comment_has_gone_out_a_last_failure_is_an_error_event(
    rig, fleet, second, message, outcome
):
    servers = await fleet(2)

    async def comment_and_die(exchange):
        await opened(rig, exchange, COMMENT)
        exchange.cut()

    script(servers, lambda exchange: (comment_and_die if attempts(servers) == 1 else second)(exchange))
    async with openai.AsyncOpenAI(base_url=rig.url() + "/v1", api_key="none", max_retries=0) as client:
        with pytest.raises(openai.APIError, match=message):
            async for _ in await client.chat.completions.create(**chat(stream=True)):
                pass
    await rig.settled()
    assert (attempts(servers), await everywhere(rig, "requests_total", outcome=outcome)) == (2, 1)


async def test_after_a_comment_has_gone_out_another_cell_can_still_serve_within_four_attempts(rig):
    home = await rig.add_cell("home", 3, roots=1)
    away = await rig.add_cell("away", 3)
    await rig.start(policy="local")

    async def comment_and_die(exchange):
        exchange.begin()
        await exchange.send(COMMENT)
        exchange.cut()

    script(home, comment_and_die)
    assert (await rig.ask(chat(stream=True))).data == 2 * COMMENT + token("a") + token("b", "stop") + DONE
    script(away, comment_and_die)
    assert b"server_failed" in (await rig.ask(chat(stream=True))).data
    assert attempts(home + away) == 3 + 4
    await rig.settled()
    assert await rig.metric("dlb_retries_total") == 2  # Those of which the root knows.


async def split_stream(exchange, stored):
    created = named(
        "response.created", response=response("in_progress", id=stored, instructions="x" * 20_000)
    )
    exchange.begin()
    for part in created[:9_000], created[9_000:], RECORDINGS["responses"].tokens[0], b"":
        await exchange.send(part)
        await asyncio.sleep(0.005)


async def large_whole(exchange, stored):
    exchange.reply({"output": "x" * 300_000, "id": stored})


async def larger_in_chunks_and_gzip(exchange, stored):
    body = gzip.compress(json.dumps({"output": [*range(300_000)], "id": stored}).encode(), 1)
    exchange.head(200, EVENTS | {"content-type": "application/json", "content-encoding": "gzip"})
    await exchange.send(body[:1_000], body[1_000:], b"")


@pytest.mark.parametrize("answer", [split_stream, large_whole, larger_in_chunks_and_gzip])
async def test_a_responses_id_is_kept_however_large_it_is_and_however_it_is_cut(rig, fleet, answer):
    servers, holders = await fleet(3), {}

    async def storing(server, exchange):
        if exchange.method == "GET":
            exchange.reply({}, 200 if holders[exchange.target.rpartition("/")[2]] is server else 404)
        else:
            holders[stored := f"resp_{len(holders)}"] = server
            await answer(exchange, stored)

    for server in servers:
        server.script = lambda exchange, server=server: storing(server, exchange)
    for number in range(8):
        assert (await rig.ask(path="/v1/responses")).status == 200
        assert (await rig.get(f"/v1/responses/resp_{number}")).status == 200


async def test_a_background_response_is_no_sample_and_its_opening_goes_out_at_once(rig, fleet):
    (server,), created = await fleet(), named("response.created", response=response("queued"))

    async def queueing(exchange):
        if b'"stream"' not in exchange.body:
            return exchange.reply(response("queued"))
        exchange.begin()
        await exchange.send(created)
        return await hanging(exchange)

    server.script = queueing
    assert (await rig.ask(chat(background=True), "/v1/responses")).status == 200
    async with rig.post(chat(background=True, stream=True), "/v1/responses") as reply:
        assert await reply.content.readexactly(len(created)) == created
    await rig.settled()
    estimator = rig.leaf.tier.core.members.pools["m"].stats.estimator
    assert estimator.samples == 0
    await rig.ask(chat(background=False), "/v1/responses")
    await eventually(lambda: estimator.samples == 1)


def gzipped(*events):
    async def stream(exchange):
        packer = zlib.compressobj(wbits=31)
        exchange.head(200, EVENTS | {"content-encoding": "gzip"})
        await exchange.send(
            *(packer.compress(e) + packer.flush(zlib.Z_SYNC_FLUSH) for e in events), packer.flush(), b""
        )

    return stream


async def not_really_gzip(exchange):
    exchange.head(200, EVENTS | {"content-encoding": "gzip"})
    await exchange.send(CHAT.whole, b"")


@pytest.mark.parametrize("fault", [gzipped(event({"error": {"code": 500}}), DONE), not_really_gzip])
async def test_a_gzipped_stream_is_read_as_a_plain_one_is(rig, fleet, fault):
    bad, good = await fleet(2)
    bad.script, good.script = fault, gzipped(CHAT.opening, *CHAT.tokens, CHAT.usage_closing)
    while not bad.requests:
        reply = await rig.ask(chat(stream=True), headers={"accept-encoding": "zstd, br, GZIP;q=0.5"})
        assert reply.data == CHAT.whole and "content-encoding" not in reply.headers
    await rig.settled()
    assert rig.leaf.tier.status().servers[bad.url].error_rate > 0
    assert await everywhere(rig, "prompt_tokens_total") == 33 * len(good.requests)
    await rig.ask(headers={"accept-encoding": "br, gzip;q=0"})
    asked_for = [request.headers["accept-encoding"] for request in good.requests]
    assert (asked_for[0], asked_for[-1]) == ("gzip", "identity")


@pytest.mark.parametrize(
    ("kind", "tried", "outcome"), [("invalid_request_error", 1, "rejected"), ("new", 2, "failed")]
)
async def test_an_error_event_with_no_integer_code_is_classed_by_its_type(rig, fleet, kind, tried, outcome):
    servers, error = await fleet(2), event({"error": {"message": "no", "type": kind, "code": None}})
    script(servers, lambda exchange: exchange.stream(error, DONE))
    assert (await rig.ask(chat(stream=True))).data == error + DONE
    await rig.settled()
    assert (attempts(servers), await everywhere(rig, "requests_total", outcome=outcome)) == (tried, 1)


async def test_streams_with_no_usage_are_counted_by_estimate_apart_from_those_with_it(rig, fleet):
    (server,) = await fleet()
    for closing_events in CHAT.closing, CHAT.closing, CHAT.usage_closing:
        server.script = lambda exchange, end=closing_events: exchange.stream(CHAT.opening, *CHAT.tokens, end)
        await rig.ask(LONG)
    await rig.settled()
    counted = [await everywhere(rig, f"{kind}_tokens_total") for kind in ("prompt", "cached", "output")]
    assert counted == [33, 32, 3]
    assert await everywhere(rig, "estimated_prompt_tokens_total") == pytest.approx(2 * 1_000, rel=0.01)
    assert await everywhere(rig, "estimated_output_tokens_total") == 2 * 3


@pytest.mark.parametrize("size", [2_000, 5_000_000])
async def test_a_leafs_413_reaches_the_client_after_one_try(rig, fleet, size):
    (server,) = await fleet()
    intake = rig.leaf.front.intake
    intake.limits = type(intake.limits)(body_bytes=1_024)
    reply = await rig.ask(data=json.dumps(chat("x" * size)))
    assert (reply.status, json.loads(reply.data)["error"]["code"]) == (413, "body_too_large")
    assert await rig.metric("dlb_refusals_total", rig.leaf, code="body_too_large") == 1
    assert not server.requests
    assert (await rig.ask()).status == 200 and await rig.metric("dlb_error_rate") == 0


async def test_a_refusal_on_anthropics_route_has_anthropics_envelope(rig, fleet):
    (server,) = await fleet()
    reply = await rig.ask(chat(model="other"), "/v1/messages", headers={"x-request-id": "r-1"})
    body = json.loads(reply.data)
    assert (reply.status, reply.headers["request-id"], body["type"], body["request_id"]) == (
        404,
        "r-1",
        "error",
        "r-1",
    )
    assert (body["error"]["type"], body["error"]["code"]) == ("not_found_error", "model_not_found")
    server.script = closing
    reply = await rig.ask(path="/v1/messages")
    assert (reply.status, json.loads(reply.data)["error"]["type"]) == (502, "api_error")
    assert reply.headers.getall("request-id") == [reply.headers["x-request-id"]]
    assert "type" not in json.loads((await rig.ask(chat(model="other"))).data)


@pytest.mark.parametrize("tokens", [0, 1])
async def test_a_client_that_leaves_is_in_the_first_token_histogram_or_else_is_counted(rig, fleet, tokens):
    (server,), sent = await fleet(), asyncio.Event()

    async def stalling(exchange):
        await opened(rig, exchange, CHAT.opening + tokens * CHAT.tokens[0])
        sent.set()
        await hanging(exchange)

    server.script = stalling
    asking = asyncio.create_task(rig.ask(chat(stream=True)))
    await eventually(lambda: sent.is_set() and rig.is_relaying() == tokens)
    asking.cancel()
    await rig.settled()
    assert await everywhere(rig, "time_to_first_token_seconds_count") == tokens
    assert await everywhere(rig, "left_before_first_token_total") == 1 - tokens


async def test_an_empty_line_is_no_keep_alive_so_a_later_failure_keeps_its_status(rig, fleet):
    servers = await fleet(2)

    async def empty_line_and_die(exchange):
        await opened(rig, exchange, b"\n")
        exchange.cut()

    script(servers, lambda e: (empty_line_and_die if attempts(servers) == 1 else failing(400))(e))
    assert (await rig.ask(chat(stream=True))).status == 400


async def test_gzip_that_is_damaged_after_the_first_token_ends_the_stream(rig, fleet):
    (server,), packer = await fleet(), zlib.compressobj(wbits=31)

    async def decaying(exchange):
        exchange.head(200, EVENTS | {"content-encoding": "gzip"})
        await exchange.send(packer.compress(CHAT.tokens[0]) + packer.flush(zlib.Z_SYNC_FLUSH))
        await eventually(rig.is_relaying)
        await exchange.send(20 * b"\xff")
        await hanging(exchange)

    server.script = decaying
    reply = await rig.ask(chat(stream=True))
    assert reply.data.startswith(CHAT.tokens[0]) and b"stream_broken" in reply.data


async def test_a_leaf_that_stops_after_a_comment_has_gone_out_leaves_the_request_to_another(rig):
    (server,) = await rig.add_cell("home", 1, roots=1, leaves=2)
    await rig.start()

    async def queueing_once(exchange):
        if len(server.requests) > 1:
            return await exchange.stream(CHAT.whole)
        exchange.begin()
        await exchange.send(COMMENT)
        return await hanging(exchange)

    server.script = queueing_once
    async with rig.post(chat(stream=True)) as reply:
        assert await reply.content.readexactly(len(COMMENT)) == COMMENT
        (driver,) = (driver for leaf in rig.leaves["home"] for driver in leaf.front.drivers)
        driver.interrupt()
        assert await reply.read() == CHAT.whole
