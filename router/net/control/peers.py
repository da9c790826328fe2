"""Gossip between the replicas of a tier in one cell.

Each replica dials every address that the fleet file gives its tier, and speaks on those connections. It
listens on the ones that the others dial. One of the addresses is its own, which it cannot know in advance:
it finds that out when it hears itself.

The workers of one address are replicas too, but a connection to it reaches only one of them. So they speak to
each other directly, and the one that a connection reaches passes on all that it hears there.
"""

import asyncio
from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from itertools import count
from time import monotonic
from typing import Generic, Protocol

from aiohttp import web

from router.config.address import Address
from router.core import messages
from router.core.replicas import EXPIRY_S
from router.core.router import G, Router
from router.net.control.channel import PEERS_PATH, REDIAL_S, Channel, accept, if_sound
from router.net.control.client import FAILURES, Client
from router.net.control.tasks import Tasks

_ITSELF = 4000  # A WebSocket close code.
_RECHECK_ITSELF_S = 30.0  # An address that is balanced, or reassigned, may lead elsewhere next time.
_FAMILY = "x-dlb-workers"
_OWN_STREAM = 0


class Siblings(Protocol):
    """The other workers at this address."""

    family: str  # A name that only they share.

    def pass_on(self, stream: int, data: bytes | None) -> None:
        """Each is to `hear` the data, or with None to `lose` the stream."""


class Peers(Generic[G]):
    def __init__(
        self, core: Router[G], kind: type[G], client: Client, credentials: Mapping[str, str]
    ) -> None:
        self._core, self._kind = core, kind
        self._client, self._credentials = client, credentials
        self._channels: set[Channel] = set()
        self._dialers = Tasks(self._dial)
        self._streams = count(_OWN_STREAM + 1)
        self._senders: dict[Hashable, str] = {}  # By the way that their gossip comes.
        self.addresses: Collection[Address] = ()
        self.siblings: Siblings | None = None

    def follow(self, addresses: Collection[Address]) -> None:
        self.addresses = addresses
        self._dialers.follow(addresses)

    async def close(self) -> None:
        await self._dialers.close()

    def tell(self, gossip: messages.Gossip | None) -> None:
        if gossip and (self._channels or self.siblings):
            data = messages.encode(gossip)
            self._pass_on(_OWN_STREAM, data)
            for channel in self._channels:
                channel.send(data)

    def hear(self, source: Hashable, data: bytes) -> bool:
        """False if it was this router's own gossip."""
        if gossip := if_sound(data, self._kind):
            if gossip.sender == self._core.replicas.id:
                return False
            self._senders[source] = gossip.sender
            self._core.on_gossip(monotonic(), gossip)
        return True

    def lose(self, source: Hashable) -> None:
        """Its sender's counts need not wait to expire, unless it has already found another way here."""
        if (sender := self._senders.pop(source, None)) and sender not in self._senders.values():
            self._core.forget(sender)

    async def listen(self, request: web.BaseRequest) -> web.StreamResponse:
        socket, stream = await accept(request), next(self._streams)
        is_sibling = self.siblings and request.headers.get(_FAMILY) == self.siblings.family
        try:
            async for data in Channel(socket).frames():
                if is_sibling or not self.hear(stream, data):
                    await socket.close(code=_ITSELF)
                else:
                    self._pass_on(stream, data)
        finally:
            self.lose(stream)
            self._pass_on(stream, None)
        return socket

    def _pass_on(self, stream: int, data: bytes | None) -> None:
        if self.siblings:
            self.siblings.pass_on(stream, data)

    async def _dial(self, address: Address) -> None:
        headers = {**self._credentials, **({_FAMILY: self.siblings.family} if self.siblings else {})}
        while True:
            pause_s = REDIAL_S
            with suppress(*FAILURES):
                async with self._client.dial(address, PEERS_PATH, headers, EXPIRY_S * 2) as socket:
                    with Channel(socket) as channel:
                        self._channels.add(channel)
                        try:
                            await socket.receive()  # Nothing comes this way but the end.
                        finally:
                            self._channels.discard(channel)
                    if socket.close_code == _ITSELF:
                        pause_s = _RECHECK_ITSELF_S
            await asyncio.sleep(pause_s)
