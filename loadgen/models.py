"""Asks each origin what it serves, and settles the model of a load."""

import ssl
from typing import NamedTuple

import httpx
import msgspec
from msgspec import Struct

from loadgen.access import CONNECT_TIMEOUT_S, client_headers, tls_context, usual_headers
from loadgen.plan import LoadError, LoadPlan, Origin, base_url
from loadgen.text import printable

ENGINES = ("vllm", "torch", "emulated")
MODELS_SHOWN = 10


class _Card(Struct):
    id: str
    owned_by: str | None = None
    max_model_len: int | None = None


class _Cards(Struct):
    data: list[_Card]


class Model(NamedTuple):
    name: str
    max_model_len: int | None  # The least that any origin gives.
    engine: str | None


def served_model(plan: LoadPlan) -> Model:
    """Raises LoadError unless every origin serves it to every key."""
    listed = _listed(plan)
    model = plan.model or _only_model([card for cards in listed.values() for card in cards])
    for (origin, key_env), cards in listed.items():
        if all(card.id != model for card in cards):
            whom = f" to the key in {key_env}" if key_env else ""
            raise LoadError(f"{origin} does not serve the model {model!r}{whom}: it has {_names(cards)}")
    chosen = [card for cards in listed.values() for card in cards if card.id == model]
    return Model(
        name=model,
        max_model_len=min((card.max_model_len for card in chosen if card.max_model_len), default=None),
        engine="+".join(engine for engine in ENGINES if any(c.owned_by == engine for c in chosen)) or None,
    )


def _listed(plan: LoadPlan) -> dict[tuple[str, str | None], list[_Card]]:
    """The models of each origin, for each key, since a tenant may be kept to some of them."""
    by_key = {settings.key_env: client_headers(settings) for settings in map(plan.client, plan.parts)}
    listed = {}
    for key_env, headers in by_key.items():
        for origin in plan.origins:
            if origin.weight:
                with _client(origin, headers) as client:
                    listed[origin.name, key_env] = _cards(client, origin, plan.model, key_env)
    return listed


def _client(origin: Origin, headers: dict[str, str]) -> httpx.Client:
    """It ignores proxy settings, as the load does. Certificates are slow to read, so only HTTPS gets any."""
    is_secure = base_url(origin.url).startswith("https:")
    return httpx.Client(
        headers=usual_headers() | headers,
        verify=tls_context() if is_secure else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
        timeout=CONNECT_TIMEOUT_S,
        trust_env=False,
    )


def _cards(client: httpx.Client, origin: Origin, model: str | None, key_env: str | None) -> list[_Card]:
    url = f"{base_url(origin.url)}/v1/models"
    try:
        reply = client.get(url)
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        hint = " (set DLB_TLS_CA to trust a private CA)" if "CERTIFICATE_VERIFY" in str(error) else ""
        raise LoadError(f"cannot reach {url}: {printable(str(error))}{hint}") from error
    if reply.status_code in (401, 403):
        variable = key_env or "DLB_API_KEYS or OPENAI_API_KEY"
        raise LoadError(f"{url} answered {reply.status_code}: put a valid key in {variable}")
    if reply.status_code in (404, 405):
        if model:
            return [_Card(model)]
        raise LoadError(f"{url} answered {reply.status_code}: check the URL, or name the model with --model")
    if reply.status_code != 200:
        raise LoadError(f"{url} answered {reply.status_code}, not a list of models")
    try:
        cards = msgspec.json.decode(reply.content, type=_Cards, strict=False).data
    except (msgspec.DecodeError, UnicodeError) as error:
        raise LoadError(f"{url} did not answer with a list of models: is it OpenAI-compatible?") from error
    if not cards:
        raise LoadError(f"{url} lists no model: are its servers up?")
    if model and all(card.id != model for card in cards) and _answers_to(client, origin, model):
        return [_Card(model)]
    return cards


def _answers_to(client: httpx.Client, origin: Origin, model: str) -> bool:
    """A list can be wrong: before vLLM, sglang-router's has only "unknown"."""
    body = {"model": model, "messages": [{"role": "user", "content": "Hi"}], "max_tokens": 1}
    try:
        url = f"{base_url(origin.url)}/v1/chat/completions"
        return client.post(url, json=body).is_success
    except (httpx.HTTPError, UnicodeError):
        return False


def _only_model(cards: list[_Card]) -> str:
    if len({card.id for card in cards}) > 1:
        raise LoadError(f"several models are served, so choose one with --model: {_names(cards)}")
    return cards[0].id


def _names(cards: list[_Card]) -> str:
    names = sorted({printable(card.id) for card in cards})
    more = f" and {len(names) - MODELS_SHOWN} more" if len(names) > MODELS_SHOWN else ""
    return ", ".join(names[:MODELS_SHOWN]) + more
