"""Reads a router's state into a `Status`."""

import math
from collections.abc import Callable, Collection, Iterator

from msgspec.structs import replace

from router.core import diagnosis
from router.core.alias_status import describe_aliases
from router.core.cache.mirror import UNKNOWN_TOKENS
from router.core.leaf.pool import Pool
from router.core.leaf.router import Leaf
from router.core.leaf.server import Server
from router.core.liveness import Health
from router.core.messages import PoolReport
from router.core.model.latency import PRIOR
from router.core.model.stats import Steps
from router.core.policy import COSTS
from router.core.priority import Priority
from router.core.root.cell import Cell
from router.core.root.endpoint import Endpoint
from router.core.root.router import Root
from router.core.status import (
    CacheStatus,
    CellStatus,
    CostsStatus,
    EndpointStatus,
    Measured,
    OverrideStatus,
    PoolStatus,
    QueueStatus,
    RouteStatus,
    ServerStatus,
    Status,
    diagnosed,
)
from router.core.tally import Outcomes

PRICE, DISCRETE_PRICE = "price", "discrete-price"  # The cost and the policy in force, under `auto`.


def describe(now: float, router: Root | Leaf) -> Status:
    *_, status = describing(lambda: now, router)
    return status


def describing(clock: Callable[[], float], router: Root | Leaf) -> Iterator[Status]:
    """Yields one status again and again as it is filled in. The router may change in between."""
    status = Status(
        role="root" if isinstance(router, Root) else "leaf",
        cell=router.cell,
        id=router.replicas.id,
        replicas=len(router.replicas),
        draining=router.draining,
        in_flight=router.in_flight,
        affinity_keys=len(router.index),
        lag_s=router.lag.worst_s,
        aliases=describe_aliases(router),
    )
    if isinstance(router, Root):
        if (news := router.overrides.news(clock())) and (override := news.override).ttl_s:
            applied_by = router.overrides.applied_by
            status.override = OverrideStatus(
                override.policy, override.affinity, override.ttl_s, applied_by, override.hold
            )
        status.cells = {name: _cell(clock(), cell) for name, cell in router.cells.items()}
        for name in _while_in(lambda: router.endpoints):
            status.endpoints[name] = _endpoint(clock(), router.endpoints[name])
            yield status
    else:
        status.queued = len(router.waiting)
        for name in _while_in(lambda: router.members.pools):
            status.pools[name] = _own_pool(clock(), router, name)
            yield status
        for url in _while_in(lambda: router.members.servers):
            status.servers[url] = _server(clock(), router, router.members.servers[url])
            yield status
    yield status


def _while_in(table: Callable[[], Collection[str]]) -> Iterator[str]:
    """Its keys, less any that have gone by their turn."""
    return (key for key in [*table()] if key in table())


def _cell(now: float, cell: Cell) -> CellStatus:
    return CellStatus(
        health=_cell_health(cell),
        rtt_s=cell.rtt.seconds,
        probe_age_s=_age_s(now, cell.probed_at),
        leaves={url: _word(leaf.health) for url, leaf in cell.leaves.items()},
    )


def _endpoint(now: float, endpoint: Endpoint) -> EndpointStatus:
    endpoint.refresh(now)
    shares = endpoint.shares()
    routes = {
        pool.name: RouteStatus(
            pool=_pool(pool.report, pool.errors.at(now), pool.outcomes(now)),
            health=_cell_health(pool.cell) if pool.report.servers else "no servers",
            in_flight=pool.in_flight,
            cost=endpoint.cost(pool),
            idle_cost=endpoint.idle_cost(pool),
            rtt_s=pool.cell.rtt.seconds,
            share=shares.get(pool.name, 0.0),
            aversion=endpoint.aversion.chances.get(pool.name, 0.0),
            rate_rps=pool.sent.rate_rps(now),
        )
        for pool in endpoint.pools
    }
    settings, name = endpoint.settings, endpoint.name
    in_force, cost = (DISCRETE_PRICE, PRICE) if endpoint.priced else (endpoint.policy, COSTS[endpoint.policy])
    status = EndpointStatus(
        settings.policy_for(name),
        in_force,
        cost,
        settings.affinity_for(name),
        routes,
        settings.objective_for(name),
        rate_rps=endpoint.arrivals.rate_rps(now),
        last_request_age_s=_age_s(now, endpoint.arrivals.last_at),
        outcomes=endpoint.endings.outcomes(now),
    )
    return diagnosed(status)


def _own_pool(now: float, leaf: Leaf, model: str) -> PoolStatus:
    pool = leaf.members.pools[model]
    status = _pool(leaf.pool_report(now, pool), pool.errors.at(now), pool.errors.tally.outcomes(now))
    for key, lane in leaf.waiting.lanes.items():
        if (queue := status.queued.get(key.priority)) and key.model == model:
            queue.oldest_s = max(queue.oldest_s or 0, now - lane.by_age[0].since)
            queue.giving_up |= leaf.waiting.deadline(now, key) is not None
    return replace(
        status,
        measured=_measured(pool),
        objective=leaf.settings.objective_for(model),
        tokens_per_estimate=pool.stats.forecast.rates.usual,
        usual_output_tokens=pool.stats.forecast.lengths.usual,
    )


def _pool(report: PoolReport, error_rate: float, outcomes: Outcomes | None) -> PoolStatus:
    estimate = report.estimate
    return PoolStatus(
        rif=report.rif,
        servers=report.servers,
        saturation=_over_knee(report) if report.saturation is None else report.saturation,
        error_rate=error_rate,
        model=estimate.model if estimate else None,
        samples=estimate.samples if estimate else 0,
        prefill_token_s=report.token_s,
        queued={
            priority: QueueStatus(int(load.rif), int(load.waiting))
            for priority, load in zip(Priority, report.queued, strict=False)
            if load.rif
        },
        listed_servers=report.listed_servers or None,
        outcomes=outcomes,
        condition=diagnosis.condition(outcomes, report.servers, report.listed_servers),
    )


def _over_knee(report: PoolReport) -> float:
    """The saturation of a leaf of an earlier release, which does not report its own."""
    return report.rif / (report.servers or 1) / (report.estimate.model if report.estimate else PRIOR).knee


def _measured(pool: Pool) -> list[Measured]:
    measured = []
    for b in pool.stats.estimator.history().bins:
        mean_s = b.latency / b.weight
        deviation_s = math.sqrt(max(b.squares / b.weight - mean_s**2, 0))
        measured.append(Measured(b.load / b.weight, mean_s, deviation_s, b.weight))
    return sorted(measured, key=lambda point: point.load)


def _server(now: float, leaf: Leaf, server: Server) -> ServerStatus:
    for group in server.groups:
        group.aversion.update(now, group.ready)
    return ServerStatus(
        health=_word(Health.BARRED if server.health is Health.READY and not server.cards else server.health),
        problem=server.problem,
        rif=int(server.load.rif),
        in_flight=int(server.own.rif),
        waiting_tokens=int(server.load.waiting),
        error_rate=server.errors.at(now),
        aversion=max((group.aversion.chances.get(server.name, 0.0) for group in server.groups), default=0.0),
        models=[card.id for card in server.cards],
        cache=_cache(server),
        costs=_costs(pool.stats.steps, server.name) if (pool := leaf.members.pool_of(server)) else None,
        slots=server.slots.count,
        outcomes=server.errors.tally.outcomes(now),
    )


def _cache(server: Server) -> CacheStatus:
    cache, audit = server.cache, server.audit
    return CacheStatus(
        size_tokens=None if cache.size >= UNKNOWN_TOKENS and not cache.published else round(cache.size),
        published=cache.size == cache.published,
        indexed_tokens=round(cache.tokens * cache.rate),
        predicted_hits=audit.predicted_tokens / audit.prompt_tokens if audit.prompt_tokens else None,
        reported_hits=audit.cached_tokens / audit.prompt_tokens if audit.prompt_tokens else None,
    )


def _costs(steps: Steps, server: str) -> CostsStatus:
    costs, evidence = steps.costs(server), steps.fit.evidence.get(server)
    return CostsStatus(
        samples=round(evidence.weight) if evidence else 0,
        own=costs is not steps.pool,
        step_s=costs.base_s,
        request_s=costs.request_s,
        context_token_s=costs.context_s,
        prefill_token_s=costs.prefill_s,
        attention_pair_s=costs.attention * costs.prefill_s,
    )


def _age_s(now: float, instant: float) -> float | None:
    return now - instant if math.isfinite(instant) else None


def _cell_health(cell: Cell) -> str:
    return "drained" if cell.drained else _word(cell.health)


def _word(health: Health) -> str:
    return "unusable" if health is Health.BARRED else health.name.lower()
