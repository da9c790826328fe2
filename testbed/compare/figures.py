"""The metrics by which runs are compared, and how each is taken from a run's records."""

from collections.abc import Callable
from dataclasses import dataclass

from loadgen.messages import NOT_SENT
from loadgen.records import Run
from testbed.compare.objectives import verdict_on
from testbed.compare.record import Figures, Settings
from testbed.run.columns import Requests
from testbed.run.formatting import duration, percent, rate
from testbed.run.summary import summarize


@dataclass(frozen=True)
class Metric:
    name: str
    label: str
    show: Callable[[float], str]
    is_share: bool = False  # It may be 0, so it has no ratio to another.


def _per_second(value: float) -> str:
    return f"{rate(value)}/s"


MEAN = Metric("mean_s", "Mean", duration)
P90 = Metric("p90_s", "p90", duration)
ERRORS = Metric("error_rate", "Errors", percent, is_share=True)
CAPACITY = Metric("capacity_rps", "Capacity", _per_second)
SLO_SHARE = Metric("slo_share", "Within objectives", percent, is_share=True)
METRICS = (
    MEAN,
    Metric("p50_s", "p50", duration),
    P90,
    Metric("p99_s", "p99", duration),
    Metric("ttft_mean_s", "First token, mean", duration),
    Metric("ttft_p90_s", "First token, p90", duration),
    Metric("goodput_rps", "Goodput", _per_second),
    ERRORS,
    Metric("cache_hit_rate", "Cache hits", percent, is_share=True),
    Metric("cross_cell_share", "Cross-cell", percent, is_share=True),
)


def metrics_of(settings: Settings) -> tuple[Metric, ...]:
    """The first decides which policy is best."""
    if settings.hold_p90_s:
        return (CAPACITY,)
    return (*METRICS, SLO_SHARE) if settings.slo else METRICS


def after_warmup(requests: Requests, settings: Settings) -> Requests:
    return requests[requests.scheduled_s >= settings.warmup_s]


def measure(run: Run, requests: Requests, settings: Settings) -> Figures:
    """Of the requests that arrived after the warm-up. Goodput counts successes by when they ended."""
    measured = after_warmup(requests, settings)
    overall = summarize(run, measured).overall
    ends_s = (requests.scheduled_s + requests.latency_s - settings.warmup_s)[~requests.failed]
    trips = zip(measured.origin.tolist(), measured.cell.tolist(), strict=True)
    crossed = [cell != settings.homes.get(origin) for origin, cell in trips if cell]
    span_s = (run.duration_s or 0) - settings.warmup_s  # A trace may end early.
    judged = {SLO_SHARE.name: verdict_on(measured, settings).share} if settings.slo and measured else {}
    return {
        "requests": overall.requests,
        "unsent": measured.error.tolist().count(NOT_SENT),
        "mean_s": overall.mean_s,
        "p50_s": overall.p50_s,
        "p90_s": overall.p90_s,
        "p99_s": overall.p99_s,
        "ttft_mean_s": overall.ttft.mean_s,
        "ttft_p90_s": overall.ttft.p90_s,
        "goodput_rps": int(((ends_s >= 0) & (ends_s < span_s)).sum()) / span_s if span_s > 0 else None,
        "error_rate": overall.errors / overall.requests if measured else None,
        "cache_hit_rate": overall.cache_hit_rate,
        "cross_cell_share": sum(crossed) / len(crossed) if crossed else None,
        **judged,
    }
