"""Prometheus metrics. Every label is a name from the fleet file or from a server, never a client's text."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from router.core.priority import Priority
from router.core.record import Outcome, Record
from router.core.status import PoolStatus, QueueStatus, Status
from router.net.admin.exposition import Histogram, Labels, write

_LABELS = ("model", "cell")
_NOT_QUEUED = QueueStatus(0, 0)

_Readings = Iterator[tuple[tuple[str, ...], dict[str, float | None]]]

# A series has only as many labels as it has values. So `tenant`, which not all have, comes last.
_TOTALS = {
    "prompt_tokens": "Prompt tokens, where replies give them.",
    "cached_tokens": "Those of them that were in a prefix cache.",
    "output_tokens": "Output tokens, where replies give them.",
    "estimated_prompt_tokens": "Prompt tokens, from the length of the text, where replies give none.",
    "estimated_output_tokens": "Events that carried a token, in streams that give no usage.",
    "left_before_first_token": "Requests whose clients left while they waited.",
}
COUNTERS = {
    "requests": ((*_LABELS, "outcome", "tenant"), "Routed requests, by how they ended."),
    "alias_requests": (
        ("alias", "side", "model", "outcome", "tenant"),
        "Those that named an alias. Where the model is not the side, they fell back.",
    ),
    "refusals": (("code", "tenant"), "Errors that this router gave itself."),
    "retries": (("model",), "Attempts on servers after a request's first."),
    "affinity": (("model", "result"), "Requests that were new, stayed or moved."),
    **{name: ((*_LABELS, "tenant"), text) for name, text in _TOTALS.items()},
}
HISTOGRAMS = {
    "request_duration_seconds": (_LABELS, "The latency of successful requests."),
    "time_to_first_token_seconds": (_LABELS, "The wait for a stream's first token."),
    "queue_wait_seconds": ((*_LABELS, "priority"), "The waits of requests that were held."),
}
GAUGES = {
    "loop_lag_seconds": ((), "The latest that this router's own loop has been, in the last 10 to 20 s."),
    "in_flight": ((), "Requests in this router."),
    "buffered_bytes": ((), "Bytes of requests held for a possible retry."),
    "replicas": ((), "Live routers of this tier in this cell, counting this one."),
    "draining": ((), "1 once this router has been told to stop."),
    "affinity_keys": ((), "Entries in the index of caches."),
    "cell_up": (("cell",), "1 if one of the cell's leaves answers."),
    "rtt_seconds": (("cell",), "The measured round trip to the cell."),
    "probe_age_seconds": (("cell",), "The age of the newest report from the cell."),
    "rif": (_LABELS, "Requests on the cell's healthy servers, and waiting for them above low priority."),
    "queued": ((*_LABELS, "priority"), "Requests that wait at the cell's leaves."),
    "queue_oldest_seconds": ((*_LABELS, "priority"), "The longest wait in this leaf's queue."),
    "clients_giving_up": ((*_LABELS, "priority"), "1 while this leaf serves the newest first."),
    "servers": (_LABELS, "Healthy servers."),
    "saturation": (_LABELS, "The share of the servers' capacity that is in use. Past 1, requests queue."),
    "error_rate": (_LABELS, "The moving error rate."),
    "model_base_seconds": (_LABELS, "The latency model's latency with no queue."),
    "model_knee": (_LABELS, "The RIF for each server at which queueing begins."),
    "model_softness": (_LABELS, "The width of the latency model's bend."),
    "prefill_token_seconds": (_LABELS, "The learned prefill time for each token."),
    "cost": (_LABELS, "The cell's cost under the policy in force."),
    "routing_share": (_LABELS, "The cell's share of this root's recent requests."),
    "aversion": (_LABELS, "The chance that the cell is passed over for its errors."),
    "policy": (("model", "policy"), "1 for the policy in force."),
    "alias_share": (("alias", "side"), "The side's share of the split, as the fleet file has it."),
    "server_up": (("server",), "1 if the server takes requests."),
    "server_rif": (("server",), "Requests in flight on the server, from every source."),
    "server_waiting_tokens": (("server",), "Uncached prompt tokens that await a first token."),
    "server_slots": (("server",), "The requests that the server runs at once, if it has shown a limit."),
    "server_aversion": (("server",), "The chance that the server is passed over for its errors."),
}


class Counts(NamedTuple):
    """What one worker has counted since it last handed its counts over."""

    begun: set[tuple[str, str, str]]
    tables: dict[str, dict[Labels, Any]]


class Metrics:
    """Counts are plain numbers until they are asked for, and gauges are then read from the status."""

    def __init__(self, process: Collector | None = None) -> None:
        self._counts = {name: defaultdict[Labels, int](int) for name in COUNTERS}
        self._times = {name: defaultdict[Labels, Histogram](Histogram) for name in HISTOGRAMS}
        self._begun: set[tuple[str, str, str]] = set()
        self._process = process or ProcessCollector(registry=None)

    def take(self) -> Counts | None:
        """Counting then starts again from nothing."""
        tables = {name: dict(series) for name, series in self._tables().items() if series}
        for series in self._tables().values():
            series.clear()
        begun, self._begun = self._begun, set()
        return Counts(begun, tables) if tables else None

    def add(self, counts: Counts) -> None:
        self._begun |= counts.begun
        own = self._tables()
        for name, series in counts.tables.items():
            for labels, value in series.items():
                own[name][labels] += value

    def _tables(self) -> dict[str, dict[Labels, Any]]:
        return {**self._counts, **self._times}

    def page(self, status: Status, buffered_bytes: int) -> Iterator[bytes]:
        """In parts, each of which is quick to make."""
        gauges: dict[str, dict[Labels, float]] = defaultdict(dict, buffered_bytes={(): buffered_bytes})
        for labels, values in _readings(status):
            for name, value in values.items():
                if value is not None:
                    gauges[name][labels] = value
            yield b""
        kinds: list[tuple[Any, dict[str, Any], dict[str, Any]]] = [
            (CounterMetricFamily, COUNTERS, self._counts),
            (GaugeMetricFamily, GAUGES, gauges),
            (HistogramMetricFamily, HISTOGRAMS, self._times),
        ]
        for family, described, tables in kinds:
            for name, series in tables.items():
                labels, text = described[name]
                yield from write(partial(family, f"dlb_{name}", text, labels=labels), series)
        yield generate_latest(self._process)

    def keep_only(self, models: Collection[str], cells: Collection[str], tenants: Collection[str]) -> None:
        kept = {key for key in self._begun if key[0] in models and key[1] in cells and key[2] in tenants}
        if len(kept) == len(self._begun):
            return
        self._begun, known = kept, {"model": models, "cell": cells, "tenant": tenants}
        tables = self._tables()
        for name, (labels, _) in (COUNTERS | HISTOGRAMS).items():
            for place, label in enumerate(labels):
                if label in known:
                    for gone in [
                        key for key in tables[name] if place < len(key) and key[place] not in known[label]
                    ]:
                        del tables[name][gone]

    def first_token(self, record: Record) -> None:
        assert record.request and record.first_token_s is not None
        self._begin(record.request.model, record.cell, record.tenant)
        self._times["time_to_first_token_seconds"][record.request.model, record.cell].observe(
            record.first_token_s
        )

    def ended(self, record: Record) -> None:
        ending, request, counts = record.ending, record.request, self._counts
        assert ending
        tenant = _if_any(record.tenant)
        if ending.refusal:
            counts["refusals"][ending.refusal, *tenant] += 1
        if not request:
            return
        model, outcome = request.model, ending.outcome
        where = model, record.cell, *tenant
        self._begin(model, record.cell, record.tenant)
        counts["requests"][model, record.cell, outcome, *tenant] += 1
        if request.alias:
            course = request.alias, request.side or model, model
            for each in Outcome:  # So that a rate shows a canary's first failure.
                counts["alias_requests"][*course, each, *tenant] += each is outcome
        if record.queued_s:
            self._times["queue_wait_seconds"][model, record.cell, request.priority].observe(record.queued_s)
        if record.attempts > 1:
            counts["retries"][model,] += record.attempts - 1
        if outcome is not Outcome.OK:
            left_waiting = outcome is Outcome.ABANDONED and record.first_token_s is None
            counts["left_before_first_token"][where] += left_waiting
            return
        self._times["request_duration_seconds"][model, record.cell].observe(record.elapsed_s)
        if record.stickiness:
            counts["affinity"][model, record.stickiness] += 1
        if ending.prompt_tokens:
            counts["prompt_tokens"][where] += ending.prompt_tokens
        elif request.timed:
            counts["estimated_prompt_tokens"][where] += request.tokens
        if ending.cached_tokens:
            counts["cached_tokens"][where] += ending.cached_tokens
        if ending.output_tokens:
            counts["output_tokens"][where] += ending.output_tokens
        else:
            counts["estimated_output_tokens"][where] += ending.token_events

    def _begin(self, model: str, cell: str, tenant: str) -> None:
        """Series begin at 0, so that a rate shows their first count."""
        if (model, cell, tenant) in self._begun:
            return
        self._begun.add((model, cell, tenant))
        for name in _TOTALS:
            self._counts[name].setdefault((model, cell, *_if_any(tenant)), 0)
        for outcome in Outcome:
            self._counts["requests"].setdefault((model, cell, outcome, *_if_any(tenant)), 0)
        for name in "request_duration_seconds", "time_to_first_token_seconds":
            self._times[name].setdefault((model, cell), Histogram())


def _if_any(label: str) -> tuple[str, ...]:
    return (label,) if label else ()


def _readings(status: Status) -> _Readings:
    yield (), {"in_flight": status.in_flight, "replicas": status.replicas, "draining": status.draining}
    yield (), {"affinity_keys": status.affinity_keys, "loop_lag_seconds": status.lag_s}
    for name, cell in status.cells.items():
        up = cell.health in ("ready", "draining", "drained")
        yield (name,), {"cell_up": up, "rtt_seconds": cell.rtt_s, "probe_age_seconds": cell.probe_age_s}
    for name, alias in status.aliases.items():
        for side, share in alias.split.items():
            yield (name, side), {"alias_share": share}
    for model, endpoint in status.endpoints.items():
        yield (model, endpoint.in_force), {"policy": 1}
        for name, route in endpoint.cells.items():
            yield (
                (model, name),
                {"cost": route.cost, "routing_share": route.share, "aversion": route.aversion},
            )
            yield from _pool_readings((model, name), route.pool)
    for model, pool in status.pools.items():
        yield from _pool_readings((model, status.cell), pool)
        for priority, queue in pool.queued.items():
            waits = {"queue_oldest_seconds": queue.oldest_s, "clients_giving_up": queue.giving_up}
            yield (model, status.cell, priority), waits
    for url, server in status.servers.items():
        yield (url,), {"server_up": server.health == "ready", "server_aversion": server.aversion}
        yield (url,), {"server_rif": server.rif, "server_waiting_tokens": server.waiting_tokens}
        yield (url,), {"server_slots": server.slots}


def _pool_readings(labels: tuple[str, str], pool: PoolStatus) -> _Readings:
    for priority in Priority:
        yield (*labels, priority), {"queued": pool.queued.get(priority, _NOT_QUEUED).requests}
    yield (
        labels,
        {
            "rif": pool.rif,
            "servers": pool.servers,
            "saturation": pool.saturation,
            "error_rate": pool.error_rate,
            "prefill_token_seconds": pool.prefill_token_s,
            "model_base_seconds": pool.model.base_s if pool.model else None,
            "model_knee": pool.model.knee if pool.model else None,
            "model_softness": pool.model.softness if pool.model else None,
        },
    )
