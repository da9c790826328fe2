"""How a leaf asks a server about itself. In a large cell it asks less often, to bound the cost."""

import zlib
from collections.abc import Mapping
from time import monotonic

from router.core.leaf.router import Leaf
from router.core.leaf.server import Server
from router.net.control.client import MAX_MESSAGE_BYTES, TIMEOUT_S
from router.net.pressure import patient_timeout
from router.net.upstream import Exhausted, Reply, Unreachable, Upstream
from router.protocol.reply import ANY_ZLIB_HEADER, CODINGS

_FULL_SPEED_SERVERS = 50  # With twice as many, each is asked half as often.
_BEAT_S = 0.2
_TOO_LONG = "the reply is too long"
# A firewall before a server may refuse a request that has no user agent.
_USUAL_LINES = b"user-agent: dlb\r\naccept: */*\r\naccept-encoding: identity\r\n"


class ServerLink:
    """It shares the connections that requests use. Every failure is an OSError."""

    def __init__(self, leaf: Leaf, server: Server, upstream: Upstream, key_line: bytes) -> None:
        self.leaf, self.server, self.has_key = leaf, server, bool(key_line)
        self._upstream, self._lines = upstream, _USUAL_LINES + key_line

    async def get(self, path: str, timeout_s: float = TIMEOUT_S) -> tuple[int, bytes]:
        return await self._fetch(b"GET", path, b"", b"", timeout_s)

    async def post(self, path: str, headers: Mapping[str, str], body: bytes, timeout_s: float) -> int:
        headers = {"content-type": "application/json", **headers}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items()).encode()
        status, _ = await self._fetch(b"POST", path, lines, body, timeout_s)
        return status

    async def _fetch(
        self, method: bytes, path: str, lines: bytes, body: bytes, timeout_s: float
    ) -> tuple[int, bytes]:
        head = self._upstream.head(method, path.encode(), lines + self._lines, len(body))
        begun: list[Reply] = []
        try:
            async with patient_timeout(timeout_s):
                reply = await self._upstream.send(head, body, begun.append, harmless=True)
                return reply.status, await _body_of(reply)
        except (Unreachable, Exhausted) as error:
            raise error.__cause__ or ConnectionError(str(error)) from None
        finally:
            for reply in begun:
                reply.close()


async def _body_of(reply: Reply) -> bytes:
    while not reply.ended and reply.received <= MAX_MESSAGE_BYTES:
        reply.resume()
        await reply.progress()
    if not reply.complete:
        raise ConnectionError(_fault_of(reply))
    is_compressed = reply.fields.get(b"content-encoding", b"").strip().lower() in CODINGS
    return _inflated(reply.take()) if is_compressed else reply.take()


def _fault_of(reply: Reply) -> str:
    if not reply.ended:
        return _TOO_LONG
    if reply.dropped:
        return "its reply is not valid HTTP"
    return "it broke off its reply" if reply.received else "it closed the connection without a reply"


def _inflated(data: bytes) -> bytes:
    """Some proxies compress whatever they are asked for."""
    try:
        body = zlib.decompressobj(ANY_ZLIB_HEADER).decompress(data, MAX_MESSAGE_BYTES + 1)
    except zlib.error:
        raise ConnectionError("its reply cannot be decompressed") from None
    if len(body) > MAX_MESSAGE_BYTES:
        raise ConnectionError(_TOO_LONG)
    return body


def stretched(leaf: Leaf, interval_s: float) -> float:
    """What a large cell adds is random, so that its servers are not all asked in one instant.

    It ends on a beat, since a few questions together cost much less than the same ones apart.
    """
    if (excess := len(leaf.members.servers) / _FULL_SPEED_SERVERS - 1) <= 0:
        return interval_s
    added_s = interval_s * excess * leaf.rng.uniform(0.5, 1.5)
    return interval_s + max(added_s - (monotonic() + interval_s + added_s) % _BEAT_S, 0)
