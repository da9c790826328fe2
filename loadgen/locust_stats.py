"""Puts a request in Locust's own statistics, where each workload has three rows."""

from locust.env import Environment

from loadgen.records import Record


def add_to_stats(environment: Environment, record: Record, *, emulated: bool) -> None:
    name = record.workload + (" (emulated)" if emulated else "")
    environment.events.request.fire(  # type: ignore[no-untyped-call]
        request_type="latency",
        name=name,
        response_time=_milliseconds(record.latency_s),
        response_length=0,
        exception=record.error or None,
        context={},
    )
    # These rows bypass the event, which would count each request three times in Locust's total.
    for kind, seconds in (("first token", record.ttft_s), ("per token", record.time_per_token_s)):
        if seconds is not None and not record.error:
            environment.stats.get(name, kind).log(_milliseconds(seconds), 0)  # type: ignore[arg-type]


def _milliseconds(seconds: float) -> float:
    """Rounded, since Locust's table may show every digit."""
    return round(1000 * seconds, 2)
