"""How a leaf chooses a server: power-of-d on waiting work, and affinity (paper, sections 3.1 and 3.5)."""

import math
from collections.abc import Sequence
from random import Random

from msgspec import Struct

from router.core.aversion import Aversion, ErrorRate
from router.core.catalog import Card
from router.core.estimator import Estimator, History
from router.core.liveness import Health, Liveness
from router.core.messages import PoolReport
from router.core.prefill import Prefill

# A request that is decoding delays a newcomer about as much as this many tokens waiting for prefill.
_RUNNING_CHARGE_TOKENS = 256
_MIN_LATENCY_S = 1e-6
_OUTSIDE = ""  # Stands for traffic that came through no leaf, where other shares have a leaf's id.


class Server:
    """One server, and its load from every source: this leaf, the other leaves, and outside."""

    def __init__(self, url: str) -> None:
        self.name = url
        self.cards: tuple[Card, ...] = ()
        self.pools: list[Pool] = []
        self.liveness = Liveness()
        self.health = Health.DOWN
        self.errors = ErrorRate()
        self.listed = True  # Once it is not, it is still watched until its requests end.
        self.cold_at = -math.inf  # When it last started, and so lost its cache.
        self.stalled_at = -math.inf  # When it was last silent, or this leaf itself stood still.
        self.rif = self.own_rif = 0
        self.waiting = self.own_waiting = 0  # Uncached prompt tokens not yet answered with a first chunk.
        self._shares: dict[str, tuple[int, int]] = {}
        self._peak = (0, 0)

    @property
    def work(self) -> int:
        return self.waiting + _RUNNING_CHARGE_TOKENS * self.rif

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
        outside = max(rif - self._peak[0], 0)
        self.set_share(_OUTSIDE, outside, max(waiting - self._peak[1], 0) if outside else 0)
        self._peak = self._routed()

    def _routed(self) -> tuple[int, int]:
        rif, waiting = self._shares.get(_OUTSIDE, (0, 0))
        return self.rif - rif, self.waiting - waiting

    def _add(self, rif: int, waiting: int) -> None:
        self.rif += rif
        self.waiting += waiting
        if rif > 0 or waiting > 0:
            routed = self._routed()
            if routed[0] > self._peak[0] or routed[1] > self._peak[1]:
                self._peak = (max(self._peak[0], routed[0]), max(self._peak[1], routed[1]))
        if rif and self.health is Health.READY:
            for pool in self.pools:
                pool.rif += rif


class Attempt(Struct, frozen=True):
    server: Server
    sent_at: float
    load: float  # What it met.
    size: float

    @property
    def stalled(self) -> bool:
        """If so, its latency says nothing about load."""
        return self.server.stalled_at > self.sent_at

    def elapsed_s(self, now: float) -> float:
        """As if the request were of average size."""
        return max((now - self.sent_at) / self.size, _MIN_LATENCY_S)


class Engine:
    """What is learned about one set of weights, under whichever names it is served."""

    def __init__(self, now: float, name: str) -> None:
        self.name = name
        self.estimator = Estimator(now)
        self.prefill = Prefill()
        self.running: dict[object, Attempt] = {}  # This leaf's timed requests.

    def history(self, now: float, leaves: int) -> History:
        """Each leaf knows only its own requests, so those stand for the others' too."""
        running = ((a.load, a.elapsed_s(now)) for a in self.running.values() if not a.stalled)
        return self.estimator.history(running, leaves)


class Pool:
    """The servers that offer some models. Names with one engine and the same servers share a pool."""

    def __init__(self, now: float, name: str, engine: Engine) -> None:
        self.name = name
        self.engine = engine
        self.cards: tuple[Card, ...] = ()
        self.servers: list[Server] = []
        self.ready: list[Server] = []
        self.rif = 0  # On the ready servers. What hangs on a frozen one delays nobody else.
        self.server_rps = 0.0  # A server's capacity, if the operator has stated the cell's.
        self.errors = ErrorRate()
        self.aversion = Aversion(now)

    @property
    def load(self) -> float:
        return self.rif / (len(self.ready) or 1)

    def recount(self) -> None:
        self.ready = [server for server in self.servers if server.health is Health.READY]
        self.rif = sum(server.rif for server in self.ready)

    def report(self, now: float, *, full: bool) -> PoolReport:
        prefill = self.engine.prefill
        return PoolReport(
            name=self.name,
            rif=self.rif,
            servers=len(self.ready),
            error_rate=self.errors.at(now),
            estimate=self.engine.estimator.estimate,
            token_s=prefill.token_s * prefill.scale,
            capacity_rps=self.server_rps * len(self.ready),
            cards=self.cards if full else (),
        )

    def choose(
        self, candidates: Sequence[Server], choices: int, home: Server | None, saving_s: float, rng: Random
    ) -> Server:
        """`home` while it is the faster choice, and otherwise the least loaded of a few at random."""
        candidates = self.aversion.sift(candidates, rng)
        sample = _sample(candidates, choices, rng) if len(candidates) > choices else candidates
        if home and (not self.aversion.chances or home in candidates):
            latency_s = self.engine.estimator.model.latency_s
            elsewhere = min((server.rif for server in sample if server is not home), default=None)
            if elsewhere is None or latency_s(home.rif) - saving_s < latency_s(elsewhere):
                return home
        works = [server.work for server in sample]
        least = min(works)
        if works.count(least) == 1:
            return sample[works.index(least)]
        return rng.choice([server for server, work in zip(sample, works, strict=True) if work == least])


def _sample(servers: Sequence[Server], count: int, rng: Random) -> list[Server]:
    """As `rng.sample`, in a third of the time."""
    drawn: dict[Server, None] = {}
    while len(drawn) < count:
        drawn[servers[int(rng.random() * len(servers))]] = None
    return [*drawn]
