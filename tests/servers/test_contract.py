"""What a router may rely on, checked against every engine so that ours cannot drift from vLLM."""

import asyncio
import json
import random
import secrets
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import openai
import pytest
from prometheus_client.parser import text_string_to_metric_families

from testbed.fleet.measure import published_cache
from tests.support.servers import server_process
from tests.support.waiting import wait_until

KEYS = ("first-key-0123", "second-key-4567")
BATCH, CAPACITY, CONTEXT = 2, 3, 8192
FLAGS = (
    *("--served-model-name", "tiny", "--served-model-name", "alias", "--threads", 1),
    *("--max-num-seqs", BATCH, "--max-num-queued-reqs", CAPACITY, "--max-model-len", CONTEXT),
    *("--shutdown-timeout", 120),
)
CHAT, COMPLETIONS = "/v1/chat/completions", "/v1/completions"
HELLO = [{"role": "user", "content": "Say hi."}]
SHORT = {"max_tokens": 3, "temperature": 0, "ignore_eos": True}
ENDLESS = {"prompt": "Once upon a time", "max_tokens": CONTEXT - 50, "ignore_eos": True, "stream": True}


@pytest.fixture(
    scope="module",
    params=[
        "emulated",
        pytest.param("torch", marks=pytest.mark.torch),
        pytest.param("vllm", marks=pytest.mark.vllm),
    ],
)
def engine(request):
    return request.param


@pytest.fixture(scope="module")
def revive(engine):
    """Gives the one server that the tests share, and starts another only if a test has ended it."""
    started = []
    with ExitStack() as stack:

        def revive():
            if not started or started[-1].process.poll() is not None:
                env = {"DLB_SERVER_API_KEY": ", ".join(KEYS)}
                started.append(stack.enter_context(server_process(engine, *FLAGS, env=env)))
            return started[-1]

        yield revive


@pytest.fixture
def server(revive):
    return revive()


@pytest.fixture
def client(server):
    headers = {"authorization": f"Bearer {KEYS[0]}"}
    with httpx.Client(
        base_url=server.url, headers=headers, timeout=60, trust_env=False, verify=False
    ) as client:
        wait_until(lambda: probe(client)["rif"] == 0, "the last test's requests to end")
        yield client


def post(client, path, headers=None, **body):
    response = client.post(path, json=body, headers=headers)
    assert response.status_code == 200, response.text
    return response.json()


def text_of(client, **body):
    return post(client, COMPLETIONS, **(SHORT | body))["choices"][0]["text"]


def cached_tokens(client, path=COMPLETIONS, **body):
    return post(client, path, **body, max_tokens=1)["usage"]["prompt_tokens_details"]["cached_tokens"]


def events(response):
    return (line.removeprefix("data: ") for line in response.iter_lines() if line)


def stream(client, path, **body):
    response = client.post(path, json=body | {"stream": True})
    assert response.headers["content-type"].startswith("text/event-stream")
    *chunks, last = events(response)
    assert last == "[DONE]"
    return [json.loads(chunk) for chunk in chunks]


def probe(client, **params):
    return client.get("/dlb/probe", params=params).raise_for_status().json()


def metric(client, name):
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples if sample.name == f"vllm:{name}"]
    assert samples, f"no metric {name}"
    assert all(sample.labels["model_name"] == "tiny" for sample in samples)
    return sum(sample.value for sample in samples)


@contextmanager
def decoding(client, count=1, **body):
    """Streams that have had their first token, and go on until they are closed."""
    with ExitStack() as stack:
        opening = (client.stream("POST", COMPLETIONS, json=ENDLESS | body) for _ in range(count))
        streams = [events(stack.enter_context(request)) for request in opening]
        for chunks in streams:
            assert "choices" in next(chunks)
        yield streams


def test_models_lists_every_name_and_its_owner(client, engine):
    cards = client.get("/v1/models").json()["data"]
    assert [card["id"] for card in cards] == ["tiny", "alias"]
    assert {(card["owned_by"], card["max_model_len"]) for card in cards} == {(engine, CONTEXT)}
    assert cards[0]["root"]


def test_chat_answers_with_a_message_and_usage(client, engine):
    reply = post(client, CHAT, model="alias", messages=HELLO, **SHORT)
    (choice,), usage = reply["choices"], reply["usage"]
    assert (reply["object"], reply["model"]) == ("chat.completion", "tiny")
    assert reply["system_fingerprint"].startswith(engine)
    assert (choice["message"]["role"], choice["finish_reason"]) == ("assistant", "length")
    assert choice["message"]["content"]
    assert usage["prompt_tokens"] == post(client, "/tokenize", messages=HELLO)["count"]
    assert (usage["completion_tokens"], usage["total_tokens"]) == (3, usage["prompt_tokens"] + 3)


def test_a_chat_stream_is_the_role_then_the_same_text_then_usage(client):
    whole = post(client, CHAT, messages=HELLO, **SHORT)["choices"][0]["message"]["content"]
    first, *middle, last = stream(
        client, CHAT, messages=HELLO, **SHORT, stream_options={"include_usage": True}
    )
    assert first["object"] == "chat.completion.chunk"
    assert first["choices"][0]["delta"] == {"role": "assistant", "content": ""}
    assert "".join(chunk["choices"][0]["delta"]["content"] for chunk in middle) == whole
    assert [chunk["choices"][0]["finish_reason"] for chunk in middle] == [None] * (len(middle) - 1) + [
        "length"
    ]
    assert (last["choices"], last["usage"]["completion_tokens"]) == ([], 3)
    assert "cached_tokens" in last["usage"]["prompt_tokens_details"]


def test_a_completion_stream_is_the_same_text_with_no_usage_unless_asked(client):
    chunks = stream(client, COMPLETIONS, prompt="Once upon a time", **SHORT)
    assert "".join(chunk["choices"][0]["text"] for chunk in chunks) == text_of(
        client, prompt="Once upon a time"
    )
    assert {(chunk["object"], chunk.get("usage")) for chunk in chunks} == {("text_completion", None)}


def test_the_openai_sdk_works(server):
    with openai.OpenAI(base_url=f"{server.url}/v1", api_key=KEYS[1], max_retries=0) as sdk:
        parts = [{"role": "user", "content": [{"type": "text", "text": "Say hi."}]}]
        reply = sdk.chat.completions.create(
            model="tiny", messages=parts, max_completion_tokens=2, temperature=0
        )
        chunks = sdk.chat.completions.create(
            model="tiny", messages=HELLO, max_tokens=2, temperature=0, stream=True
        )
        assert "".join(chunk.choices[0].delta.content for chunk in chunks) == reply.choices[0].message.content
        assert reply.usage.completion_tokens == 2


def test_token_ids_stand_for_their_text(client):
    text = "Naïve cafés, 12 of them: 海 🌊"
    tokens = post(client, "/tokenize", prompt=text)["tokens"]
    assert post(client, "/detokenize", tokens=tokens)["prompt"] == text
    assert text_of(client, prompt=tokens) == text_of(client, prompt=text)


def test_a_reply_ends_by_itself_unless_told_to_ignore_that(client):
    natural = post(client, CHAT, messages=HELLO, temperature=0)
    assert natural["choices"][0]["finish_reason"] == "stop"
    longer = natural["usage"]["completion_tokens"] + 2
    forced = post(client, CHAT, messages=HELLO, temperature=0, ignore_eos=True, max_tokens=longer)
    assert (forced["usage"]["completion_tokens"], forced["choices"][0]["finish_reason"]) == (longer, "length")


def test_a_stop_string_ends_the_text_even_across_tokens(client):
    body = SHORT | {"prompt": "Once upon a time", "max_tokens": 8}
    text = text_of(client, **body)
    gap = text.index(" ", len(text) // 2)
    stop = text[gap - 1 : gap + 2]
    (choice,) = post(client, COMPLETIONS, **body, stop=["never said", stop])["choices"]
    assert (choice["text"], choice["finish_reason"]) == (text[: text.index(stop)], "stop")
    assert choice["stop_reason"] == stop
    chunks = stream(client, COMPLETIONS, **body, stop=stop)
    assert "".join(chunk["choices"][0]["text"] for chunk in chunks) == choice["text"]


def test_each_request_in_a_batch_is_sampled_its_own_way(client):
    greedy = {"prompt": "My favourite word is", "max_tokens": 6}
    seeded = [greedy | {"temperature": 1.5, "seed": seed} for seed in (1, 2)]
    alone = [text_of(client, **body) for body in (greedy, *seeded)]
    assert len(set(alone)) == 3
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda body: text_of(client, **body), (greedy, *seeded))) == alone


def test_a_shared_prefix_is_cached_in_whole_blocks_unless_salted(client):
    prefix = random.Random(1).choices(range(1000, 2000), k=70)
    salt = secrets.token_hex()
    hits, queries = metric(client, "prefix_cache_hits_total"), metric(client, "prefix_cache_queries_total")
    assert cached_tokens(client, prompt=[*prefix, 500], cache_salt=salt) == 0
    assert cached_tokens(client, prompt=[*prefix, 501], cache_salt=salt) == 64
    assert cached_tokens(client, prompt=prefix[:64], cache_salt=f"{salt}-other") == 0
    wait_until(lambda: metric(client, "prefix_cache_queries_total") == queries + 71 + 71 + 64)
    assert metric(client, "prefix_cache_hits_total") == hits + 64


def test_the_next_turn_of_a_chat_finds_the_last_reply_cached(client):
    question = [{"role": "user", "content": "Tell me a long story about the sea."}]
    salt = secrets.token_hex()
    first = post(client, CHAT, messages=question, temperature=0, max_tokens=36, cache_salt=salt)
    turns = [*question, {"role": "assistant", "content": first["choices"][0]["message"]["content"]}, *HELLO]
    assert cached_tokens(client, CHAT, messages=turns, cache_salt=salt) > first["usage"]["prompt_tokens"]


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        (CHAT, '{"model":', 400, ""),
        (CHAT, {}, 400, "messages"),
        (CHAT, {"messages": HELLO, "model": "zzz"}, 404, "`zzz` does not exist"),
        (CHAT, {"messages": HELLO, "temperature": -1}, 400, "temperature"),
        (CHAT, {"messages": HELLO, "max_tokens": 0}, 400, "max_tokens"),
        (CHAT, {"messages": HELLO, "stream_options": {"include_usage": True}}, 400, "stream"),
        (COMPLETIONS, {"prompt": ""}, 400, "empty"),
        (COMPLETIONS, {"prompt": [2**60]}, 400, "out of vocabulary"),
        (COMPLETIONS, {"prompt": "Hi", "max_tokens": CONTEXT + 1}, 400, "cannot be greater than"),
        (COMPLETIONS, {"prompt": "a b " * CONTEXT, "stream": True}, 400, "maximum context length"),
    ],
)
def test_a_bad_request_gets_an_error_object(client, path, body, status, words):
    content = body if isinstance(body, str) else json.dumps(body)
    response = client.post(path, content=content, headers={"content-type": "application/json"})
    error = response.json()["error"]
    assert (response.status_code, error["code"]) == (status, status)
    assert error.keys() == {"message", "type", "param", "code"}
    assert words in error["message"]


def test_a_limit_that_only_overruns_the_context_is_accepted(client):
    with decoding(client, prompt=[500] * 20, max_tokens=CONTEXT - 1) as (chunks,):
        assert json.loads(next(chunks))["choices"]


def test_a_large_body_with_unknown_fields_is_served(client):
    assert text_of(client, prompt="Hi", padding="x" * 10_000_000) == text_of(client, prompt="Hi")


def test_any_of_the_keys_is_accepted_and_nothing_else(client):
    for path in ("/v1/models", "/dlb/probe"):
        for key in KEYS:
            assert client.get(path, headers={"authorization": f"bearer {key}"}).status_code == 200
    for method, path in [
        ("POST", CHAT),
        ("POST", "/invocations"),
        ("GET", "/v1/models"),
        ("GET", "/dlb/probe"),
    ]:
        for wrong in ("", "Bearer", "Bearer wrong", f"Basic {KEYS[0]}"):
            response = client.request(method, path, headers={"authorization": wrong})
            assert (response.status_code, response.json()) == (401, {"error": "Unauthorized"})
    for path in ("/health", "/health_generate", "/metrics"):
        assert client.get(path, headers={"authorization": ""}).status_code == 200


def test_keys_and_probes_stay_out_of_the_log_and_the_command_line(client, server):
    command_line = Path(f"/proc/{server.process.pid}/cmdline")
    shown = server.log() + (command_line.read_text() if command_line.exists() else "")
    assert not [text for text in (*KEYS, "/dlb/probe") if text in shown]


def test_the_metrics_give_the_size_of_the_cache_and_count_preemptions(client):
    tokens, block_tokens = asyncio.run(published_cache(str(client.base_url).rstrip("/")))
    assert tokens >= 1_024 and block_tokens in (16, 32) and metric(client, "num_preemptions_total") == 0


def test_the_agent_says_how_many_requests_run_at_once(client):
    assert probe(client)["max_num_seqs"] == BATCH


def test_a_full_server_queues_then_refuses_and_a_disconnect_frees_it(client):
    headers = {"x-dlb-tokens": "123", "x-dlb-keys": "never-answered"}
    with decoding(client, BATCH), client.stream("POST", COMPLETIONS, json=ENDLESS, headers=headers) as queued:
        assert queued.status_code == 200
        wait_until(lambda: metric(client, "num_requests_waiting") == 1)
        assert metric(client, "num_requests_running") == BATCH
        assert metric(client, "kv_cache_usage_perc") > 0
        assert (probe(client)["rif"], probe(client)["waiting_tokens"]) == (CAPACITY, 123)
        refused = client.post(COMPLETIONS, json=ENDLESS)
        assert (refused.status_code, refused.json()["error"]["code"]) == (503, 503)
        assert client.get("/health").status_code == 200
        queued.close()
        wait_until(lambda: (probe(client)["rif"], probe(client)["waiting_tokens"]) == (BATCH, 0))
    wait_until(lambda: probe(client)["rif"] == 0)
    finished = metric(client, "request_success_total")
    with ThreadPoolExecutor() as pool:  # These could not run if the abandoned requests still did.
        assert all(pool.map(lambda _: text_of(client, prompt="Hi"), range(BATCH)))
    wait_until(lambda: metric(client, "request_success_total") == finished + BATCH)
    wait_until(lambda: metric(client, "num_requests_running") == metric(client, "num_requests_waiting") == 0)
    assert "never-answered" not in [entry["keys"] for entry in probe(client)["served"]]


def test_a_client_that_leaves_before_a_whole_reply_cancels_it(client):
    with pytest.raises(httpx.ReadTimeout):
        client.post(COMPLETIONS, json=ENDLESS | {"stream": False}, timeout=httpx.Timeout(30, read=0.5))
    wait_until(lambda: probe(client)["rif"] == 0)
    assert text_of(client, prompt="Hi")
    wait_until(lambda: metric(client, "num_requests_running") == 0)


def test_the_agent_counts_a_request_that_bypasses_the_routers(client):
    with decoding(client, BATCH), client.stream("POST", COMPLETIONS, json=ENDLESS) as queued:
        assert probe(client)["waiting_tokens"] == int(queued.request.headers["content-length"]) // 4


def test_the_agent_reports_the_keys_of_answered_requests_once(client):
    before = probe(client)
    assert (before["version"], before["whole"], before["draining"]) == (1, True, False)
    post(client, COMPLETIONS, {"x-dlb-keys": "whole"}, prompt="Hi", **SHORT)
    post(client, "/tokenize", {"x-dlb-keys": "not inference"}, prompt="Hi")
    for refused in ({"prompt": "Hi", "model": "zzz"}, {"prompt": [2**60], "stream": True}):
        assert "error" in client.post(COMPLETIONS, json=refused, headers={"x-dlb-keys": "refused"}).text
    headers = {"x-dlb-keys": 'a "stream"', "x-dlb-tokens": "many"}
    with client.stream("POST", COMPLETIONS, json=ENDLESS, headers=headers) as response:
        next(chunks := events(response))
        after = probe(client, boot=before["boot"], cursor=before["cursor"])
        assert next(chunks)
    assert [entry["keys"] for entry in after["served"]] == ["whole", 'a "stream"']
    assert after["uptime_s"] >= after["served"][0]["age_s"] >= after["served"][1]["age_s"] >= 0
    assert probe(client, boot=after["boot"], cursor=after["cursor"])["served"] == []
    assert probe(client, boot="another", cursor=after["cursor"])["served"][-1]["keys"] == 'a "stream"'


def test_sigterm_drains_and_exits_cleanly(client, server):
    with decoding(client), decoding(client, max_tokens=30) as (finishing,):
        server.process.terminate()
        wait_until(lambda: probe(client)["draining"], "the agent to notice")
        *_, last, done = finishing
        assert (json.loads(last)["choices"][0]["finish_reason"], done) == ("length", "[DONE]")
        assert client.get("/health").status_code == 200
        assert client.post(COMPLETIONS, json={"prompt": "Hi"}).status_code >= 500
    assert server.process.wait(200) == 0, server.log()[-2000:]
