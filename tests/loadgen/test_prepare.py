import ssl

import pytest
import trustme

from loadgen.client_settings import ClientSettings
from loadgen.plan import LoadError, LoadPlan, Origin
from loadgen.prepare import prepare
from tests.support.chat_stub import Call, chat_stub
from tests.support.waiting import free_port


@pytest.fixture(autouse=True)
def no_secrets(monkeypatch):
    for name in ("DLB_API_KEYS", "OPENAI_API_KEY", "DLB_TLS_CA"):
        monkeypatch.delenv(name, raising=False)


def prepared(*urls, model=None):
    return prepare(LoadPlan([Origin(f"o{n}", url) for n, url in enumerate(urls)], "sand", 1, 1, model))


def test_the_run_takes_the_only_model_the_smallest_context_and_every_engine():
    with (
        chat_stub(cards=[{"id": "m", "owned_by": "vllm", "max_model_len": 4096}]) as real,
        chat_stub(cards=[{"id": "m", "owned_by": "emulated", "max_model_len": 512}]) as emulated,
    ):
        run = prepared(real.url, f"{emulated.url}/v1/")
    assert (run.model, run.max_model_len, run.engine, run.emulated) == ("m", 512, "vllm+emulated", True)


@pytest.mark.parametrize(
    ("cards", "model", "cause"),
    [
        ([{"id": "a"}, {"id": "b"}], None, "choose one with --model: a, b"),
        ([{"id": "a"}, {"id": "b"}], "c", "does not serve the model 'c': it has a, b"),
        ([], None, "lists no model"),
        ("nonsense", None, "is it OpenAI-compatible"),
        (None, None, "404: check the URL, or name the model"),
    ],
)
def test_a_model_that_cannot_be_settled_is_explained(cards, model, cause):
    with chat_stub(lambda call: call.reply(404, {}), cards) as stub, pytest.raises(LoadError, match=cause):
        prepared(stub.url, model=model)


@pytest.mark.parametrize("cards", [None, [{"id": "unknown"}]])
def test_a_server_with_no_true_list_of_models_works_once_the_model_is_named(cards):
    with chat_stub(cards=cards) as stub:
        assert prepared(stub.url, model="m").model == "m"


def test_an_unreachable_url_is_named():
    url = f"http://127.0.0.1:{free_port()}"
    with pytest.raises(LoadError, match=f"cannot reach {url}/v1/models: .*refused"):
        prepared(url)


@pytest.mark.parametrize(
    "variables",
    [
        {"DLB_API_KEYS": " new, old", "OPENAI_API_KEY": "other"},
        {"DLB_API_KEYS": "", "OPENAI_API_KEY": "new\n"},
    ],
)
def test_the_first_key_in_the_environment_is_sent(variables, monkeypatch):
    with chat_stub(key="new") as stub:
        with pytest.raises(LoadError, match="401: put a valid key in DLB_API_KEYS"):
            prepared(stub.url)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        assert prepared(stub.url).model == "tiny"


def test_a_private_ca_is_trusted_only_when_named(tmp_path, monkeypatch):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    with chat_stub(tls=tls) as stub:
        with pytest.raises(LoadError, match="set DLB_TLS_CA"):
            prepared(stub.url)
        monkeypatch.setenv("DLB_TLS_CA", str(tmp_path / "ca.pem"))
        with pytest.raises(LoadError, match="DLB_TLS_CA: cannot read"):
            prepared(stub.url)
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        assert prepared(stub.url).model == "tiny"


def test_each_parts_key_is_tried_and_a_wrong_one_is_named(monkeypatch):
    monkeypatch.setenv("DLB_API_KEYS", "right")
    monkeypatch.setenv("EVALS_KEY", "wrong")
    clients = {"flood-batch": ClientSettings(key_env="EVALS_KEY")}
    with chat_stub(key="right") as stub, pytest.raises(LoadError, match="valid key in EVALS_KEY"):
        prepare(LoadPlan([Origin("a", stub.url)], "flood", 1, 1, clients=clients))


def test_a_key_that_is_kept_from_the_model_is_named(monkeypatch):
    def list_by_key(call):
        call.reply(200, {"data": [{"id": "small" if call.headers["authorization"] else "large"}]})

    monkeypatch.setattr(Call, "do_GET", list_by_key)
    monkeypatch.setenv("CHAT_KEY", "chat")
    clients = {"flood-chat": ClientSettings(key_env="CHAT_KEY")}
    with (
        chat_stub(lambda call: call.reply(404, {})) as stub,
        pytest.raises(LoadError, match="'large' to the key in CHAT_KEY: it has small"),
    ):
        prepare(LoadPlan([Origin("a", stub.url)], "flood", 1, 1, "large", clients=clients))
