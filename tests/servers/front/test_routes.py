"""Where our front differs from vLLM, or goes beyond the contract suite."""

import httpx
import pytest

from servers.front.routes import MAX_BODY_BYTES
from tests.support.servers import running_server

HELLO = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 2}


@pytest.fixture(scope="module")
def client():
    with (
        running_server("emulated", "--speed", 50, "--max-model-len", 100) as url,
        httpx.Client(base_url=url, timeout=60) as client,
    ):
        yield client


@pytest.mark.parametrize(
    "field",
    [
        {"n": 2},
        {"logprobs": True},
        {"logprobs": 0},
        {"frequency_penalty": 0.5},
        {"tools": [{"type": "function", "function": {"name": "f"}}]},
        {"response_format": {"type": "json_object"}},
        {"messages": [{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "data:,"}}]}]},
    ],
    ids=lambda field: next(iter(field)),
)
def test_a_parameter_that_cannot_be_honoured_is_refused_by_name(client, field):
    response = client.post("/v1/chat/completions", json=HELLO | field)
    assert (response.status_code, [response.json()["error"]["param"]]) == (400, [*field])


def test_such_parameters_pass_when_they_ask_for_nothing(client):
    idle = {
        "n": 1,
        "logprobs": None,
        "tools": [],
        "presence_penalty": 0.0,
        "repetition_penalty": 1.0,
        "stop": None,
    }
    assert client.post("/v1/chat/completions", json=HELLO | idle).status_code == 200


@pytest.mark.parametrize(
    "body",
    [
        *(b"", b"null", b"[]", b"\xff", b'{"prompt": "\xff"}', b'{"prompt": "\\ud800"}', b'{"prompt": []}'),
        *(b'{"prompt": [-1]}', b'{"prompt": ["a", "b"]}', b'{"prompt": "a", "stop": ""}'),
        b'{"prompt": [1' + b"0" * 30 + b"]}",
        b'{"prompt": "a", "temperature": "nan"}',
        pytest.param(b'{"prompt": "' + b"a" * 10_000_000 + b'"}', id="huge"),
        pytest.param(b'{"a": ' + b"[" * 100_000, id="deep"),
    ],
)
def test_a_broken_body_gets_a_400(client, body):
    response = client.post("/v1/completions", content=body)
    assert (response.status_code, response.json()["error"]["code"]) == (400, 400)


def test_an_unknown_route_and_an_oversized_body_get_error_objects(client):
    assert client.post("/v1/embeddings", json={}).json()["error"]["code"] == 404
    assert client.post("/v1/completions", content=bytes(MAX_BODY_BYTES + 1)).json()["error"]["code"] == 413
    assert client.get("/dlb/probe").json()["rif"] == 0


def test_the_end_of_the_context_cuts_a_reply_short(client):
    reply = client.post("/v1/completions", json={"prompt": [[7] * 90], "max_tokens": 50}).json()
    assert (reply["usage"]["total_tokens"], reply["choices"][0]["finish_reason"]) == (100, "length")


def test_a_rendered_chat_has_the_prompts_tokens_in_ids_that_vllm_router_can_hold(client):
    rendered = client.post("/v1/chat/completions/render", json=HELLO).json()["token_ids"]
    tokens = client.post("/tokenize", json=HELLO).json()["tokens"]
    assert max(rendered) < 2**31 < max(tokens)
    assert all(short == token or token >= 2**31 for short, token in zip(rendered, tokens, strict=True))
