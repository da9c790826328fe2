"""Gossip between the workers of one address.

A replica elsewhere dials the address once, and so reaches one worker. That one passes on each message as it
came. So a link between two workers carries several streams: the worker's own, and one for each such replica.
"""

import asyncio
import socket
from typing import Any

from router.net.control.peers import Peers
from router.net.workers.ledger import SharedLedger
from router.net.workers.link import Link

_MOST_UNSENT_BYTES = 16 * 2**20  # To a worker that has stopped reading. Gossip may be lost.


class Siblings:
    def __init__(self, family: str, own_id: str, peers: Peers[Any], ledger: SharedLedger) -> None:
        self.family = family
        self._own_id, self._peers, self._ledger = own_id, peers, ledger
        self._links: set[Link] = set()
        self._meetings: set[asyncio.Task[None]] = set()

    def meet(self, end: socket.socket) -> None:
        self._meetings.add(task := asyncio.create_task(self._converse(end)))
        task.add_done_callback(self._meetings.discard)

    def pass_on(self, stream: int, data: bytes | None) -> None:
        for link in self._links:
            if data is None or link.unsent_bytes < _MOST_UNSENT_BYTES:
                link.send((self._own_id, stream, data))

    async def _converse(self, end: socket.socket) -> None:
        sources, closed = set[tuple[str, int]](), asyncio.Event()

        def hear(message: tuple[str, int, bytes | None]) -> None:
            sibling, stream, data = message
            if data is None:
                sources.discard((sibling, stream))
                self._peers.lose((sibling, stream))
            else:
                sources.add((sibling, stream))
                self._ledger.siblings.add(sibling)
                self._peers.hear((sibling, stream), data)

        link = Link(hear, closed.set)
        await link.open(end)
        self._links.add(link)
        await closed.wait()
        self._links.discard(link)
        for source in sources:
            self._ledger.siblings.discard(source[0])
            self._peers.lose(source)
