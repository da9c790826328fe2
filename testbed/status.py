"""A router's status as tables for a terminal. Names are always `Text`, so none is read as markup."""

from collections.abc import Iterable, Iterator

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from router.core.diagnosis import DEGRADED, FAILING, READY, WAS_FAILING, trouble_of, why
from router.core.formatting import duration, percent
from router.core.policy import Cost
from router.core.status import EndpointStatus, OverrideStatus, PoolStatus, RouteStatus, Status
from router.core.tally import Outcomes

_POOL_COLUMNS = ("servers", "RIF", "saturation", "base", "knee", "errors")
_QUEUE_COLUMNS = ("priority", "requests", "uncached tokens")


def render(status: Status) -> RenderableType:
    state = f", {status.queued} of them waiting" if status.queued else ""
    state += ", draining" if status.draining else ""
    state += f", and its loop has been {_seconds(status.lag_s)} late" if status.lag_s > 0.1 else ""
    company = f"one of {status.replicas}"
    if status.workers:
        company = f"with {len(status.workers)} workers, among {status.replicas} replicas"
    title = f"A {status.role} of {status.cell}, {company}: {status.in_flight} in flight{state}"
    parts: list[RenderableType] = [Text(title, style="bold")]
    if override := status.override:
        parts.append(_override(override))
    parts += _aliases(status)
    if status.role == "root":
        parts.append(_cells(status))
        for name, endpoint in status.endpoints.items():
            parts += _endpoint(name, endpoint)
        parts += _queues_of_cells(status)
    else:
        parts += [_warning(text) for name, pool in status.pools.items() if (text := trouble_of(name, pool))]
        parts += [_pools(status), *_own_queue(status), _servers(status), _costs(status), _caches(status)]
    if status.workers:
        parts.append(_workers(status))
    return Group(*parts)


def _workers(status: Status) -> Table:
    rows = [
        (
            str(worker.number),
            str(worker.pid or "-"),
            worker.state,
            *map(_number, (worker.connections, worker.in_flight, worker.restarts)),
            _seconds(worker.lag_s),
        )
        for worker in status.workers
    ]
    return _table("", ("worker", "pid", "state", "connections", "in flight", "restarts", "loop lag"), rows)


def _override(override: OverrideStatus) -> Text:
    switches = {"affinity": override.affinity, "hold": override.hold}
    changes = [f"policy {override.policy}"] if override.policy else []
    changes += [f"{name} {'on' if is_on else 'off'}" for name, is_on in switches.items() if is_on is not None]
    what = f": {', '.join(changes)}" if changes else ""
    return _plain(f"An operator's override is in force for {override.expires_in_s:.0f} s more{what}.")


def _cells(status: Status) -> Table:
    rows = [
        (
            name,
            _state(cell.health, (e.cells[name].pool for e in status.endpoints.values() if name in e.cells)),
            f"{sum(health == READY for health in cell.leaves.values())} of {len(cell.leaves)}",
            _seconds(cell.rtt_s if cell.probe_age_s is not None else None),
            _seconds(cell.probe_age_s),
        )
        for name, cell in status.cells.items()
    ]
    return _table("", ("cell", "health", "leaves ready", "round trip", "probe age"), rows)


def _state(health: str, pools: Iterable[PoolStatus]) -> str:
    """A cell that answers is only as well as its worst model."""
    conditions = {pool.condition for pool in pools} if health == READY else set()
    return next((each for each in (FAILING, WAS_FAILING, DEGRADED) if each in conditions), health)


def _endpoint(name: str, endpoint: EndpointStatus) -> Iterator[RenderableType]:
    policy = endpoint.policy
    if endpoint.in_force != policy:
        policy += f", now {endpoint.in_force}" + (
            " while it learns latencies" if endpoint.cost == Cost.RIF else ""
        )
    yield _plain(f"{name}: {policy}; affinity {'on' if endpoint.affinity else 'off'}{_traffic(endpoint)}")
    yield from map(_warning, endpoint.problems)
    routes, cost = endpoint.cells.items(), "{:.2f}".format if endpoint.cost == Cost.RIF else _seconds
    loads = [(cell, *_pool(route.pool), cost(route.cost)) for cell, route in routes]
    yield _table("", ("cell", *_POOL_COLUMNS, "cost"), loads)
    shares = [(cell, _share(endpoint, route), why(endpoint, route)) for cell, route in routes]
    yield _table("", ("cell", "share", "why"), shares)


def _traffic(endpoint: EndpointStatus) -> str:
    if endpoint.rate_rps is None:
        return ""
    if endpoint.rate_rps:
        return f"; {endpoint.rate_rps:,.1f} requests a second"
    age_s = endpoint.last_request_age_s
    return "; idle, with no request yet" if age_s is None else f"; idle, with no request for {age_s:,.0f} s"


def _aliases(status: Status) -> Iterator[RenderableType]:
    rows = [
        (
            name,
            ", ".join(f"{side} {percent(share)}" for side, share in alias.split.items()) or "-",
            ", ".join(alias.fallback) or "-",
            ", ".join(alias.serving) or "none",
        )
        for name, alias in status.aliases.items()
    ]
    if rows:
        yield _table("Aliases", ("name", "split", "fallback", "models with servers"), rows)
    yield from (_warning(problem) for alias in status.aliases.values() for problem in alias.problems)


def _share(endpoint: EndpointStatus, route: RouteStatus) -> str:
    if endpoint.rate_rps is None:
        return percent(route.share)
    total_rps = sum(each.rate_rps for each in endpoint.cells.values())
    return percent(route.rate_rps / total_rps) if total_rps else "-"


def _queues_of_cells(status: Status) -> Iterator[Table]:
    rows = [
        (model, cell, priority, _number(queue.requests), _number(queue.prompt_tokens))
        for model, endpoint in status.endpoints.items()
        for cell, route in endpoint.cells.items()
        for priority, queue in route.pool.queued.items()
    ]
    if rows:
        yield _table("Waiting at the cells' leaves", ("model", "cell", *_QUEUE_COLUMNS), rows)


def _own_queue(status: Status) -> Iterator[Table]:
    rows = [
        (
            model,
            priority,
            _number(queue.requests),
            _number(queue.prompt_tokens),
            _seconds(queue.oldest_s),
            "giving up: newest first" if queue.giving_up else "-",
        )
        for model, pool in status.pools.items()
        for priority, queue in pool.queued.items()
    ]
    if rows:
        columns = ("model", *_QUEUE_COLUMNS, "oldest here", "clients here")
        yield _table("Waiting at this cell's leaves", columns, rows)


def _pools(status: Status) -> Table:
    rows = [
        (name, *_pool(pool), pool.objective or "-", _number(pool.usual_output_tokens))
        for name, pool in status.pools.items()
    ]
    return _table("", ("model", *_POOL_COLUMNS, "objective", "usual reply"), rows)


def _costs(status: Status) -> Table:
    rows = [
        (
            url,
            *map(
                _seconds,
                (costs.step_s, costs.request_s, 1000 * costs.context_token_s, 1000 * costs.prefill_token_s),
            ),
            str(costs.samples),
            "its own" if costs.own else "the pool's",
        )
        for url, server in status.servers.items()
        if (costs := server.costs)
    ]
    columns = ("server", "step", "+ a request", "+ 1k context", "1k prefill", "samples", "costs")
    return _table("Learned step costs", columns, rows)


def _caches(status: Status) -> Table:
    rows = [
        (
            url,
            f"{cache.size_tokens:,}, {'published' if cache.published else 'learned'}"
            if cache.size_tokens
            else "unknown",
            _number(cache.indexed_tokens),
            *("-" if hits is None else f"{hits:.0%}" for hits in (cache.predicted_hits, cache.reported_hits)),
        )
        for url, server in status.servers.items()
        if (cache := server.cache)
    ]
    return _table(
        "Prefix caches, in tokens", ("server", "size", "indexed", "hits predicted", "hits reported"), rows
    )


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}"


def _servers(status: Status) -> Table:
    columns = ["server", "health", "RIF", "waiting tokens", "errors", "avoided"]
    rows: list[tuple[str, ...]] = [
        (
            url,
            s.health,
            str(s.rif),
            str(s.waiting_tokens),
            _errors(s.outcomes, s.error_rate),
            percent(s.aversion),
        )
        for url, s in status.servers.items()
    ]
    slots = [server.slots for server in status.servers.values()]
    if any(slots):
        columns.append("learned slots")
        rows = [(*row, _number(count)) for row, count in zip(rows, slots, strict=True)]
    if any(problems := [server.problem for server in status.servers.values()]):
        columns.append("why")
        rows = [(*row, problem) for row, problem in zip(rows, problems, strict=True)]
    return _table("", columns, rows)


def _pool(pool: PoolStatus) -> tuple[str, ...]:
    base, knee = (_seconds(pool.model.base_s), f"{pool.model.knee:.1f}") if pool.model else ("-", "-")
    servers = f"{pool.servers} of {pool.listed_servers}" if pool.listed_servers else str(pool.servers)
    errors = _errors(pool.outcomes, pool.error_rate)
    return servers, str(pool.rif), f"{pool.saturation:.2f}", base, knee, errors


def _errors(outcomes: Outcomes | None, moving_rate: float) -> str:
    """An older router has only the moving rate."""
    return percent(outcomes.failed_share) if outcomes else f"{moving_rate:.0%}"


def _seconds(value_s: float | None) -> str:
    if value_s is None:
        return "-"
    return f"{value_s * 1e6:.0f} µs" if 0 < value_s < 0.001 else duration(value_s)


def _table(title: str, columns: Iterable[str], rows: Iterable[tuple[str, ...]]) -> Table:
    table = Table(
        title=_plain(title) if title else None,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        padding=(0, 1, 0, 0),
    )
    for column in columns:
        # Figures stay whole, and names and reasons wrap. A name that was cut could read like another.
        table.add_column(column, overflow="fold", no_wrap=column in _POOL_COLUMNS)
    for row in rows:
        table.add_row(*map(_plain, row))
    return table


def _warning(text: str) -> Text:
    return Text.assemble(_plain(text), style="red")


def _plain(text: str) -> Text:
    """A server chooses its models' names, and must not be able to steer the terminal with them."""
    return Text("".join(character if character.isprintable() else "?" for character in text))
