"""Turns requests' records into log lines, metrics and spans, and keeps them for `dlb explain`."""

from time import monotonic

from msgspec.structs import asdict

from router.core.explain.history import History
from router.core.explain.timing import timing_of
from router.core.record import Fault, Outcome, Record
from router.net.admin.logs import log
from router.net.admin.metrics import Metrics
from router.net.admin.tracing import Trace


class Accounts:
    def __init__(self, metrics: Metrics, *, access_log: bool) -> None:
        self._metrics, self._access_log = metrics, access_log
        self.history = History()

    def attempt_failed(self, record: Record) -> None:
        attempt = next(attempt for attempt in reversed(record.tried) if attempt.fault)
        if attempt.fault == Fault.UNREACHABLE:
            log.warning("attempt refused", request_id=record.id, upstream=attempt.url, cause=attempt.cause)
        else:
            status = attempt.status or None
            log.warning("attempt failed", request_id=record.id, upstream=attempt.url, status=status)

    def first_token(self, record: Record) -> None:
        self._metrics.first_token(record)

    def ended(self, record: Record, trace: Trace | None = None) -> None:
        if trace:
            trace.end(record)
        self._metrics.ended(record)
        self.history.add(monotonic(), record)
        ending = record.ending
        assert ending
        caller = {"tenant": record.tenant} if record.tenant else {}
        if self._access_log and ending.refusal:
            log.info("refusal", request_id=record.id, status=ending.status, code=ending.refusal, **caller)
        if record.request and ((failed := ending.outcome is Outcome.FAILED) or self._access_log):
            (log.warning if failed else log.info)("request", **_fields(record), **caller)


def _fields(record: Record) -> dict[str, object]:
    ending, request, last = record.ending, record.request, record.tried[-1] if record.tried else None
    assert ending and request
    timing = {name: round(seconds, 4) for name, seconds in asdict(timing_of(record)).items()}
    return {
        "request_id": record.id,
        "model": request.model,
        **({"alias": request.alias, "side": request.side or request.model} if request.alias else {}),
        "cell": record.cell,
        "upstream": last and last.url,
        "status": ending.status or None,
        "outcome": ending.outcome,
        "attempts": record.attempts,
        "priority": request.priority,
        "affinity": record.stickiness,
        "duration_s": round(record.elapsed_s, 4),
        "first_token_s": record.first_token_s and round(record.first_token_s, 4),
        "queued_s": timing.pop("queue_s"),
        **timing,
        "prompt_tokens": ending.prompt_tokens,
        "cached_tokens": ending.cached_tokens,
        "predicted_cached_tokens": round(last.outlook.hit) if last and last.outlook else None,
        "output_tokens": ending.output_tokens,
    }
