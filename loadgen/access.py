"""How the generator reaches a server. Secrets come from the environment, so no file or page holds them."""

import functools
import os
import ssl

from loadgen.client_settings import ClientSettings
from loadgen.plan import LoadError

CONNECT_TIMEOUT_S = 10.0


def usual_headers() -> dict[str, str]:
    """Those of every request. A compressed stream may be held back, which would be measured too."""
    fixed = {"user-agent": "dlb-load", "accept": "*/*", "accept-encoding": "identity"}
    return fixed | _authorization("DLB_API_KEYS", "OPENAI_API_KEY")


def client_headers(client: ClientSettings) -> dict[str, str]:
    """Those that go with each of its requests, over the usual ones."""
    if client.key_env is None:
        return client.headers
    if not (authorization := _authorization(client.key_env)):
        raise LoadError(f"the variable {client.key_env} holds no API key")
    return client.headers | authorization


def tls_context() -> ssl.SSLContext:
    return _tls_context(os.environ.get("DLB_TLS_CA") or None)


def _authorization(*variables: str) -> dict[str, str]:
    """With the first key that the variables hold."""
    keys = (key.strip() for variable in variables for key in os.environ.get(variable, "").split(","))
    key = next(filter(None, keys), None)
    if key and not (key.isascii() and key.isprintable()):
        raise LoadError(f"the API key in {' or '.join(variables)} has a character that HTTP cannot carry")
    return {"authorization": f"Bearer {key}"} if key else {}


@functools.lru_cache(maxsize=1)
def _tls_context(private_ca: str | None) -> ssl.SSLContext:
    import httpx  # Slow to import, and a worker needs it for nothing else.

    context = httpx.create_ssl_context()
    if private_ca:
        try:
            context.load_verify_locations(private_ca)
        except OSError as error:
            raise LoadError(
                f"DLB_TLS_CA: cannot read certificates from {private_ca}: {error.strerror}"
            ) from error
    return context
