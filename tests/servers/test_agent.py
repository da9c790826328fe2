"""The agent around stand-in ASGI applications. The contract suite runs it inside real vLLM."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest

from servers import agent
from servers.agent import Agent, Entry, KeyGuard, Ledger
from servers.settings import Settings
from servers.vllm import environment


@pytest.fixture(autouse=True)
def no_keys(monkeypatch):
    for name in ("DLB_SERVER_API_KEY", "VLLM_API_KEY"):
        monkeypatch.delenv(name, raising=False)


def answering(status=200, body=b"hello"):
    headers = [(b"content-type", b"text/event-stream")] * body.startswith(b"data:")

    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    return app


async def call(middleware, path="/v1/completions", headers=None, root_path="", config=None, **vllm_arguments):
    async def vllm(scope, receive, send):
        state = SimpleNamespace(args=SimpleNamespace(**vllm_arguments), vllm_config=config)
        scope["app"] = SimpleNamespace(state=state)
        await middleware(scope, receive, send)

    transport = httpx.ASGITransport(vllm, root_path=root_path)
    async with httpx.AsyncClient(transport=transport, base_url="http://server") as client:
        return await client.request("GET" if "probe" in path else "POST", path, headers=headers)


def probe(ledger, query=""):
    return json.loads(ledger.probe(query))


def keys_in(reply):
    return [entry["keys"] for entry in reply["served"]]


def bearer(key):
    return {"authorization": f"Bearer {key}"}


def test_a_caller_pages_through_a_bounded_ring():
    ledger, total = Ledger(), agent.MAX_SERVED_KEPT + 100
    for number in range(total):
        ledger.record(str(number))
    seen, reply = [], probe(ledger)
    while reply["served"]:
        assert len(reply["served"]) <= 512
        seen += keys_in(reply)
        reply = probe(ledger, f"boot={ledger.boot}&cursor={reply['cursor']}")
    assert (seen, reply["cursor"]) == ([str(number) for number in range(100, total)], total)


@pytest.mark.parametrize("query", ["cursor=1", "boot=old&cursor=1", "boot={}", "boot={}&cursor=-1", "%ff&&="])
def test_a_cursor_that_is_not_ours_starts_from_the_oldest(query):
    ledger = Ledger()
    ledger.record("a")
    ledger.record("b")
    assert keys_in(probe(ledger, query.format(ledger.boot))) == ["a", "b"]


@pytest.mark.parametrize(
    ("headers", "tokens"),
    [
        ({"x-dlb-tokens": "0", "content-length": "400"}, 0),
        ({"x-dlb-tokens": "-5", "content-length": "400"}, 100),
        ({"x-dlb-tokens": "9" * 5000}, 0),
        ({"x-dlb-tokens": "9" * 15}, agent.MAX_TOKENS),
        ({"content-length": "50000000"}, agent.MAX_GUESSED_TOKENS),
    ],
)
def test_waiting_tokens_are_the_leafs_estimate_or_a_capped_guess(headers, tokens):
    ledger = Ledger()
    entry = ledger.open(headers.get)
    assert (ledger.rif, ledger.waiting_tokens) == (1, tokens)
    entry.close()
    entry.close()
    assert (ledger.rif, ledger.waiting_tokens) == (0, 0)


@pytest.mark.parametrize(
    ("app", "keys", "kept"),
    [
        (answering(), b"k" * 2048, True),
        (answering(), b"k" * 2049, False),
        (answering(), b"\xff", False),
        (answering(503), b"k", False),
        (answering(200, b'data: {"error": {}}\n\n'), b"k", False),
    ],
)
async def test_only_well_formed_keys_of_successes_are_kept(app, keys, kept):
    middleware = Agent(app)
    await call(middleware, headers={b"x-dlb-keys": keys})
    assert keys_in(probe(middleware.ledger)) == ([keys.decode()] if kept else [])


@pytest.mark.parametrize("fault", [RuntimeError, asyncio.CancelledError])
async def test_a_request_that_dies_is_released_and_its_error_passed_on(fault):
    async def app(scope, receive, send):
        assert (middleware.ledger.rif, middleware.ledger.waiting_tokens) == (1, 7)
        raise fault

    middleware = Agent(app)
    with pytest.raises(fault):
        await call(middleware, "/api/v1/completions", {"x-dlb-tokens": "7"}, root_path="/api")
    assert (middleware.ledger.rif, middleware.ledger.waiting_tokens) == (0, 0)


@pytest.mark.parametrize("part", [(Ledger, "open"), (Ledger, "record"), (Entry, "answer"), (Entry, "close")])
async def test_a_fault_in_the_agent_is_logged_once_and_fails_no_request(part, monkeypatch, caplog):
    monkeypatch.setattr(*part, lambda *args, **kwargs: 1 / 0)
    middleware = Agent(answering())
    for _ in range(2):
        response = await call(middleware, headers={"x-dlb-keys": "k"})
        assert (response.status_code, response.text) == (200, "hello")
    assert [record.exc_info[0] for record in caplog.records if record.exc_info] == [ZeroDivisionError]


@pytest.mark.parametrize(("count", "whole"), [(None, True), (1, True), (2, False)])
async def test_one_of_several_api_processes_says_that_it_sees_only_a_part(count, whole):
    response = await call(Agent(answering()), "/dlb/probe", api_server_count=count)
    assert response.json()["whole"] is whole


@pytest.mark.parametrize(("engines", "expected"), [(1, 256), (2, None), (None, None)])
async def test_it_gives_the_size_of_the_batch_only_of_a_vllm_with_one_engine(engines, expected):
    config = engines and SimpleNamespace(
        parallel_config=SimpleNamespace(data_parallel_size=engines),
        scheduler_config=SimpleNamespace(max_num_seqs=256),
    )
    response = await call(Agent(answering()), "/dlb/probe", config=config)
    assert response.json()["max_num_seqs"] == expected


@pytest.mark.parametrize("source", ["VLLM_API_KEY", "DLB_SERVER_API_KEY", "--api-key"])
async def test_a_probe_needs_the_servers_key_wherever_it_was_set(source, monkeypatch):
    arguments = {"api_key": ["other", "secret"]} if source == "--api-key" else {}
    if not arguments:
        monkeypatch.setenv(source, "secret")
    middleware = Agent(answering())
    for headers, status in [(None, 401), (bearer("secre"), 401), (bearer("secret"), 200)]:
        assert (await call(middleware, "/dlb/probe", headers, **arguments)).status_code == status


async def test_the_guard_exchanges_any_of_our_keys_for_the_one_that_vllm_knows(monkeypatch):
    async def echo(scope, receive, send):
        await answering(body=dict(scope["headers"])[b"authorization"])(scope, receive, send)

    monkeypatch.setenv("DLB_SERVER_API_KEY", "new,old")
    monkeypatch.setenv("VLLM_API_KEY", "new")
    assert (await call(KeyGuard(echo), headers=bearer("old"))).text == "Bearer new"
    assert (await call(KeyGuard(echo), headers=bearer("older"))).status_code == 401


async def test_sigterm_is_noticed_and_still_reaches_the_servers_own_handler():
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()
    interrupt = signal.getsignal(signal.SIGINT)
    middleware = Agent(lambda *_: asyncio.sleep(0))
    loop.add_signal_handler(signal.SIGTERM, stopping.set)
    try:
        await middleware({"type": "lifespan"}, None, None)
        assert not middleware.ledger.draining
        signal.raise_signal(signal.SIGTERM)
        await stopping.wait()
        assert middleware.ledger.draining
    finally:
        loop.remove_signal_handler(signal.SIGTERM)
        signal.signal(signal.SIGINT, interrupt)


def test_it_loads_with_only_the_standard_library_and_shadows_nothing(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    env = environment(Settings(), Path("vllm"), on_cpu=True)
    script = "import dlb_agent; print(dlb_agent.Agent(None).ledger.rif)"
    assert subprocess.check_output([sys.executable, "-S", "-c", script], env=env, cwd=tmp_path) == b"0\n"
    assert set(os.listdir(env["PYTHONPATH"])) - {"__pycache__"} == {"dlb_agent.py"}  # noqa: PTH208
