"""aiohttp's client, for what routers ask and tell each other off the request path."""

import errno
import ssl
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager

import aiohttp

from router.config.address import Address
from router.net.pressure import patient_timeout

MAX_MESSAGE_BYTES = 16 * 2**20
FAILURES = (aiohttp.ClientError, OSError)  # Time-outs are OSErrors too.
TIMEOUT_S = 3.0
_NO_TIMEOUT = aiohttp.ClientTimeout()


class Client:
    def __init__(self, tls: ssl.SSLContext) -> None:
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=tls, keepalive_timeout=4, use_dns_cache=False),
            timeout=aiohttp.ClientTimeout(total=TIMEOUT_S),
            cookie_jar=aiohttp.DummyCookieJar(),
        )

    async def close(self) -> None:
        await self._session.close()

    async def fetch(
        self,
        address: Address,
        path: str,
        headers: Mapping[str, str],
        posted: bytes | None = None,
        timeout_s: float = TIMEOUT_S,
    ) -> tuple[int, bytes]:
        """A status and a body. Redirects are not followed, since they would take a key elsewhere."""
        async with (
            patient_timeout(timeout_s),
            self._session.request(
                "POST" if posted else "GET",
                address.url + path,
                data=posted,
                headers={"host": address.host_header, **headers},
                server_hostname=_tls_name(address),
                allow_redirects=False,
                timeout=_NO_TIMEOUT,
            ) as response,
        ):
            body = bytearray()
            async for chunk in response.content.iter_any():
                body += chunk
                if len(body) > MAX_MESSAGE_BYTES:
                    raise aiohttp.ClientPayloadError("the reply is too long")
            return response.status, bytes(body)

    def dial(
        self, address: Address, path: str, headers: Mapping[str, str], heartbeat_s: float | None = None
    ) -> AbstractAsyncContextManager[aiohttp.ClientWebSocketResponse]:
        return self._session.ws_connect(
            address.url + path,
            headers={"host": address.host_header, **headers},
            server_hostname=_tls_name(address),
            max_msg_size=MAX_MESSAGE_BYTES,
            heartbeat=heartbeat_s,
            timeout=aiohttp.ClientWSTimeout(ws_close=0.1),
        )


def cause_of(error: BaseException) -> str:
    """For the log. A failed handshake's own text would quote our headers, secret and all."""
    if isinstance(error, aiohttp.ClientResponseError):
        return f"status {error.status}" + (": is DLB_FLEET_SECRET the same?" if error.status == 401 else "")
    return str(error) or type(error).__name__


def has_vanished(error: BaseException) -> bool:
    """Whether there is no route to the host. One that refuses has reset its connections, but this has not."""
    return isinstance(error, OSError) and error.errno in (errno.EHOSTUNREACH, errno.ENETUNREACH)


def _tls_name(address: Address) -> str | None:
    return address.tls_name if address.scheme == "https" and address.tls_name else None
