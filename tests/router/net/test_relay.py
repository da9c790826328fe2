"""What a client sends and what a server answers, through both tiers."""

import asyncio
import base64
import gzip
import itertools
import json
import random
import resource

import aiohttp
import openai
import pytest

from tests.support.backend import DONE, event, hanging, token
from tests.support.rig import CHAT, chat
from tests.support.waiting import eventually


async def raw(rig, request):
    """Sends exactly these bytes, and returns all that comes back before the connection closes."""
    host, port = rig.url().removeprefix("http://").split(":")
    reader, writer = await asyncio.open_connection(host, port)
    writer.write(request)
    try:
        return await reader.read()
    finally:
        writer.close()


async def test_the_server_gets_the_same_bytes_and_query_for_any_body_that_an_engine_accepts(rig):
    (server,) = await rig.simple()
    bodies = [
        b'{ "zzz" : [1,{}], "messages":[{"content":"hi","role":"user"}],\n"model":"m" }',
        b'{"model":"m","messages":[],"tools":[{"type":"function","function":{"name":"f"}}]}',
        b'{"model":"m","messages":"not a list","stream":"yes","prompt":{"a":1},"cache_salt":7}',
        b'{"model":"m","messages":[1,null,{"content":[1,{"text":5}]}],"input":[{}, 3],"system":[]}',
        b'{"model":"m","temperature":NaN,"top_p":1e999,"prompt":"half a pair \\ud83d"}',
        b'\xef\xbb\xbf{"model":"other","model":"m","prompt":[[1,2],[3]]}',
        '{"model":"m","prompt":"wide"}'.encode("utf-16"),
        b'{"model":null,"prompt":""}',
    ]
    for body in bodies:
        reply = await rig.ask(path=CHAT + "?api-version=1&a=%2F+b", data=body)
        assert reply.status == 200, body
        assert (server.requests[-1].body, server.requests[-1].target) == (body, CHAT + "?api-version=1&a=/+b")


async def test_a_query_is_not_decoded_on_its_way(rig):
    (server,) = await rig.simple()
    target = CHAT + "?a=%2F%41+b&c=%zz"
    await raw(rig, b"POST %b HTTP/1.0\r\nContent-Length: 2\r\n\r\n{}" % target.encode())
    assert server.requests[0].target == target


async def test_a_body_may_be_chunked_compressed_or_announced(rig):
    (server,) = await rig.simple()
    body = json.dumps(chat("words " * 50_000)).encode()

    async def pieces():
        for start in range(0, len(body), 7001):
            yield body[start : start + 7001]

    for options in (
        {"data": pieces()},
        {"data": gzip.compress(body), "headers": {"Content-Encoding": "gzip"}},
        {"data": body, "compress": "deflate"},
        {"data": body, "expect100": True},
    ):
        assert (await rig.ask(**options)).status == 200
        assert server.requests[-1].body == body
        assert not {"content-encoding", "transfer-encoding", "expect"} & server.requests[-1].headers.keys()


@pytest.mark.parametrize(
    "head",
    [
        b"HTTP/1.0\r\nConnection: keep-alive",
        b"HTTP/1.1\r\nHost: x\r\nConnection: close, Upgrade\r\nUpgrade: h2c\r\nHTTP2-Settings: AA",
    ],
    ids=["http-1.0", "h2c-offer"],
)
async def test_old_and_hopeful_clients_get_their_stream(rig, head):
    (server,) = await rig.simple()

    async def script(exchange):
        exchange.begin()
        await exchange.send(token("a"))
        await eventually(lambda: rig.is_relaying())
        await exchange.send(DONE, b"")

    server.script = script
    body = json.dumps(chat(stream=True)).encode()
    reply = await raw(
        rig, b"POST %b %b\r\nContent-Length: %d\r\n\r\n%b" % (CHAT.encode(), head, len(body), body)
    )
    assert server.requests[0].body == body
    assert token("a") in reply and DONE in reply
    assert (b"chunked" in reply) == (b"1.1" in head)


async def test_hop_by_hop_headers_are_dropped_and_the_rest_kept_in_both_directions(rig):
    (server,) = await rig.simple()

    async def script(exchange):
        exchange.reply(
            {}, headers={"x-kept": "é", "connection": "x-gone", "x-gone": "1", "x-dlb-cell": "forged"}
        )

    server.script = script
    kept = {
        "traceparent": "00-ab-cd-01",
        "authorization": "Bearer mine",
        "x-custom": "é",
        "x-request-id": "r-1",
    }
    dropped = {"Connection": "X-Private", "X-Private": "1", "TE": "trailers", "Proxy-Authorization": "p"}
    reply = await rig.ask(headers=kept | dropped | {"X-DLB-Anything": "1"})

    seen = server.requests[0].headers
    assert kept.items() <= seen.items()
    assert (
        not {"connection", "x-private", "te", "proxy-authorization", "x-dlb-anything", "x-dlb-handoff"}
        & seen.keys()
    )
    assert seen["host"] == f"127.0.0.1:{server.port}"
    assert (reply.headers["x-kept"], reply.headers.getall("x-request-id")) == ("é", ["r-1"])
    assert reply.headers.getall("x-dlb-cell") == ["home"]
    assert "x-gone" not in reply.headers and "x-dlb-attempts" not in reply.headers


async def test_a_large_image_passes_and_is_not_counted_as_text(rig):
    (server,) = await rig.simple()
    url = "data:image/png;base64," + base64.b64encode(random.Random(0).randbytes(7_500_000)).decode()
    body = json.dumps(chat([{"type": "image_url", "image_url": {"url": url}}])).encode()
    assert (await rig.ask(data=aiohttp.BytesPayload(body))).status == 200
    assert server.requests[0].body == body
    assert int(server.requests[0].headers["x-dlb-tokens"]) < 1000


async def test_a_body_past_the_limit_is_refused_before_it_is_sent(rig):
    await rig.simple()
    head = b"POST %b HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n"
    host, port = rig.url().removeprefix("http://").split(":")
    reader, writer = await asyncio.open_connection(host, port)
    writer.write(head % (CHAT.encode(), 64 * 2**20 + 1))
    reply = await reader.readuntil(b"}}")
    writer.close()
    assert reply.startswith(b"HTTP/1.1 413")
    assert json.loads(reply.partition(b"\r\n\r\n")[2])["error"]["code"] == "body_too_large"


async def test_a_body_that_is_no_json_object_gets_a_400(rig):
    (server,) = await rig.simple()
    for body in (b"{", b"[]", b"null", b"", b'"m"', b"\xff\xfe\xfd", b'{"a":' + b"[" * 100_000):
        reply = await rig.ask(data=body)
        assert (reply.status, reply.content_type) == (400, "application/json"), body[:9]
        assert json.loads(reply.data)["error"].keys() == {"message", "type", "code"}
        assert reply.headers["x-request-id"]
    assert not server.requests


async def test_an_unknown_model_gets_a_404_that_names_the_models(rig):
    await rig.simple([await rig.backend(["m"]), await rig.backend(["n"])])
    for body in (chat(model="zzz"), {"prompt": "which?"}):
        reply = await rig.ask(body)
        assert reply.status == 404
        assert "Available: m, n." in json.loads(reply.data)["error"]["message"]


async def test_a_known_model_with_no_live_server_gets_a_503(rig):
    gone, _ = await rig.simple([await rig.backend(["m"]), await rig.backend(["n"])])
    await gone.stop()
    reply = await rig.ask()
    assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
    assert b"127.0.0.1" not in reply.data
    assert (await rig.ask(chat(model="n"))).status == 200


async def test_each_chunk_reaches_the_client_before_the_server_sends_the_next(rig):
    (server,) = await rig.simple()
    taken = asyncio.Queue()

    async def script(exchange):
        exchange.begin()
        for text in "abc":
            await exchange.send(token(text))
            await taken.get()
        await exchange.send(DONE, b"")

    server.script = script
    async with rig.post(chat(stream=True)) as reply:
        assert reply.headers.getall("X-Accel-Buffering") == ["no"]
        for text in "abc":
            assert await reply.content.readexactly(len(token(text))) == token(text)
            taken.put_nowait(None)
        assert await reply.read() == DONE


async def test_chunks_split_anywhere_give_the_same_bytes_and_the_same_accounting(rig):
    (server,) = await rig.simple()
    usage = event(
        {"choices": [], "usage": {"prompt_tokens": 33, "prompt_tokens_details": {"cached_tokens": 32}}}
    )
    stream = token("é" * 40) + b": comment\r\n\r\n" + token("b", "stop") + usage + DONE + b"no line break"
    rng = random.Random(0)

    async def script(exchange):
        exchange.begin()
        cuts = sorted({0, len(stream), *rng.sample(range(len(stream)), rng.choice([0, 3, 30, 300]))})
        for start, end in itertools.pairwise(cuts):
            await exchange.send(stream[start:end])
            await asyncio.sleep(0)
        await exchange.send(b"")

    server.script = script
    for _ in range(20):
        assert (await rig.ask(chat(stream=True))).data == stream
    await rig.settled()
    for router in (rig.root, rig.leaf):
        assert await rig.metric("dlb_requests_total", router, outcome="ok") == 20
        assert await rig.metric("dlb_prompt_tokens_total", router) == 20 * 33
        assert await rig.metric("dlb_cached_tokens_total", router) == 20 * 32


async def test_six_hundred_streams_are_open_at_once(rig):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8192), most))
    (server,) = await rig.simple()
    everyone = asyncio.Barrier(600)

    async def script(exchange):
        exchange.begin()
        await exchange.send(token("a"))
        await everyone.wait()
        await exchange.send(DONE, b"")

    server.script = script
    replies = await asyncio.gather(*(rig.ask(chat(stream=True)) for _ in range(600)))
    assert {reply.data for reply in replies} == {token("a") + DONE}
    await rig.settled()


async def test_a_slow_reply_outlasts_every_time_out_that_the_router_has(rig):
    server, other = await rig.simple(2, tuning={"give_up_s": 2}, limits={"receive_timeout_s": 1})
    checks = []

    async def health(exchange):
        checks.append(exchange)
        exchange.reply(b"")

    async def script(exchange):
        await eventually(lambda: len(checks) > 7)  # Past the time allowed to connect, too.
        exchange.reply({"late": True})

    server.pages["/health"] = health
    server.script = other.script = script
    assert json.loads((await rig.ask()).data) == {"late": True}
    assert len(server.requests) + len(other.requests) == 1


async def test_a_client_that_does_not_read_stops_the_server_from_writing(rig):
    (server,) = await rig.simple()
    chunk, total, written = token("x" * 60_000), 2000, []

    async def script(exchange):
        exchange.begin()
        for _ in range(total):
            await exchange.send(chunk)
            written.append(len(chunk))
        await exchange.send(b"")

    async def stalled():
        before = len(written)
        await asyncio.sleep(0.3)
        return len(written) == before > 0

    server.script = script
    async with rig.post(chat(stream=True)) as reply:
        await eventually(stalled)
        assert len(written) < total / 2  # What there is sits in the kernel's buffers.
        for router in (rig.root, rig.leaf):
            (driver,) = router.front.drivers
            assert driver._http.transport.get_write_buffer_size() < 2**20
        assert sum([len(data) async for data in reply.content.iter_any()]) == total * len(chunk)


@pytest.mark.parametrize("begun", [False, True], ids=["before", "during"])
async def test_a_client_that_leaves_closes_the_servers_connection(rig, begun):
    (server,) = await rig.simple()

    async def script(exchange):
        exchange.begin()
        await exchange.send(*[token("a")] * begun)
        await hanging(exchange)

    server.script = script
    asking = asyncio.create_task(rig.ask(chat(stream=True)))
    await eventually(lambda: server.requests and begun == rig.is_relaying())
    asking.cancel()
    await eventually(server.requests[0].closed.is_set)
    await rig.settled()
    assert await rig.metric("dlb_requests_total", rig.leaf, outcome="abandoned") == 1
    assert await rig.metric("dlb_error_rate", rig.leaf) == 0


async def test_the_engines_400_is_passed_on_and_harms_no_standing(rig):
    servers = await rig.simple(2)

    async def script(exchange):
        exchange.reply(b"too long", 400, {"content-type": "text/x-odd"})

    servers[0].script = servers[1].script = script
    for count in range(100):
        reply = await rig.ask(chat(stream=count % 2 == 0))
        assert (reply.status, reply.content_type, reply.data) == (400, "text/x-odd", b"too long")
    assert len(servers[0].requests) + len(servers[1].requests) == 100
    assert [server.error_rate for server in rig.leaf.tier.status().servers.values()] == [0, 0]
    assert await rig.metric("dlb_error_rate") == 0


@pytest.mark.parametrize(
    "rest", [b"", b'data: {"half', b'data: {"choices": []}\n'], ids=["even", "mid", "line"]
)
async def test_a_stream_that_breaks_makes_the_sdk_raise_and_is_not_retried(rig, rest):
    servers = await rig.simple(2)
    begun = asyncio.Event()

    async def script(exchange):
        exchange.begin()
        await exchange.send(token("a") + rest)
        await begun.wait()
        exchange.cut()

    servers[0].script = servers[1].script = script
    async with openai.AsyncOpenAI(base_url=rig.url() + "/v1", api_key="none", max_retries=0) as client:
        with pytest.raises(openai.APIError, match="cut short"):
            async for _ in await client.chat.completions.create(**chat(stream=True)):
                begun.set()
    await rig.settled()
    assert len(servers[0].requests) + len(servers[1].requests) == 1
    for router in (rig.root, rig.leaf):
        assert await rig.metric("dlb_requests_total", router, outcome="failed") == 1


async def test_a_stream_with_no_framing_is_whole_only_with_its_last_event(rig):
    (server,) = await rig.simple()

    async def script(exchange):
        exchange.head(200, {"content-type": "text/event-stream", "connection": "close"})
        exchange.writer.write(token("a") + (DONE if b"whole" in exchange.body else b""))
        exchange.cut()

    server.script = script
    assert (await rig.ask(chat("whole"))).data == token("a") + DONE
    assert (await rig.ask(chat("cut"))).data.count(b"stream_broken") == 1


async def test_a_long_plain_reply_that_breaks_does_not_look_whole(rig):
    (server,) = await rig.simple()

    async def script(exchange):
        exchange.head(200, {"content-type": "audio/wav", "transfer-encoding": "chunked"})
        await exchange.send(b"x" * 1000)
        await eventually(lambda: rig.is_relaying())
        exchange.cut()

    server.script = script
    with pytest.raises(aiohttp.ClientPayloadError):
        await rig.ask(path="/v1/audio/speech")
    await rig.settled()


@pytest.mark.parametrize("size", [0, 200_000, 3_000_000])
async def test_a_plain_reply_of_any_size_arrives_whole(rig, size):
    (server,) = await rig.simple()
    body = random.Random(0).randbytes(size)

    async def script(exchange):
        exchange.writer.write(b"HTTP/1.1 103 Early Hints\r\nlink: x\r\n\r\n")
        exchange.reply(body)

    server.script = script
    for _ in range(3):
        reply = await rig.ask(path="/v1/embeddings")
        assert (reply.data, reply.content_length) == (body, size)


@pytest.mark.parametrize(
    ("middle", "outcome"),
    [
        (event({"error": {"message": "lost", "code": 500}}), "failed"),
        (token("", "abort"), "failed"),
        (event({"error": {"message": "out of vocabulary", "code": 400}}), "rejected"),
        (token("error") + token('data: {"error": {"code": 500}}') + token("abort"), "ok"),
    ],
    ids=["error", "abort", "late-400", "only-words"],
)
async def test_a_failure_inside_a_stream_is_passed_on_and_counted(rig, middle, outcome):
    (server,) = await rig.simple()
    for before in ([], [token("a")]):
        server.script = lambda exchange, before=before: exchange.stream(*before, middle, DONE)
        reply = await rig.ask(chat(stream=True))
        assert (reply.status, reply.data) == (200, b"".join([*before, middle, DONE]))
    await rig.settled()
    for router in (rig.root, rig.leaf):
        assert await rig.metric("dlb_requests_total", router, outcome=outcome) == 2


async def test_a_connection_that_closes_as_it_is_reused_goes_unseen(rig):
    (server,) = await rig.simple()

    async def script(exchange):
        exchange.cut() if exchange.reused else exchange.reply({})

    server.script = script
    assert [(await rig.ask()).status for _ in range(10)] == [200] * 10
    assert any(request.reused for request in server.requests)
    assert await rig.metric("dlb_error_rate", rig.leaf) == 0


async def test_only_the_allowed_routes_are_forwarded(rig):
    (server,) = await rig.simple()
    allowed = [
        "/v1/completions",
        "/v1/embeddings",
        "/v1/responses",
        "/v1/responses/resp_1/cancel",
        "/v1/messages",
    ]
    allowed += [
        "/v1/messages/count_tokens",
        "/v1/rerank",
        "/v1/score",
        "/v1/audio/speech",
        "/tokenize",
        "/detokenize",
    ]
    for path in allowed:
        assert (await rig.ask(path=path)).status == 200
    for path in [
        "/invocations",
        "/sleep",
        "/dlb/probe",
        "/v1/audio/../../sleep",
        "/v1/audio/%2e%2e/%2E%2E/sleep",
    ]:
        reply = await raw(rig, b"POST %b HTTP/1.0\r\nContent-Length: 2\r\n\r\n{}" % path.encode())
        assert reply.startswith(b"HTTP/1.0 404"), path
    assert (await rig.get(CHAT)).status == 405
    assert [request.target for request in server.requests] == allowed


async def test_an_upload_goes_to_the_model_that_its_form_names(rig):
    _, listener = await rig.simple([await rig.backend(["m"]), await rig.backend(["whisper"])])
    form = aiohttp.FormData()
    form.add_field("file", b"\x00RIFF" * 1000, filename="a.wav")
    form.add_field("model", "whisper")
    assert (await rig.ask(path="/v1/audio/transcriptions", data=form)).status == 200
    assert b"\x00RIFF" * 1000 in listener.requests[0].body


async def test_a_redirect_leads_back_to_the_router_and_not_to_the_server(rig):
    (server,) = await rig.simple()

    async def as_vllm(exchange):
        if exchange.target.endswith("/"):
            exchange.reply(b"", 307, {"location": f"http://{exchange.headers['host']}{exchange.target[:-1]}"})
        else:
            await server.answer(exchange)

    server.script = as_vllm
    reply = await rig.ask(path="/v1/chat/completions/")
    assert [step.headers["location"] for step in reply.history] == ["/v1/chat/completions"]
    assert (reply.status, reply.headers["x-dlb-cell"]) == (200, "home")
