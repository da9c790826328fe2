"""A router's state, as operators see it in `/dlb/status`, `dlb status` and the metrics."""

import math
from typing import Literal

from msgspec import Struct

from router.core.leaf.pool import Pool
from router.core.leaf.router import Leaf
from router.core.leaf.server import Server
from router.core.liveness import Health
from router.core.model.latency import PRIOR, LatencyModel
from router.core.policy import COSTS
from router.core.root.cell import Cell, RemotePool
from router.core.root.endpoint import Endpoint
from router.core.root.router import Root
from router.protocol.bounds import Amount, Positive


class CellStatus(Struct):
    health: str
    rtt_s: float
    probe_age_s: float | None
    leaves: dict[str, str]


class Measured(Struct):
    """The recent requests that met about the same load: one of the bins that the model is fitted to."""

    load: Amount
    mean_s: Amount
    deviation_s: Amount
    weight: Positive  # How many requests, after decay.


class PoolStatus(Struct, kw_only=True):
    """One model in one cell."""

    rif: int
    servers: int
    saturation: float  # Load over the knee. Past 1, requests queue.
    error_rate: float
    model: LatencyModel | None
    samples: int
    prefill_token_s: float
    measured: list[Measured] = []  # Only a leaf has these.


class RouteStatus(Struct):
    """One model in one cell, as a root weighs it."""

    pool: PoolStatus
    health: str
    in_flight: int  # From this root.
    cost: float
    idle_cost: float  # What it would be with no load and no distance.
    rtt_s: float
    share: float  # Of this root's recent requests.
    aversion: float


class EndpointStatus(Struct):
    policy: str
    in_force: str
    cost: str
    affinity: bool
    cells: dict[str, RouteStatus]


class ServerStatus(Struct):
    health: str
    rif: int
    in_flight: int  # From this leaf.
    waiting_tokens: int
    error_rate: float
    aversion: float
    models: list[str]


class OverrideStatus(Struct):
    policy: str | None
    affinity: bool | None
    expires_in_s: float
    applied_by: int  # Roots of this cell. Compare with `replicas`.


class Status(Struct, kw_only=True):
    version: int = 1
    role: Literal["root", "leaf"]
    cell: str
    id: str
    replicas: int
    draining: bool
    in_flight: int
    affinity_keys: int
    override: OverrideStatus | None = None  # A root fills these three,
    cells: dict[str, CellStatus] = {}
    endpoints: dict[str, EndpointStatus] = {}
    pools: dict[str, PoolStatus] = {}  # and a leaf these.
    servers: dict[str, ServerStatus] = {}


def describe(now: float, router: Root | Leaf) -> Status:
    status = Status(
        role="root" if isinstance(router, Root) else "leaf",
        cell=router.cell,
        id=router.replicas.id,
        replicas=len(router.replicas),
        draining=router.draining,
        in_flight=router.in_flight,
        affinity_keys=len(router.affinity),
    )
    if isinstance(router, Root):
        if (news := router.overrides.news(now)) and (override := news.override).ttl_s:
            applied_by = router.overrides.applied_by
            status.override = OverrideStatus(override.policy, override.affinity, override.ttl_s, applied_by)
        status.cells = {name: _cell(now, cell) for name, cell in router.cells.items()}
        status.endpoints = {name: _endpoint(now, endpoint) for name, endpoint in router.endpoints.items()}
    else:
        status.pools = {name: _pool(now, pool) for name, pool in router.members.pools.items()}
        status.servers = {url: _server(now, server) for url, server in router.members.servers.items()}
    return status


def _cell(now: float, cell: Cell) -> CellStatus:
    return CellStatus(
        health=_cell_health(cell),
        rtt_s=cell.rtt.seconds,
        probe_age_s=now - cell.probed_at if math.isfinite(cell.probed_at) else None,
        leaves={url: _word(leaf.health) for url, leaf in cell.leaves.items()},
    )


def _endpoint(now: float, endpoint: Endpoint) -> EndpointStatus:
    endpoint.refresh(now)
    shares, cost = endpoint.shares(), COSTS[endpoint.policy]
    routes = {
        pool.name: RouteStatus(
            pool=_pool(now, pool),
            health=_cell_health(pool.cell) if pool.report.servers else "no servers",
            in_flight=pool.in_flight,
            cost=endpoint.cost(pool),
            idle_cost=cost.of(endpoint.models[pool.name], 0, 0),
            rtt_s=pool.cell.rtt.seconds,
            share=shares.get(pool.name, 0.0),
            aversion=endpoint.aversion.chances.get(pool.name, 0.0),
        )
        for pool in endpoint.pools
    }
    settings, name = endpoint.settings, endpoint.name
    return EndpointStatus(
        settings.policy_for(name), endpoint.policy, cost, settings.affinity_for(name), routes
    )


def _pool(now: float, pool: Pool | RemotePool) -> PoolStatus:
    report = pool.report if isinstance(pool, RemotePool) else pool.report(now, full=False)
    estimate = report.estimate
    return PoolStatus(
        rif=report.rif,
        servers=report.servers,
        saturation=report.rif / (report.servers or 1) / (estimate.model if estimate else PRIOR).knee,
        error_rate=pool.errors.at(now),
        model=estimate.model if estimate else None,
        samples=estimate.samples if estimate else 0,
        prefill_token_s=report.token_s,
        measured=_measured(pool) if isinstance(pool, Pool) else [],
    )


def _measured(pool: Pool) -> list[Measured]:
    measured = []
    for b in pool.stats.estimator.history().bins:
        mean_s = b.latency / b.weight
        deviation_s = math.sqrt(max(b.squares / b.weight - mean_s**2, 0))
        measured.append(Measured(b.load / b.weight, mean_s, deviation_s, b.weight))
    return sorted(measured, key=lambda point: point.load)


def _server(now: float, server: Server) -> ServerStatus:
    for group in server.groups:
        group.aversion.update(now, group.ready)
    return ServerStatus(
        health=_word(server.health),
        rif=server.rif,
        in_flight=server.own_rif,
        waiting_tokens=server.waiting,
        error_rate=server.errors.at(now),
        aversion=max((group.aversion.chances.get(server.name, 0.0) for group in server.groups), default=0.0),
        models=[card.id for card in server.cards],
    )


def _cell_health(cell: Cell) -> str:
    return "drained" if cell.drained else _word(cell.health)


def _word(health: Health) -> str:
    return "unusable" if health is Health.BARRED else health.name.lower()
