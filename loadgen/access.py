"""How the generator reaches a server. Secrets come from the environment, so no file or page holds them."""

import functools
import os
import ssl

import httpx

from loadgen.plan import LoadError

CONNECT_TIMEOUT_S = 10.0
KEEPALIVE_S = 2.0  # Well under the 5 s after which vLLM closes an idle connection.


def new_client() -> httpx.Client:
    """A client that ignores proxy settings, as a proxy would be measured too, and never hurries a reply."""
    return httpx.Client(
        headers={"accept-encoding": "identity", **_authorization()},
        verify=_tls_context(os.environ.get("DLB_TLS_CA") or None),
        timeout=httpx.Timeout(None, connect=CONNECT_TIMEOUT_S),
        limits=httpx.Limits(keepalive_expiry=KEEPALIVE_S),
        trust_env=False,
    )


def _authorization() -> dict[str, str]:
    keys = [*os.environ.get("DLB_API_KEYS", "").split(","), os.environ.get("OPENAI_API_KEY", "")]
    key = next(filter(None, map(str.strip, keys)), None)
    if key and not (key.isascii() and key.isprintable()):
        raise LoadError(
            "the API key in DLB_API_KEYS or OPENAI_API_KEY has a character that HTTP cannot carry"
        )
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
