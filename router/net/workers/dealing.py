"""Accepts the connections to an address, and deals them to its workers in turn.

The kernel could share a port out by itself, but by a hash: four connections would all reach the same of two
workers one time in eight. And it would go on giving them to a worker that is starting, frozen or dead.
"""

import asyncio
import socket
from collections import deque
from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import count

from router.config.address import Address
from router.net.relay.accepting import Acceptor
from router.net.workers.child import Child, State

_RETRY_S = 0.01
# A worker misses its turn while it has over so many times the connections of another, and so many more.
_CROWDED_TIMES, _CROWDED_MARGIN = 1.25, 4


class Dealer:
    def __init__(self, children: Callable[[], Collection[Child]]) -> None:
        self._children = children
        self._acceptors: list[Acceptor] = []
        self._held: deque[tuple[int, socket.socket]] = deque()  # Each with the index of its port.
        self._turns = count()
        self._last_turns: dict[tuple[int, int], int] = {}  # By port and worker.
        self._retry: asyncio.TimerHandle | None = None

    async def listen(self, addresses: Sequence[Address]) -> None:
        """Connections wait in the ports' backlogs until `deal` is first called. Raises ConfigError."""
        for port, address in enumerate(addresses):
            self._acceptors.append(acceptor := Acceptor(partial(self._take, port)))
            await acceptor.listen(address)

    def take_back(self, child: Child) -> None:
        """What it was dealt, and has not taken, goes to another."""
        if untaken := child.connections.take_back():
            self._held.extendleft(reversed(untaken))
            self.deal()

    def deal(self) -> None:
        while self._held and self._pass_on(*self._held[0]):
            self._held.popleft()
        if self._retry:
            self._retry.cancel()
        self._retry = asyncio.get_running_loop().call_later(_RETRY_S, self.deal) if self._held else None
        for acceptor in self._acceptors:
            acceptor.set_accepting(not self._held)

    def close(self) -> None:
        while self._acceptors:
            self._acceptors.pop().close()
        while self._held:
            self._held.pop()[1].close()

    def _take(self, port: int, connection: socket.socket) -> None:
        self._held.append((port, connection))
        self.deal()

    def _pass_on(self, port: int, connection: socket.socket) -> bool:
        for child in self._in_turn(port):
            if child.connections.put(port, connection):
                child.open_connections += 1
                self._last_turns[port, child.number] = next(self._turns)
                return True
        return False

    def _in_turn(self, port: int) -> list[Child]:
        states = {child: state for child in self._children() if (state := child.state) < State.STARTING}
        best = min(states.values(), default=None)
        takers = [child for child, state in states.items() if state is best]
        most = min((each.open_connections for each in takers), default=0) * _CROWDED_TIMES + _CROWDED_MARGIN
        return sorted(
            takers,
            key=lambda each: (each.open_connections > most, self._last_turns.get((port, each.number), -1)),
        )
