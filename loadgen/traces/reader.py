"""The reader that suits a trace, and the trace's totals."""

from pathlib import Path

from msgspec import Struct

from loadgen.plan import LoadError, Trace
from loadgen.text import printable
from loadgen.traces.request import MAX_TIME_US
from loadgen.traces.table import TableReader
from loadgen.traces.weka import SessionReader, holds_sessions

Reader = TableReader | SessionReader


class Totals(Struct, frozen=True):
    format: str
    requests: int
    duration_s: float  # From the first request to the last.
    prompt_tokens: int
    output_tokens: int


def reader_of(trace: Trace) -> Reader:
    """Iterating it raises LoadError, with the place and the cause."""
    path = Path(trace.path)
    if holds_sessions(path):
        return SessionReader(path, trace.max_pause_s, trace.stagger_s)
    if trace.max_pause_s is not None or trace.stagger_s:
        next(iter(TableReader(path)), None)  # If it is no trace at all, that is the thing to say.
        raise LoadError(f"{printable(trace.path)}: only a trace of sessions has pauses to cap, or a stagger")
    return TableReader(path)


def totals(reader: Reader) -> Totals:
    requests = prompt_tokens = output_tokens = 0
    first_us, last_us = MAX_TIME_US, -MAX_TIME_US
    for request in reader:
        requests += 1
        prompt_tokens += request.prompt_tokens
        output_tokens += request.output_tokens
        first_us, last_us = min(first_us, request.at_us), max(last_us, request.at_us)
    return Totals(reader.format_name, requests, (last_us - first_us) / 1e6, prompt_tokens, output_tokens)
