"""The servers that offer a model, and what a root is told of them."""

import math
from collections.abc import Sequence
from random import Random

from router.core.aversion import ErrorRate
from router.core.cache.common import CommonPrefixes
from router.core.cache.index import Index, Lookup
from router.core.catalog import Card
from router.core.leaf.server import Server, ServerGroup
from router.core.load import IDLE, Load
from router.core.messages import MAX_SHARE, PoolReport
from router.core.model.saturation import saturation
from router.core.model.stats import ModelStats
from router.core.priority import Priority
from router.protocol.keys import Keys

_REVIEW_INTERVAL_S = 1.0
_ALIKE = 1.25  # The paper's policies take servers to be alike unless one is this many times slower.


class Pool:
    """Some models' place in a cell. Names with the same weights and the same servers share a pool."""

    def __init__(self, now: float, name: str, stats: ModelStats, group: ServerGroup) -> None:
        self.name = name
        self.stats = stats
        self.group = group
        self.cards: tuple[Card, ...] = ()
        self.contexts: dict[Server, float] = {}  # The most tokens that each takes, or infinity if unknown.
        self.limits: tuple[float, ...] = ()  # The different ones among those.
        self.listed_servers = 0  # Its own, and any that have yet to say what they offer.
        self.server_rps = 0.0  # A server's capacity, if the operator has stated the cell's.
        self.errors = ErrorRate()
        self.common = CommonPrefixes()
        self.memory_tokens = self.cache_tokens = 0.0  # Of its average server.
        self._slots = 0.0  # The same, among those that have stated or shown a limit.
        self.slowness: dict[str, float] = {}  # Beside the usual server's. Empty while all are alike.
        self._reviewed_at = now

    def set_contexts(self, contexts: dict[Server, float]) -> None:
        self.contexts, self.limits = contexts, tuple(sorted({*contexts.values()}))

    def context_of(self, server: Server) -> float:
        return self.contexts.get(server, math.inf)

    def review(self, now: float) -> None:
        self.group.aversion.update(now, self.group.ready)
        if now - self._reviewed_at >= _REVIEW_INTERVAL_S:
            self._reviewed_at = now
            self.measure()

    def measure(self) -> None:
        """Takes in what changes slowly: its servers' sizes and speeds."""
        servers, rif = self.group.servers, self.group.mean_rif
        steps, forecast = self.stats.steps, self.stats.forecast
        for server in servers:
            server.cache.rate, server.usual_context = forecast.rates.usual, forecast.usual.context
            server.slots.on_running(server.load.rif - server.load.starting)
            # Without their lengths, long replies cannot be told from replies that waited.
            bend = steps.costs(server.name).slots if forecast.knows_lengths else 0
            server.slots.on_fit(bend, server.load.rif)
        self.memory_tokens = sum(server.memory_tokens for server in servers) / (len(servers) or 1)
        self.cache_tokens = sum(server.cache.size for server in servers) / (len(servers) or 1)
        limits = [slots for server in servers if (slots := server.slots.published or server.slots.count)]
        self._slots = sum(limits) / (len(limits) or 1)
        held = rif * forecast.usual.context
        usual_s = steps.pool.step_s(rif, held)
        slowness = {server.name: steps.costs(server.name).step_s(rif, held) / usual_s for server in servers}
        alike = not slowness or max(slowness.values()) < _ALIKE * min(slowness.values())
        self.slowness = {} if alike else slowness

    def look_up(self, index: Index, keys: Keys) -> Lookup:
        memory_tokens = self.cache_tokens / self.stats.forecast.rates.usual
        return Lookup(index, keys, self.common, memory_tokens, len(self.group.ready))

    def report(self, now: float, queued: tuple[Load, ...], *, full: bool) -> PoolReport:
        stats, servers = self.stats, len(self.group.ready)
        limits = self.limits if len(self.limits) == 1 else map(self.context_of, self.group.ready)
        context = max(limits, default=math.inf)
        waiting = sum(load.rif for load in queued[: Priority.LOW.rank])
        return PoolReport(
            name=self.name,
            rif=int(self.group.total.rif + waiting),
            servers=servers,
            error_rate=self.errors.at(now),
            estimate=stats.estimator.estimate,
            token_s=stats.steps.pool.prefill_s * stats.forecast.rates.usual,
            capacity_rps=self.server_rps * servers,
            cards=self.cards if full else (),
            load=self.group.total,
            costs=stats.steps.pool if stats.steps.samples else None,
            memory_tokens=round(self.memory_tokens),
            cache_tokens=round(self.cache_tokens),
            rates=stats.forecast.rates.learned,
            queued=queued,
            context_tokens=int(context) if context < MAX_SHARE else 0,
            listed_servers=self.listed_servers,
            outcomes=self.errors.tally.outcomes(now) if full else None,
            saturation=self._saturation(waiting),
        )

    def _saturation(self, waiting: float) -> float:
        steps, each = self.stats.steps, 1 / (len(self.group.ready) or 1)
        load, ratio = IDLE.plus(self.group.total, each), steps.prefill_ratio.value
        return saturation(steps.pool, ratio, self._slots, self.memory_tokens, load, waiting * each)


def sample(servers: Sequence[Server], count: int, rng: Random) -> Sequence[Server]:
    """All of them, or as `rng.sample`, in a third of the time."""
    if len(servers) <= count:
        return servers
    drawn: dict[Server, None] = {}
    while len(drawn) < count:
        drawn[servers[int(rng.random() * len(servers))]] = None
    return [*drawn]
