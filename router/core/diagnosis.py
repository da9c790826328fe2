"""What a status means, in words. The live page and `dlb status` both show these, so they cannot disagree.

A cell is failing when at least half of its recent requests failed, and at least three. "Recent" means the 5
s before its last request ended. A failing cell that then gets no request for 30 s is shown as `was failing`
for ten minutes, because nobody knows.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from router.core.formatting import duration, percent
from router.core.policy import Cost, Policy
from router.core.tally import Outcomes

if TYPE_CHECKING:
    from router.core.status import EndpointStatus, PoolStatus, RouteStatus

READY, DEGRADED, WAS_FAILING, FAILING = "ready", "degraded", "was failing", "failing"

_DEGRADED_SHARE = 0.05
_NOTICEABLE_AGE_S = 5.0
_MOST_NAMES = 3

_UNAVAILABLE = {
    "draining": "its leaves are stopping, or reach too few of its servers",
    "drained": "the fleet file drains it",
    "down": "its leaves refuse connections",
    "silent": "its leaves do not answer",
    "unusable": "no leaf answers for it",
    "no servers": "it has no server that is ready",
}
_BASELINES: dict[str, str] = {
    Policy.RANDOM: "in proportion to its servers",
    Policy.LOCAL: "the home cell, or else the least loaded",
    Policy.MNLB: "as planned for the least network latency",
}


def condition(outcomes: Outcomes | None, servers: int, listed_servers: int | None) -> str:
    """How a pool is doing. Health says only whether it answers, as one that fails at once still does."""
    if outcomes and outcomes.are_failing:
        return FAILING if outcomes.are_recent else WAS_FAILING
    return DEGRADED if _has_errors(outcomes) or servers < (listed_servers or 0) else READY


def why(endpoint: "EndpointStatus", route: "RouteStatus") -> str:
    """The reason for a cell's share of the traffic."""
    if route.health != READY:
        return _UNAVAILABLE.get(route.health, route.health)
    is_failing = route.pool.condition == FAILING
    if is_failing and not any(map(_is_serving, endpoint.cells.values())):
        return "it fails, but no cell does better"
    if route.aversion:
        return f"avoided {percent(route.aversion)} of the time for its errors"
    if is_failing:
        return "it fails, so its requests are retried elsewhere"
    if reason := _BASELINES.get(endpoint.in_force):
        return reason
    rivals = [other for other in endpoint.cells.values() if _is_serving(other) and not other.aversion]
    best = min(rivals, key=lambda other: other.cost)
    if route.cost <= best.cost:
        return "least loaded" if endpoint.cost == Cost.RIF else "cheapest"
    if endpoint.cost == Cost.RIF:
        return "more loaded"
    gaps = {
        "further": route.rtt_s - best.rtt_s,
        "slower": route.idle_cost - best.idle_cost,
        "busier": (route.cost - route.rtt_s - route.idle_cost) - (best.cost - best.rtt_s - best.idle_cost),
    }
    return f"{max(gaps, key=gaps.__getitem__)}: costs {duration(route.cost - best.cost)} more"


def problems(endpoint: "EndpointStatus") -> Iterator[str]:
    """What an operator should know of a model: what its clients see, then each cell that is in trouble."""
    routes = endpoint.cells
    if not any(map(_is_serving, routes.values())):
        is_every = all(route.pool.condition == FAILING for route in routes.values())
        verdict = "Every cell is failing" if is_every else "No cell is ready"
        yield f"{verdict}, so traffic has nowhere better to go."
    if endpoint.outcomes and endpoint.outcomes.failed and endpoint.outcomes.are_recent:
        yield f"Clients got errors: {_failures(endpoint.outcomes)}."
    for name, route in routes.items():
        if route.health != READY:
            yield f"{name} is not ready: {why(endpoint, route)}."
        elif trouble := trouble_of(name, route.pool):
            yield trouble + _diversion(endpoint, route)


def trouble_of(name: str, pool: "PoolStatus") -> str:
    """Empty if it has none."""
    causes = [_failures(pool.outcomes)] if pool.outcomes and _has_errors(pool.outcomes) else []
    if pool.servers < (pool.listed_servers or 0):
        causes.append(
            f"{pool.servers} of {pool.listed_servers} servers {'is' if pool.servers == 1 else 'are'} ready"
        )
    verdict = "was failing when last tried" if pool.condition == WAS_FAILING else f"is {pool.condition}"
    return f"{name} {verdict}: {', and '.join(causes)}." if causes else ""


def _diversion(endpoint: "EndpointStatus", route: "RouteStatus") -> str:
    """Where a cell's traffic has gone for its errors, if it has."""
    takers = [
        name
        for name, other in endpoint.cells.items()
        if other is not route and other.rate_rps and _is_serving(other)
    ]
    is_shunned = route.pool.condition == FAILING or (route.aversion and _has_errors(route.pool.outcomes))
    if not (takers and is_shunned and route.share):  # With no share, this root never sent it anything.
        return ""
    names = ", ".join(takers) if len(takers) <= _MOST_NAMES else f"{len(takers)} other cells"
    return f" Because of those errors, this root has moved traffic to {names}."


def _failures(outcomes: Outcomes) -> str:
    ago = f"; the last ended {outcomes.age_s:.0f} s ago" if outcomes.age_s > _NOTICEABLE_AGE_S else ""
    share = percent(outcomes.failed_share)
    return f"{share} of recent requests failed ({outcomes.failed:,} of {outcomes.requests:,}{ago})"


def _has_errors(outcomes: Outcomes | None) -> bool:
    return outcomes is not None and outcomes.failed_share >= _DEGRADED_SHARE


def _is_serving(route: "RouteStatus") -> bool:
    return route.health == READY and route.pool.condition != FAILING
