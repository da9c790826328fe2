"""The official SDK, through a root, a link and a leaf, on each engine.

The fleet has one server, so that its own answers are the ones to compare with.
"""

import openai
import pytest

from testbed.fleet.local import local_fleet
from testbed.fleet.spec import CellSpec, Engine, TestbedSpec

MESSAGES = [{"role": "user", "content": "Name three colours, s'il vous plaît. 色"}]
GREEDY = {"temperature": 0, "max_tokens": 12, "extra_body": {"ignore_eos": True}}


@pytest.fixture(
    scope="module",
    params=[
        Engine.EMULATED,
        pytest.param(Engine.TORCH, marks=pytest.mark.torch),
        pytest.param(Engine.VLLM, marks=pytest.mark.vllm),
    ],
)
def fleet(request, tmp_path_factory):
    cells = {"edge": CellSpec(servers=0), "core": CellSpec(roots=0)}
    spec = TestbedSpec(engine=request.param, cells=cells, rtt_ms={"edge": {"core": 20}})
    with local_fleet(spec, tmp_path_factory.mktemp("fleet")) as fleet:
        yield fleet
        fleet.check()


def connect(url):
    direct = openai.DefaultHttpxClient(trust_env=False)
    return openai.OpenAI(base_url=f"{url}/v1", api_key="unused", max_retries=0, http_client=direct)


@pytest.fixture
def root(fleet):
    with connect(fleet.url("edge-root-0")) as client:
        yield client


@pytest.fixture
def server(fleet):
    with connect(fleet.url("core-server-0")) as client:
        yield client


def test_the_root_lists_the_servers_model(fleet, root):
    assert [model.id for model in root.models.list()] == [fleet.model]


def test_a_greedy_chat_equals_the_servers_own(fleet, root, server):
    own = server.chat.completions.create(model=fleet.model, messages=MESSAGES, **GREEDY)
    raw = root.chat.completions.with_raw_response.create(model=fleet.model, messages=MESSAGES, **GREEDY)
    routed = raw.parse()
    assert routed.choices[0].message.content
    assert routed.choices == own.choices
    assert (routed.usage.prompt_tokens, routed.usage.completion_tokens) == (own.usage.prompt_tokens, 12)
    assert raw.headers["x-dlb-cell"] == "core"
    assert raw.headers["x-request-id"]


def test_a_streamed_chat_equals_the_servers_own_and_ends_with_its_usage(fleet, root, server):
    own = server.chat.completions.create(model=fleet.model, messages=MESSAGES, **GREEDY)
    *chunks, last = root.chat.completions.create(
        model=fleet.model, messages=MESSAGES, stream=True, stream_options={"include_usage": True}, **GREEDY
    )
    assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == own.choices[0].message.content
    assert chunks[-1].choices[0].finish_reason == "length"
    assert last.usage.completion_tokens == 12


@pytest.mark.filterwarnings("ignore:deprecated")  # The SDK says so of the route, which vLLM still serves.
@pytest.mark.parametrize("stream", [False, True])
def test_a_greedy_completion_equals_the_servers_own(fleet, root, server, stream):
    request = {"model": fleet.model, "prompt": "The capital of France is", **GREEDY}
    own = server.completions.create(**request).choices[0].text
    routed = root.completions.create(stream=stream, **request)
    assert own
    assert "".join(part.choices[0].text for part in (routed if stream else [routed])) == own


def test_an_unknown_model_is_not_found_and_the_error_names_those_there_are(fleet, root):
    with pytest.raises(openai.NotFoundError, match=fleet.model):
        root.chat.completions.create(model="no-such-model", messages=MESSAGES)


@pytest.mark.parametrize("stream", [False, True])
def test_the_engines_refusal_arrives_as_it_was_made(fleet, root, server, stream):
    bodies = []
    for client in root, server:
        with pytest.raises(openai.BadRequestError) as caught:
            client.chat.completions.create(
                model=fleet.model, messages=MESSAGES, temperature=-1, stream=stream
            )
        bodies.append(caught.value.body)
    assert bodies[0] == bodies[1]
    assert "temperature" in bodies[0]["message"]
