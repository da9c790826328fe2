"""Testbed files and fleet files, in a few lines for the terminal."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath

from router.config.fleet import DEFAULT_TENANT, Fleet
from router.core.price import Objective
from router.core.priority import Priority
from router.core.settings import QueueSettings, Tenant
from router.core.sides import shares
from testbed.fleet.spec import CellSpec, Engine, TestbedSpec
from testbed.run.formatting import counted


def describe_fleet(fleet: Fleet) -> Iterator[str]:
    yield f"{counted(len(fleet.cells), 'cell')}, {_routing(fleet.policy, fleet.affinity)}"
    rows = {}
    for name, cell in fleet.cells.items():
        facts = [counted(len(cell.servers), "server"), *_routers(len(cell.roots), len(cell.leaves))]
        facts += [f"gateway {cell.gateway.url}"] if cell.gateway else []
        rows[name] = ", ".join([*facts, *_residency(cell.routes_to), *(["drained"] if cell.drain else [])])
    for model, own in fleet.endpoints.items():
        routing = _routing(fleet.policy_for(model), fleet.affinity_for(model))
        objective = fleet.objective_for(model)
        if own.split:
            sides = (f"{100 * share:.3g}% to {side}" for side, share in shares(own.split).items())
            facts = [" and ".join(sides)]
        else:
            facts = [routing] if objective is Objective.LATENCY else [routing, f"objective {objective}"]
        facts += [f"falls back to {' and then '.join(own.fallback)}"] if own.fallback else []
        rows[f"endpoint {model}"] = ", ".join(facts)
    rows |= _queue(fleet.queue)
    rows |= {f"tenant {name}": _tenant(name, tenant) for name, tenant in fleet.tenants.items()}
    yield from _aligned(rows)


def describe_testbed(spec: TestbedSpec) -> Iterator[str]:
    model = f", model {spec.model}" if spec.model else ""
    yield f"{counted(len(spec.cells), 'cell')}, {_routing(spec.policy, spec.affinity)}{model}"
    yield from _aligned(testbed_facts(spec))


def testbed_facts(spec: TestbedSpec) -> dict[str, str]:
    """A line for each cell, one for the round trips, and one for the queue."""
    rows = {}
    for name, cell in spec.cells.items():
        facts = [
            *_servers(cell, spec.engine),
            *_routers(cell.roots, cell.leaf_count),
            *_residency(cell.routes_to),
        ]
        rows[name] = ", ".join(facts)
    pairs = itertools.combinations(spec.cells, 2)
    if trips := [f"{one} to {other} {spec.round_trip_ms(one, other):g} ms" for one, other in pairs]:
        rows["round trips"] = ", ".join(trips)
    return rows | _queue(spec.queue)


def describe_load(spec: TestbedSpec) -> str:
    load = spec.load
    if load.trace:
        rate_rps, speed = load.trace.rate_rps, load.trace.speed
        pace = f"{rate_rps:g} requests a second" if rate_rps else f"{speed:g} times its own speed"
        size = f"at {pace}, {load.trace.from_s:g} s in"
    elif load.rate_rps:
        size = f"{load.rate_rps:g} requests a second"
    else:
        size = f"{load.utilization:.0%} of capacity" if load.utilization else "sized to the machine"
    origins = spec.origins()
    shares = ", ".join(f"{name} {weight / sum(origins.values()):.0%}" for name, weight in origins.items())
    scale = f", lengths × {load.scale:g}" if load.scale else ""
    what = load.trace.path if load.trace else load.workload
    return f"Load: {what} for {load.duration_s:g} s, {size}{scale}, seed {load.seed}, from {shares}"


def describe_events(spec: TestbedSpec) -> Iterator[str]:
    for event in sorted(spec.events, key=lambda event: event.at_s):
        end_s = event.at_s + event.length_s(spec.load.duration_s)
        yield f"From {event.at_s:g} s to {end_s:g} s: {event.label}"


def _servers(cell: CellSpec, default: Engine | None) -> Iterator[str]:
    if not cell.server_count:
        yield "no servers"
        return
    engine = "running" if cell.urls else cell.engine or default
    yield counted(cell.server_count, f"{engine} server" if engine else "server")
    if cell.hardware:
        yield "as " + " and ".join(dict.fromkeys(PurePath(name).name for name in cell.hardware))
    if cell.gpus:
        yield f"on GPU {'+'.join(map(str, cell.gpus))}"
    if cell.max_num_seqs:
        yield f"batches of {cell.max_num_seqs}"
    if cell.speed:
        yield f"speed {cell.speed:g}"


def _routing(policy: str, affinity: bool) -> str:
    return f"policy {policy}, affinity {'on' if affinity else 'off'}"


def _queue(queue: QueueSettings) -> dict[str, str]:
    """A row, unless every setting is the default."""
    facts = []
    if queue.hold is not None:
        facts.append("holds requests under every policy" if queue.hold else "holds nothing")
    limits_s = queue.max_wait_s
    facts += [f"{each} priority waits at most {limits_s[each]:g} s" for each in Priority if each in limits_s]
    if queue.low_priority_share != QueueSettings().low_priority_share:
        facts.append(f"low priority may fill {100 * queue.low_priority_share:g}% of KV memory")
    return {"the queue": ", ".join(facts)} if facts else {}


def _tenant(name: str, tenant: Tenant) -> str:
    """Its keys are only counted, since this is pasted into tickets and a weak key's hash can be cracked."""
    keys = [counted(len(tenant.key_sha256), "key")] if tenant.key_sha256 else []
    keys += ["the keys in DLB_API_KEYS"] if name == DEFAULT_TENANT else []
    facts = [" and ".join(keys) or "no keys", f"priority {tenant.priority}", f"weight {tenant.weight:g}"]
    if tenant.tokens_per_minute:
        facts.append(f"{tenant.tokens_per_minute:,} tokens a minute")
    if tenant.models is not None:
        facts.append(f"may use {' and '.join(tenant.models) or 'no model'}")
    return ", ".join(facts)


def _routers(roots: int, leaves: int) -> list[str]:
    return [counted(roots, "root"), counted(leaves, "leaf")]


def _residency(routes_to: Sequence[str] | None) -> list[str]:
    return [] if routes_to is None else [f"routes to {' and '.join(routes_to) or 'no cell'}"]


def _aligned(rows: Mapping[str, str]) -> Iterator[str]:
    width = max(map(len, rows))
    return (f"  {name:<{width}}  {facts}" for name, facts in rows.items())
