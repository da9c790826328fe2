"""How a leaf chooses a server: power-of-d on waiting work, and affinity (paper, sections 3.1 and 3.5)."""

import math
from collections.abc import Sequence
from random import Random

from router.core.affinity import miss_cost_s
from router.core.aversion import ErrorRate
from router.core.catalog import Card
from router.core.leaf.pace import Paces
from router.core.leaf.server import Server, ServerGroup
from router.core.messages import PoolReport
from router.core.model.stats import ModelStats

# A request that is decoding delays a newcomer about as much as this many tokens waiting for prefill.
_RUNNING_CHARGE_TOKENS = 256


class Pool:
    """Some models' place in a cell. Names with the same weights and the same servers share a pool."""

    def __init__(self, now: float, name: str, stats: ModelStats, group: ServerGroup) -> None:
        self.name = name
        self.stats = stats
        self.group = group
        self.cards: tuple[Card, ...] = ()
        self.server_rps = 0.0  # A server's capacity, if the operator has stated the cell's.
        self.errors = ErrorRate()
        self.paces = Paces(now)

    def review(self, now: float) -> None:
        self.group.aversion.update(now, self.group.ready)
        self.paces.review(now)

    def report(self, now: float, *, full: bool) -> PoolReport:
        prefill, servers = self.stats.prefill, len(self.group.ready)
        return PoolReport(
            name=self.name,
            rif=self.group.rif,
            servers=servers,
            error_rate=self.errors.at(now),
            estimate=self.stats.estimator.estimate,
            token_s=prefill.token_s * prefill.scale,
            capacity_rps=self.server_rps * servers,
            cards=self.cards if full else (),
        )

    def choose(
        self, candidates: Sequence[Server], choices: int, home: Server | None, saving_s: float, rng: Random
    ) -> Server:
        """`home` while it is the faster choice, and otherwise the least loaded of a few at random."""
        aversion = self.group.aversion
        candidates = aversion.sift(candidates, rng)
        sample = _sample(candidates, choices, rng) if len(candidates) > choices else candidates
        if home and (not aversion.chances or home in candidates) and self._stays(home, saving_s, sample):
            return home
        # A server that fails at once would look idle, and draw every request until it had been blamed.
        costs = [s.rif + s.bounced + s.waiting / _RUNNING_CHARGE_TOKENS for s in sample]
        if slowness := self.paces.slowness:
            # While the pool has room, speed matters more than load. Once it is full, queues should be even.
            own = 1 + max(self.stats.estimator.model.knee - self.group.load, 0) / 2
            costs = [(cost + own) * slowness.get(s, 1) for s, cost in zip(sample, costs, strict=True)]
        least = min(costs)
        if costs.count(least) == 1:
            return sample[costs.index(least)]
        return rng.choice([server for server, cost in zip(sample, costs, strict=True) if cost == least])

    def _stays(self, home: Server, saving_s: float, sample: Sequence[Server]) -> bool:
        others_s = (self._latency_s(server) for server in sample if server is not home)
        miss_s = miss_cost_s(saving_s, min(server.rif for server in sample))
        return self._latency_s(home) < min(others_s, default=math.inf) + miss_s

    def _latency_s(self, server: Server) -> float:
        return self.stats.estimator.model.latency_s(server.rif) * self.paces.slowness.get(server, 1)


def _sample(servers: Sequence[Server], count: int, rng: Random) -> list[Server]:
    """As `rng.sample`, in a third of the time."""
    drawn: dict[Server, None] = {}
    while len(drawn) < count:
        drawn[servers[int(rng.random() * len(servers))]] = None
    return [*drawn]
