"""A run in figures: what `summary.json` holds, and what the table and the report are drawn from.

Latencies are of the requests that succeeded. A failure is often quick, and would flatter them.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from msgspec import Struct

from loadgen.messages import CUT_OFF, LATE_S
from loadgen.plan import OPTIONAL_FIELDS
from loadgen.records import VERSION, Run
from testbed.run.blame import answering_cells
from testbed.run.callers import by_priority, by_tenant
from testbed.run.columns import Requests, Rows, Values
from testbed.run.objectives import judge_requests, objectives_of
from testbed.slo import Attainment, Objective

AFFINITIES = ("new", "stayed", "moved")
TOLERATED_LATE_SHARE = 0.01


class Spread(Struct, kw_only=True):
    mean_s: float | None = None
    p50_s: float | None = None
    p90_s: float | None = None
    p99_s: float | None = None


class Group(Spread, kw_only=True):
    """Some requests. The spread that it inherits is that of their end-to-end latency."""

    requests: int
    errors: int
    ttft: Spread
    time_per_token: Spread
    prompt_tokens: int
    output_tokens: int
    cached_tokens: int | None
    cache_hit_rate: float | None

    @property
    def tokens(self) -> int:
        return self.prompt_tokens + self.output_tokens


class Cause(Struct):
    requests: int
    example: str


class Summary(Struct, kw_only=True):
    version: int = VERSION
    engine: str | None
    emulated: bool
    model: str
    policy: str | None
    started: str
    duration_s: float  # For which requests arrived.
    elapsed_s: float  # Until the last reply.
    interrupted: bool
    requests: int
    errors: int
    warnings: list[str]
    slo_met: bool | None  # These two are None in a run with no objectives.
    slo_share: float | None
    slo: dict[str, Attainment]
    overall: Group
    workloads: dict[str, Group]
    cells: dict[str, Group]
    no_cell: Group | None  # The failures that count under no cell, in a run whose replies named cells.
    origins: dict[str, Group]
    priorities: dict[str, Group]
    tenants: dict[str, Group]
    traffic: dict[str, dict[str, int]]  # Origin, then cell.
    affinity: dict[str, Group]
    error_causes: dict[str, Cause]
    run: Run  # So that the figures never travel without their settings.


def summarize(run: Run, requests: Requests, objectives: Sequence[Objective] = ()) -> Summary:
    """The run is judged by its own objectives, unless others are given."""
    objectives = objectives or objectives_of(run.slo)
    verdict = judge_requests(objectives, requests) if objectives else None
    overall = _group(requests, np.arange(len(requests)))
    cells = answering_cells(requests)
    by_origin, affinities = requests.origin.groups(), requests.affinity.groups()
    in_no_cell = np.flatnonzero(requests.failed & ~cells.where())
    failures = sorted(requests.error.groups().items(), key=lambda item: -len(item[1]))
    duration_s = run.duration_s or float(requests.scheduled_s.max(initial=0))
    interrupted = bool(run.stopped_by) or run.duration_s is None or duration_s < (run.plan.duration_s or 0)
    return Summary(
        engine=run.engine,
        emulated=run.emulated or bool(requests.emulated.any()),
        model=run.model,
        policy=run.policy,
        started=run.started,
        duration_s=round(duration_s, 6),
        elapsed_s=round(float((requests.scheduled_s + requests.latency_s).max(initial=duration_s)), 6),
        interrupted=interrupted,
        requests=overall.requests,
        errors=overall.errors,
        warnings=[*([_interruption(run)] if interrupted else []), *run.warnings, *_warnings(run, requests)],
        slo_met=verdict.met if verdict else None,
        slo_share=verdict.share if verdict else None,
        slo=verdict.objectives if verdict else {},
        overall=overall,
        workloads=_groups(requests, requests.workload.groups()),
        cells=_groups(requests, cells.groups()),
        no_cell=_group(requests, in_no_cell) if in_no_cell.size and requests.cell.where().any() else None,
        origins=_groups(requests, by_origin),
        priorities=_groups(requests, by_priority(run.plan, requests)),
        tenants=_groups(requests, by_tenant(run.plan, requests)),
        traffic={
            origin: {cell: len(served) for cell, served in cells[sent].groups().items()}
            for origin, sent in by_origin.items()
        },
        affinity={kind: _group(requests, affinities[kind]) for kind in AFFINITIES if kind in affinities},
        error_causes={cause: Cause(len(rows), requests.error_detail.at(rows[0])) for cause, rows in failures},
        run=run,
    )


def _groups(requests: Requests, groups: dict[str, Rows]) -> dict[str, Group]:
    return {name: _group(requests, rows) for name, rows in groups.items()}


def _group(requests: Requests, rows: Rows) -> Group:
    served = requests.succeeded(rows)
    latency = _spread(requests.latency_s[served])
    prompt_tokens = _total(requests.prompt_tokens[served]) or 0
    # Some servers leave the count out when it is 0, so one count anywhere shows that they report it.
    cached = _total(requests.cached_tokens[served])
    return Group(
        requests=len(rows),
        errors=len(rows) - len(served),
        mean_s=latency.mean_s,
        p50_s=latency.p50_s,
        p90_s=latency.p90_s,
        p99_s=latency.p99_s,
        ttft=_spread(requests.ttft_s[served]),
        time_per_token=_spread(requests.time_per_token_s[served]),
        prompt_tokens=prompt_tokens,
        output_tokens=_total(requests.output_tokens[served]) or 0,
        cached_tokens=cached,
        cache_hit_rate=round(cached / prompt_tokens, 6) if cached is not None and prompt_tokens else None,
    )


def _total(counts: Values) -> int | None:
    return None if np.isnan(counts).all() else int(np.nansum(counts))


def _spread(times_s: Values) -> Spread:
    known = times_s[~np.isnan(times_s)]
    if not known.size:
        return Spread()
    mean, p50, p90, p99 = (round(float(v), 6) for v in (known.mean(), *np.percentile(known, [50, 90, 99])))
    return Spread(mean_s=mean, p50_s=p50, p90_s=p90, p99_s=p99)


def _interruption(run: Run) -> str:
    cause = f" ({run.stopped_by})" if run.stopped_by else ""
    if run.duration_s is None:
        return f"The run was interrupted{cause}, and the requests that were in flight are missing."
    planned = f" of {run.plan.duration_s:g} s" if run.plan.duration_s else ""
    return f"The run was interrupted after {run.duration_s:.1f} s{planned}{cause}."


def _warnings(run: Run, requests: Requests) -> Iterable[str]:
    late_s = requests.lag_s[requests.lag_s > LATE_S]
    if len(late_s) > TOLERATED_LATE_SHARE * len(requests):
        yield (
            f"The generator fell behind: {len(late_s):,} of {len(requests):,} requests went out over "
            f"{LATE_S:g} s late, the worst by {late_s.max():.2f} s. Latencies include that wait. "
            "Give Locust more CPU, or more workers."
        )
    if cut_off := requests.error.where(lambda cause: cause == CUT_OFF).sum():
        yield (
            f"Requests still running at the end were cut off ({cut_off:,}). They count as errors, "
            "so the latencies leave out what may be the slowest."
        )
    refusals = requests.error_detail[np.isin(requests.status, (400, 422))].present()
    for field in OPTIONAL_FIELDS:
        if field not in run.plan.omit and any(field in refusal for refusal in refusals):
            yield f"The server seems to reject {field}. Run again with --omit {field}."
