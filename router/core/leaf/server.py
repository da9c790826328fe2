"""A leaf's view of its servers: the load on each, and on each set that offers the same models."""

import math
from collections import OrderedDict
from enum import StrEnum
from typing import Any

from msgspec import Struct

from router.core.aversion import Aversion, ErrorRate
from router.core.cache.mirror import UNKNOWN_TOKENS, Mirror
from router.core.catalog import Card
from router.core.leaf.audit import Audit
from router.core.leaf.progress import Progress
from router.core.liveness import Health, Liveness
from router.core.load import IDLE, Job, Load
from router.core.model.backlog import BacklogDelay
from router.core.model.slots import Slots

_OUTSIDE = ""  # Stands for traffic that came through no leaf, where other shares have a leaf's id.


class Fault(StrEnum):
    """What a check has found."""

    KEY = "it refuses the leaf's key: check DLB_SERVER_API_KEY"
    MUTE = "it has hung: it makes no progress, and gave no token when checked"
    STILL = "it has hung: its counters stand still, and it gave no token when checked"


class Reading(Struct, frozen=True, gc=False):
    """Sums since a server was first seen. Two of them tell what it did in between."""

    at: float
    request_seconds: float
    held_seconds: float
    prefilled: float


class Server:
    """One server, and its load from every source: this leaf, the other leaves, and outside."""

    def __init__(self, now: float, url: str, cache: Mirror) -> None:
        self.name = url
        self.cache = cache
        self.audit = Audit()
        self.slots, self.delay = Slots(), BacklogDelay()
        self.cards: tuple[Card, ...] = ()
        self.groups: list[ServerGroup] = []
        self.liveness, self.progress = Liveness(), Progress()
        self.health = Health.DOWN
        self.fault: Fault | None = None
        self.down_cause = self.listing_problem = ""  # The first is empty until it has been down.
        self.errors = ErrorRate()
        self.listed = True  # Once it is not, it is still watched until its requests end.
        self.stalled_at = -math.inf  # When it was last silent, or this leaf itself stood still.
        self.load = self.own = IDLE
        self.untold = IDLE  # What this leaf has sent here since it last spoke to its replicas.
        self.starting: OrderedDict[Any, None] = OrderedDict()  # This leaf's leases with no first token yet.
        self.sent = 0  # This leaf's requests, ever.
        self.bounced = 0  # Requests that it failed, and that are still running elsewhere.
        self.usual_context = 0.0  # Stands in for that of a request which is only known to exist.
        self._shares: dict[str, Load] = {}
        self._peak_rif = self._peak_waiting = 0.0  # Since the server last gave its own count.
        self._read_at = now
        self._request_seconds = self._held_seconds = self._prefilled = 0.0

    @property
    def problem(self) -> str:
        """Why it gets no requests. Empty if it does, or has yet to be heard from."""
        if not self.listed:
            return "it has left discovery or the fleet file"
        if self.health is Health.DOWN:
            return self.down_cause
        if self.health is Health.DRAINING:
            return "it is draining"
        if self.health is Health.READY:
            return "" if self.cards else self.listing_problem
        return self.fault or "no answer"

    @property
    def memory_tokens(self) -> float:
        """A size that was learned from hits is too rough to hold requests back by."""
        return self.cache.published or UNKNOWN_TOKENS

    @property
    def has_outside_load(self) -> bool:
        return _OUTSIDE in self._shares

    @property
    def outside(self) -> Load:
        return self._shares.get(_OUTSIDE, IDLE)

    def expected(self, job: Job, leaves: int) -> Load:
        """The load that a request should reckon with here."""
        load = self.load
        if self.untold.rif:  # The other leaves have the same news, so they have just done the same.
            load = load.plus(self.untold, leaves - 1)
        if (
            self.bounced
        ):  # One that fails at once would look idle, and draw every request until it was blamed.
            load = load.plus(Load(1, job.prompt, job.prompt, job.context, job.context), self.bounced)
        return load

    def reading(self, now: float) -> Reading:
        self._integrate(now)
        return Reading(now, self._request_seconds, self._held_seconds, self._prefilled)

    def add_own(self, now: float, change: Load, times: int) -> None:
        self.own = self.own.plus(change, times)
        self._integrate(now)
        self._add(change, times)

    def set_share(self, now: float, source: str, share: Load) -> None:
        if share == self._shares.get(source, IDLE):
            return
        self._integrate(now)
        self._add(share.plus(self._shares.pop(source, IDLE), -1), 1)
        if share != IDLE:
            self._shares[source] = share

    def drop_share(self, source: str) -> None:
        self.set_share(self._read_at, source, IDLE)

    def guess(self, rif: float, waiting: float) -> Load:
        """The load of requests of which only these two counts are known."""
        held = round(rif * self.usual_context)
        return Load(rif, waiting, waiting, held, held)

    def set_total(self, now: float, rif: int, waiting: int) -> None:
        """Takes the server's own count, which includes traffic that bypassed the routers.

        The count is a little old, so it is set against the most that the leaves have had there since the
        last one. A request that has just ended is then not mistaken for somebody else's.
        """
        old = self.outside
        outside = rif - (self._peak_rif - old.rif)
        outside_waiting = max(waiting - (self._peak_waiting - old.waiting), 0)
        self.set_share(now, _OUTSIDE, self.guess(outside, outside_waiting) if outside > 0 else IDLE)
        self._peak_rif, self._peak_waiting = self.load.rif, self.load.waiting

    def _integrate(self, now: float) -> None:
        load, elapsed_s, self._read_at = self.load, now - self._read_at, now
        self._request_seconds += load.rif * elapsed_s
        self._held_seconds += (load.held - load.waiting) * elapsed_s

    def _add(self, change: Load, times: int) -> None:
        load = self.load = self.load.plus(change, times)
        if (backlog := times * change.backlog) < 0:
            self._prefilled -= backlog
        if load.rif > self._peak_rif:
            self._peak_rif = load.rif
        if load.waiting > self._peak_waiting:
            self._peak_waiting = load.waiting
        if self.health is Health.READY:
            for group in self.groups:
                group.total = group.total.plus(change, times)


class ServerGroup:
    """The servers that offer a model. All of their models share it, so an idle model costs nothing."""

    def __init__(self, now: float, servers: tuple[Server, ...] = ()) -> None:
        self.servers = servers
        self.ready: list[Server] = []
        self.total = IDLE  # On the ready servers. What hangs on a frozen one delays nobody else.
        self.aversion = Aversion(now)
        self.recount()

    @property
    def mean_rif(self) -> float:
        return self.total.rif / (len(self.ready) or 1)

    def recount(self) -> None:
        self.ready = [server for server in self.servers if server.health is Health.READY]
        self.total = IDLE
        for server in self.ready:
            self.total = self.total.plus(server.load)
