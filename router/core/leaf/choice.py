"""A leaf's choice of server: by the price under `auto`, and by the paper's rule under its policies.

By that rule, a leaf draws eight servers and takes the one with the least work: its waiting prompt tokens,
plus 256 for each request in flight. If some servers are much slower, their work weighs more.
"""

import math
from collections.abc import Sequence
from random import Random

from router.core.cache.index import Lookup, miss_cost_s
from router.core.leaf.pool import Pool
from router.core.leaf.server import Server
from router.core.load import COLD, Job
from router.core.price import price
from router.core.record import Option

# A request that is decoding delays a newcomer about as much as this many tokens waiting for prefill.
_RUNNING_CHARGE_TOKENS = 256


def quote(
    pool: Pool, servers: Sequence[Server], job: Job, lookup: Lookup | None, urgency: float, leaves: int
) -> list[Option]:
    costs, options = pool.stats.steps.costs, []
    for server in servers:
        reuse = lookup.reuse(server.cache) if lookup else COLD
        load = server.expected(job, leaves)
        price_s = price(costs(server.name), load, server.memory_tokens, job, reuse, urgency)
        options.append(Option(server.name, server.load.rif, price_s, reuse.cached))
    return options


def least_loaded(pool: Pool, servers: Sequence[Server], rng: Random) -> Server:
    costs = [s.load.rif + s.bounced + s.load.waiting / _RUNNING_CHARGE_TOKENS for s in servers]
    if slowness := pool.slowness:
        # While the pool has room, speed matters more than load. Once it is full, queues should be even.
        own = 1 + max(pool.stats.estimator.model.knee - pool.group.mean_rif, 0) / 2
        costs = [(cost + own) * slowness.get(s.name, 1) for s, cost in zip(servers, costs, strict=True)]
    return least(servers, costs, rng)


def stays(pool: Pool, home: Server, servers: Sequence[Server], job: Job, lookup: Lookup) -> bool:
    """The paper's conditional affinity: whether the request would end sooner at its home."""
    model, prefill_s = pool.stats.estimator.model, job.prompt * pool.stats.steps.pool.prefill_s
    at_home, least_rif = lookup.worth(home.cache), min(server.load.rif for server in servers)

    def latency_s(server: Server) -> float:
        miss_s = miss_cost_s((at_home - lookup.worth(server.cache)) * prefill_s, least_rif)
        return model.latency_s(server.load.rif) * pool.slowness.get(server.name, 1) + miss_s

    return latency_s(home) < min((latency_s(s) for s in servers if s is not home), default=math.inf)


def least(servers: Sequence[Server], costs: Sequence[float], rng: Random) -> Server:
    lowest = min(costs)
    if costs.count(lowest) == 1:
        return servers[costs.index(lowest)]
    return rng.choice([server for server, cost in zip(servers, costs, strict=True) if cost == lowest])
