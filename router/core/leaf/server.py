"""A leaf's view of its servers: the load on each, and on each set that offers the same models."""

import math

from router.core.aversion import Aversion, ErrorRate
from router.core.catalog import Card
from router.core.liveness import Health, Liveness

_OUTSIDE = ""  # Stands for traffic that came through no leaf, where other shares have a leaf's id.


class Server:
    """One server, and its load from every source: this leaf, the other leaves, and outside."""

    def __init__(self, url: str) -> None:
        self.name = url
        self.cards: tuple[Card, ...] = ()
        self.groups: list[ServerGroup] = []
        self.liveness = Liveness()
        self.health = Health.DOWN
        self.errors = ErrorRate()
        self.listed = True  # Once it is not, it is still watched until its requests end.
        self.cold_at = -math.inf  # When it last started, and so lost its cache.
        self.stalled_at = -math.inf  # When it was last silent, or this leaf itself stood still.
        self.rif = self.own_rif = 0
        self.waiting = self.own_waiting = 0  # Uncached prompt tokens not yet answered with a first token.
        self.bounced = 0  # Requests that it failed, and that are still running elsewhere.
        self._shares: dict[str, tuple[int, int]] = {}
        self._peak_rif = self._peak_waiting = 0  # Since the server last gave its own count.

    def add_own(self, rif: int, waiting: int) -> None:
        self.own_rif += rif
        self.own_waiting += waiting
        self._add(rif, waiting)

    def set_share(self, source: str, rif: int, waiting: int) -> None:
        old_rif, old_waiting = self._shares.pop(source, (0, 0))
        if rif or waiting:
            self._shares[source] = (rif, waiting)
        self._add(rif - old_rif, waiting - old_waiting)

    def set_total(self, rif: int, waiting: int) -> None:
        """Takes the server's own count, which includes traffic that bypassed the routers.

        The count is a little old, so it is set against the most that the leaves have had there since the
        last one. A request that has just ended is then not mistaken for somebody else's.
        """
        old_rif, old_waiting = self._shares.get(_OUTSIDE, (0, 0))
        outside = max(rif - (self._peak_rif - old_rif), 0)
        self.set_share(
            _OUTSIDE, outside, max(waiting - (self._peak_waiting - old_waiting), 0) if outside else 0
        )
        self._peak_rif, self._peak_waiting = self.rif, self.waiting

    def _add(self, rif: int, waiting: int) -> None:
        self.rif += rif
        self.waiting += waiting
        if self.rif > self._peak_rif:
            self._peak_rif = self.rif
        if self.waiting > self._peak_waiting:
            self._peak_waiting = self.waiting
        if rif and self.health is Health.READY:
            for group in self.groups:
                group.rif += rif


class ServerGroup:
    """The servers that offer a model. All of their models share it, so an idle model costs nothing."""

    def __init__(self, now: float, servers: tuple[Server, ...] = ()) -> None:
        self.servers = servers
        self.ready: list[Server] = []
        self.rif = 0  # On the ready servers. What hangs on a frozen one delays nobody else.
        self.aversion = Aversion(now)
        self.recount()

    @property
    def load(self) -> float:
        return self.rif / (len(self.ready) or 1)

    def recount(self) -> None:
        self.ready = [server for server in self.servers if server.health is Health.READY]
        self.rif = sum(server.rif for server in self.ready)
