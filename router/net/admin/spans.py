"""OpenTelemetry spans, named as the GenAI conventions have it.

A span is opened ahead of time only because its id must go upstream. All that it says comes from the request's
record, at the end. The SDK exports from a thread, and drops what a full queue cannot take.
"""

import os
import threading
import time
from collections.abc import Iterable, Iterator
from importlib.metadata import entry_points
from typing import Any
from urllib.parse import urlsplit

from aiohttp import web
from msgspec.structs import asdict
from opentelemetry import propagate, trace
from opentelemetry.context import Context
from opentelemetry.sdk.resources import SERVICE_NAME, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter
from opentelemetry.trace import Span, SpanKind, StatusCode

from router.core.explain.timing import timing_of
from router.core.record import Attempt, Outcome, Record

_FLUSH_S = 2.0
_OTLP_EXPORTERS = {"http/protobuf": "otlp_proto_http", "grpc": "otlp_proto_grpc"}
_OPERATIONS = {
    **dict.fromkeys(("/v1/chat/completions", "/v1/responses", "/v1/messages"), "chat"),
    **dict.fromkeys(("/v1/embeddings", "/v2/embed"), "embeddings"),
    "/v1/completions": "text_completion",
}

Attributes = dict[str, Any]


class SdkTracer:
    def __init__(self, role: str, cell: str, exporters: Iterable[str]) -> None:
        resource = Resource.create({"dlb.role": str(role), "dlb.cell": cell})
        if str(resource.attributes[SERVICE_NAME]).startswith("unknown_service"):
            resource = resource.merge(Resource({SERVICE_NAME: f"dlb-{role}"}))
        self._provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        for exporter in [*map(_exporter, exporters)]:
            self._provider.add_span_processor(BatchSpanProcessor(exporter))
        self._tracer = self._provider.get_tracer("dlb")

    def begin(self, http: web.BaseRequest, arrived_at: float) -> "_Spans":
        return _Spans(self._tracer, http, time.time_ns() - round(1e9 * (time.monotonic() - arrived_at)))

    def close(self) -> None:
        """The SDK would wait half a minute for a collector that is down."""
        flushing = threading.Thread(target=self._provider.shutdown, daemon=True)
        flushing.start()
        flushing.join(_FLUSH_S)


class _Spans:
    """The request's own span, and under that one for each wait and each attempt."""

    def __init__(self, tracer: trace.Tracer, http: web.BaseRequest, start_ns: int) -> None:
        self._tracer, self._start_ns, self._operation = tracer, start_ns, _OPERATIONS.get(http.path)
        caller = propagate.extract(http.headers, Context())
        self._span = tracer.start_span(http.method, caller, SpanKind.SERVER, start_time=start_ns)
        self._span.set_attribute("http.request.method", http.method)
        self._context = trace.set_span_in_context(self._span, Context())
        self._path, self._attempts = http.path, list[Span]()

    def attempt(self) -> dict[str, str]:
        self._attempts.append(span := self._tracer.start_span("attempt", self._context, SpanKind.CLIENT))
        carrier: dict[str, str] = {}
        propagate.inject(carrier, trace.set_span_in_context(span, Context()))
        return carrier

    def end(self, record: Record) -> None:
        if not self._span.is_recording():
            return
        # An attempt that was granted as its client left was never made, and has no span.
        for span, attempt in zip(self._attempts, record.tried, strict=False):
            self._close(span, attempt.ended_s, _of_attempt(attempt), attempt.fault)
        for start_s, end_s in _waits(record):
            self._close(
                self._tracer.start_span("queue", self._context, start_time=self._ns(start_s)), end_s, {}
            )
        ending, request = record.ending, record.request
        assert ending
        attributes = _of_request(record)
        if request:  # Until it is routed, its path is only a stranger's text.
            self._span.update_name(f"{self._operation or 'request'} {request.model}")
            attributes |= {"url.path": self._path, "gen_ai.operation.name": self._operation}
        error = (ending.refusal or str(ending.status)) if ending.outcome is Outcome.FAILED else ""
        self._close(self._span, record.elapsed_s, attributes, error)

    def _close(self, span: Span, at_s: float, attributes: Attributes, error: str = "") -> None:
        span.set_attributes({name: value for name, value in attributes.items() if value not in (None, "")})
        if error:
            span.set_attribute("error.type", str(error))
            span.set_status(StatusCode.ERROR)
        span.end(self._ns(at_s))

    def _ns(self, since_arrival_s: float) -> int:
        return self._start_ns + round(1e9 * since_arrival_s)


def _exporter(name: str) -> SpanExporter:
    if name == "otlp":
        given = map(os.environ.get, ("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "OTEL_EXPORTER_OTLP_PROTOCOL"))
        protocol = next(filter(None, given), "http/protobuf").strip().lower()
        if protocol not in _OTLP_EXPORTERS:
            raise ValueError(f"the OTLP protocol must be {' or '.join(_OTLP_EXPORTERS)}, not {protocol!r}")
        name = _OTLP_EXPORTERS[protocol]
    for found in entry_points(group="opentelemetry_traces_exporter", name=name):
        exporter: SpanExporter = found.load()()
        return exporter
    raise ValueError(f"no exporter of traces called {name!r} is installed")


def _waits(record: Record) -> Iterator[tuple[float, float]]:
    """The times between its attempts, if it was ever held."""
    starts_s = [record.received_s, *(attempt.ended_s for attempt in record.tried)]
    ends_s = [*(attempt.sent_s for attempt in record.tried), record.elapsed_s]
    return (gap for gap in zip(starts_s, ends_s, strict=True) if record.queued_s and gap[1] > gap[0])


def _of_request(record: Record) -> Attributes:
    ending, request = record.ending, record.request
    assert ending
    attributes: Attributes = {
        "http.response.status_code": ending.status or None,
        "dlb.request_id": record.id,
        "dlb.outcome": ending.outcome.value,
        "dlb.refusal": ending.refusal,
        "dlb.tenant": record.tenant,
    }
    if request:
        attributes |= {
            "gen_ai.request.model": request.model,
            "gen_ai.request.max_tokens": request.max_tokens or None,
            "gen_ai.request.stream": not request.whole,
            "gen_ai.response.time_to_first_chunk": record.first_token_s if ending.streamed else None,
            "dlb.alias": request.alias,
            "dlb.priority": request.priority.value,
            "dlb.affinity": record.stickiness and record.stickiness.value,
            **{f"dlb.timing.{name}": seconds for name, seconds in asdict(timing_of(record)).items()},
        }
    if request and not request.origin:  # Backends add these up over a trace, so only one tier gives them.
        attributes |= {
            "gen_ai.usage.input_tokens": ending.prompt_tokens,
            "gen_ai.usage.cache_read.input_tokens": ending.cached_tokens,
            "gen_ai.usage.output_tokens": ending.output_tokens,
        }
    return attributes


def _of_attempt(attempt: Attempt) -> Attributes:
    upstream, chosen = urlsplit(attempt.url), attempt.url if attempt.outlook else attempt.cell
    return {
        "server.address": upstream.hostname,
        "server.port": upstream.port,
        "http.response.status_code": attempt.status or None,
        "dlb.cell": attempt.cell,
        "dlb.rule": str(attempt.choice.rule),
        "dlb.price_s": next((each.price_s for each in attempt.choice.options if each.name == chosen), None),
        "dlb.predicted_cached_tokens": attempt.outlook and round(attempt.outlook.hit),
    }
