"""Sorts a run's requests by priority and by tenant.

A reply names both. But the requests that got none are those that an overload starved, and to leave them out
would flatter their priority and their tenant. So each goes where the replies to the same client went, or
failing that, under what its client asked for.
"""

from collections.abc import Callable

from loadgen.client_settings import ClientSettings
from loadgen.plan import LoadPlan
from loadgen.workloads import WORKLOADS
from router.core.priority import SERVICE_TIERS, Priority
from testbed.run.columns import Labels, Requests, Rows

_USUAL_KEY = "the usual key"  # No tenant's name has a space.
_RANKS: dict[str, int] = {priority: priority.rank for priority in Priority}


def by_priority(plan: LoadPlan, requests: Requests) -> dict[str, Rows]:
    """The highest first."""
    # With tenants, a client that asks for nothing gets its tenant's priority, which only a reply shows.
    usual = "" if requests.tenant.where().any() else Priority.NORMAL.value
    asked = {part: str(asked_priority(client) or usual) for part, client in _clients(plan, requests).items()}
    groups = _grouped(requests.priority, requests.workload, asked.__getitem__)
    return dict(sorted(groups.items(), key=lambda item: _RANKS.get(item[0], len(_RANKS))))


def by_tenant(plan: LoadPlan, requests: Requests) -> dict[str, Rows]:
    """In order of name. A key whose tenant no reply named stands for it."""
    variables = {part: client.key_env for part, client in _clients(plan, requests).items()}
    if not any(variables.values()) and not requests.tenant.where().any():
        return {}
    keys = {part: f"the key in {name}" if name else _USUAL_KEY for part, name in variables.items()}
    return _grouped(requests.tenant, requests.workload.renamed(keys.__getitem__), str)


def _grouped(told: Labels, clients: Labels, otherwise: Callable[[str], str]) -> dict[str, Rows]:
    """By what each was `told`, or else what its client was most often told, or else by `otherwise`."""
    usual = {client: told[rows].commonest() for client, rows in clients.groups().items()}
    return told.otherwise(clients.renamed(lambda client: usual.get(client) or otherwise(client))).groups()


def _clients(plan: LoadPlan, requests: Requests) -> dict[str, ClientSettings]:
    is_known = plan.trace or plan.workload in WORKLOADS  # A later release's run may have another.
    return {part: plan.client(part) if is_known else ClientSettings() for part in requests.workload.names}


def asked_priority(client: ClientSettings) -> Priority | None:
    """As a router reads it: the header comes before the service tier."""
    if named := client.headers.get("x-dlb-priority", "").strip().lower():
        return Priority(named) if named in _RANKS else None
    return SERVICE_TIERS.get(client.service_tier or "")
