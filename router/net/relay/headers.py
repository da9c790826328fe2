"""Which headers cross a router, and the ones that routers add."""

import os
import re
from collections.abc import Iterable
from functools import lru_cache

from aiohttp import web

from router.core.request import Request

REQUEST_ID = "x-request-id"
CELL = "x-dlb-cell"
AFFINITY = "x-dlb-affinity"
PRIORITY = "x-dlb-priority"
TENANT = "x-dlb-tenant"
MODEL = "x-dlb-model"
VLLM_PRIORITY = "x-vllm-priority"

# These pass between routers, or from a leaf to the agent in a server. Clients neither send nor see them.
SECRET = "x-dlb-secret"
HANDOFF = "x-dlb-handoff"
ATTEMPTS = "x-dlb-attempts"
KEYS = "x-dlb-keys"
TOKENS = "x-dlb-tokens"

CREDENTIALS = frozenset({b"authorization", b"x-api-key"})

_OURS = b"x-dlb-"
_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer"
    b" transfer-encoding upgrade http2-settings".split()
)
_NOT_COPIED = _HOP_BY_HOP | {b"content-length", REQUEST_ID.encode()}
_NOT_TO_SERVERS = _NOT_COPIED | {b"host", b"expect", b"accept-encoding"}
_NOT_TO_CLIENTS = _NOT_COPIED | {b"x-accel-buffering"}
_NOT_WITH_STREAMS = _NOT_TO_CLIENTS | {b"content-encoding"}  # They are passed on decompressed.
DECODED = frozenset({"gzip", "deflate", "br", "zstd"})  # By aiohttp, as the body is read.
MAX_ID_LENGTH = 128


def request_id(request: web.BaseRequest) -> str:
    """The caller's id if it is fit for a log, or else a new one."""
    given = request.headers.get(REQUEST_ID)
    return given if given and is_fit_id(given) else os.urandom(16).hex()


def is_fit_id(text: str) -> bool:
    return 0 < len(text) <= MAX_ID_LENGTH and text.isascii() and text.isprintable()


def bearer(request: web.BaseRequest) -> str:
    scheme, _, key = request.headers.get("authorization", "").partition(" ")
    return key.strip() if scheme.lower() == "bearer" else ""


def of_caller(request: Request) -> list[tuple[str, str]]:
    """What a client is told of how it was taken."""
    told: list[tuple[str, str]] = [(PRIORITY, request.priority)]
    if request.tenant:
        told.append((TENANT, request.tenant))
    if request.alias:
        told.append((MODEL, request.model))
    return told


def line(name: str, value: bytes) -> bytes:
    return b"%b: %b\r\n" % (name.encode(), value)


def lines(headers: Iterable[tuple[str, str]]) -> bytes:
    return "".join([f"{name}: {value}\r\n" for name, value in headers]).encode()


def to_server(request: web.BaseRequest, withheld: frozenset[bytes], request_id: str) -> bytes:
    """The request's own headers, as lines to send on, and its id."""
    dropped = _NOT_TO_SERVERS | withheld if withheld else _NOT_TO_SERVERS
    if named := request.headers.getall("connection", None):
        dropped = dropped | _listed(",".join(named).encode(errors="replace"))
    if request.headers.get("content-encoding", "").lower() in DECODED:
        dropped = dropped | {b"content-encoding"}
    copied = [
        b"%b: %b\r\n" % (name, value)
        for name, value in request.raw_headers
        if (lower := name.lower()) not in dropped and lower[:6] != _OURS
    ]
    coding = _readable_coding(request.headers.get("accept-encoding", ""))
    return b"%b%bx-request-id: %b\r\n" % (b"".join(copied), coding, request_id.encode())


def to_client(headers: Iterable[tuple[bytes, bytes]], connection: bytes | None, *, is_stream: bool) -> bytes:
    """A reply's own headers, whose names are in lower case, as lines to send on."""
    dropped = _NOT_WITH_STREAMS if is_stream else _NOT_TO_CLIENTS
    if connection:
        dropped = dropped | _listed(connection)
    copied = [b"%b: %b\r\n" % pair for pair in headers if pair[0] not in dropped and pair[0][:6] != _OURS]
    return b"".join(copied) + b"x-accel-buffering: no\r\n" * is_stream


@lru_cache(maxsize=64)
def _readable_coding(accepted: str) -> bytes:
    """The router reads the reply too, so of all that a client accepts it asks only for gzip."""
    offers_gzip = re.search(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", accepted, re.IGNORECASE)
    return line("accept-encoding", b"gzip" if offers_gzip else b"identity")


def _listed(connection: bytes) -> set[bytes]:
    return {name.strip() for name in connection.lower().split(b",")}
