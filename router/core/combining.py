"""One status for an address, from those of its workers.

What a worker counts of its own requests is added up. What it says of the whole cell is not, since each has
the same figure from gossip. Trouble is shown at its worst. What is learned comes from the worker that has had
the most requests to learn from.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from msgspec.structs import replace

from router.core import diagnosis
from router.core.status import (
    EndpointStatus,
    PoolStatus,
    QueueStatus,
    RouteStatus,
    ServerStatus,
    Status,
    diagnosed,
)
from router.core.tally import Outcomes, together, worst

K = TypeVar("K")
T = TypeVar("T")


def combined(parts: Sequence[Status]) -> Status:
    return replace(
        parts[0],
        replicas=max(part.replicas for part in parts),
        in_flight=sum(part.in_flight for part in parts),
        queued=sum(part.queued for part in parts),
        affinity_keys=max(part.affinity_keys for part in parts),
        lag_s=max(part.lag_s for part in parts),
        cells=_by_key((part.cells for part in parts), lambda cells: cells[0]),
        endpoints=_by_key((part.endpoints for part in parts), _endpoint),
        pools=_by_key((part.pools for part in parts), _own_pool),
        servers=_by_key((part.servers for part in parts), _server),
    )


def _by_key(tables: Iterable[Mapping[K, T]], combine: Callable[[list[T]], T]) -> dict[K, T]:
    grouped: dict[K, list[T]] = defaultdict(list)
    for table in tables:
        for key, value in table.items():
            grouped[key].append(value)
    return {key: combine(values) for key, values in grouped.items()}


def _endpoint(parts: list[EndpointStatus]) -> EndpointStatus:
    parts = sorted(parts, key=lambda part: (-(part.rate_rps or 0), _or_never(part.last_request_age_s)))
    ages_s = [part.last_request_age_s for part in parts if part.last_request_age_s is not None]
    rate_rps = sum(part.rate_rps or 0 for part in parts)
    routes = _by_key((part.cells for part in parts), _route)
    if rate_rps:  # Otherwise the shares are those of the worker that had the last request.
        for name, route in routes.items():
            shares = (part.cells[name].share * (part.rate_rps or 0) for part in parts if name in part.cells)
            route.share = sum(shares) / rate_rps
    endpoint = replace(
        parts[0],
        cells=routes,
        rate_rps=rate_rps,
        last_request_age_s=min(ages_s, default=None),
        outcomes=together(*(part.outcomes for part in parts)),
    )
    return diagnosed(endpoint)


def _route(parts: list[RouteStatus]) -> RouteStatus:
    pools = [part.pool for part in parts]
    return replace(
        parts[0],
        pool=_pool(pools, worst(*(pool.outcomes for pool in pools))),  # Each may be a leaf's count.
        in_flight=sum(part.in_flight for part in parts),
        rate_rps=sum(part.rate_rps for part in parts),
        aversion=max(part.aversion for part in parts),
    )


def _own_pool(parts: list[PoolStatus]) -> PoolStatus:
    parts = sorted(parts, key=lambda part: _by_experience(part.outcomes))
    pool = _pool(parts, together(*(part.outcomes for part in parts)))
    return replace(pool, queued=_by_key((part.queued for part in parts), _queue))


def _pool(parts: list[PoolStatus], outcomes: Outcomes | None) -> PoolStatus:
    first = parts[0]
    return replace(
        first,
        error_rate=max(part.error_rate for part in parts),
        outcomes=outcomes,
        condition=diagnosis.condition(outcomes, first.servers, first.listed_servers),
    )


def _queue(parts: list[QueueStatus]) -> QueueStatus:
    return replace(
        max(parts, key=lambda part: part.requests),
        oldest_s=max((part.oldest_s for part in parts if part.oldest_s is not None), default=None),
        giving_up=any(part.giving_up for part in parts),
    )


def _server(parts: list[ServerStatus]) -> ServerStatus:
    return replace(
        min(parts, key=lambda part: _by_experience(part.outcomes)),
        in_flight=sum(part.in_flight for part in parts),
        error_rate=max(part.error_rate for part in parts),
        aversion=max(part.aversion for part in parts),
        outcomes=together(*(part.outcomes for part in parts)),
    )


def _by_experience(outcomes: Outcomes | None) -> int:
    return -outcomes.requests if outcomes else 0


def _or_never(age_s: float | None) -> float:
    return math.inf if age_s is None else age_s
