"""How the generator reaches a server. Secrets come from the environment, so no file or page holds them."""

import functools
import os
import ssl

import httpx

from loadgen.client_settings import ClientSettings
from loadgen.plan import LoadError

CONNECT_TIMEOUT_S = 10.0
KEEPALIVE_S = 2.0  # Well under the 5 s after which vLLM closes an idle connection.


def new_client() -> httpx.Client:
    """A client that ignores proxy settings, as a proxy would be measured too, and never hurries a reply."""
    return httpx.Client(
        headers={"accept-encoding": "identity", **_authorization("DLB_API_KEYS", "OPENAI_API_KEY")},
        verify=_tls_context(os.environ.get("DLB_TLS_CA") or None),
        timeout=httpx.Timeout(None, connect=CONNECT_TIMEOUT_S),
        limits=httpx.Limits(keepalive_expiry=KEEPALIVE_S),
        trust_env=False,
    )


def client_headers(client: ClientSettings) -> dict[str, str]:
    """Those that go with each of its requests, over the usual ones."""
    if client.key_env is None:
        return client.headers
    if not (authorization := _authorization(client.key_env)):
        raise LoadError(f"the variable {client.key_env} holds no API key")
    return client.headers | authorization


def _authorization(*variables: str) -> dict[str, str]:
    """With the first key that the variables hold."""
    keys = (key.strip() for variable in variables for key in os.environ.get(variable, "").split(","))
    key = next(filter(None, keys), None)
    if key and not (key.isascii() and key.isprintable()):
        raise LoadError(f"the API key in {' or '.join(variables)} has a character that HTTP cannot carry")
    return {"authorization": f"Bearer {key}"} if key else {}


@functools.lru_cache(maxsize=1)
def _tls_context(private_ca: str | None) -> ssl.SSLContext:
    context = httpx.create_ssl_context()
    if private_ca:
        try:
            context.load_verify_locations(private_ca)
        except OSError as error:
            raise LoadError(
                f"DLB_TLS_CA: cannot read certificates from {private_ca}: {error.strerror}"
            ) from error
    return context
