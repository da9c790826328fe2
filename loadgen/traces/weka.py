"""WEKA's traces of coding agents (callanjfox/kv-cache-tester): a session in each JSON file.

Times count from a session's start, and a sub-agent's from its own. Hash ids are usually local to their file.
But an agent's tools and system prompt, with which its prompts begin, are the same in every session.
"""

import contextlib
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct, field

from loadgen.plan import LoadError, TimeUnit, Trace
from loadgen.tables.opening import CHUNK_CHARS, Broken, text_of
from loadgen.text import printable
from loadgen.traces.files import trace_files
from loadgen.traces.request import MAX_TIME_US, MAX_TOKENS, Request

MAX_SESSION_CHARS = 1 << 28

_OPENS_SESSION = re.compile(
    r'\s*\{(?=.*?"hash_id_scope"\s*:|(?=.*?"requests"\s*:\s*\[).*?"t"\s*:)', re.DOTALL
)

_Tokens = Annotated[int, Meta(ge=0, le=MAX_TOKENS)]
_Seconds = Annotated[float, Meta(ge=0, le=1e10)]


class _Entry(Struct, kw_only=True):
    """A request, or a sub-agent with requests of its own."""

    t: _Seconds
    type: Literal["s", "n", "subagent"] = "s"  # Streamed, or not.
    prompt_tokens: _Tokens | None = field(name="in", default=None)
    output_tokens: _Tokens | None = field(name="out", default=None)
    hash_ids: list[int] = []
    subagent_type: str | None = None
    tool_tokens: _Tokens = 0
    system_tokens: _Tokens = 0
    requests: list["_Entry"] = []

    def __post_init__(self) -> None:
        if self.type != "subagent" and None in (self.prompt_tokens, self.output_tokens):
            raise ValueError("A request needs both `in` and `out`")


class _Session(Struct, kw_only=True):
    block_size: Annotated[int, Meta(ge=1, le=MAX_TOKENS)] = 64
    hash_id_scope: Literal["local", "global"] = "local"
    tool_tokens: _Tokens = 0
    system_tokens: _Tokens = 0
    requests: list[_Entry]


def holds_sessions(path: Path) -> bool:
    with contextlib.suppress(Broken), text_of(path) as text:
        return bool(_OPENS_SESSION.match(text.read(CHUNK_CHARS)))
    return os.path.isdir(path)  # noqa: PTH112 (never raises)


class SessionReader:
    """One pass over a folder or a file, with one session in memory at a time."""

    format_name = "weka"

    def __init__(self, trace: Trace) -> None:
        self.name = printable(trace.path)
        self._path = Path(trace.path)
        self._max_pause_us = math.inf if trace.max_pause_s is None else 1e6 * trace.max_pause_s
        self._stagger_us = 1e6 * trace.stagger_s
        self._unit = trace.time_unit or TimeUnit.SECONDS
        self._empty = 0

    def __iter__(self) -> Iterator[Request]:
        files = trace_files(self._path)
        for number, file in enumerate(files):
            try:
                requests = sorted(_requests(_read(file), str(number), self._unit))
            except Broken as error:
                raise LoadError(error.within(printable(str(file)))) from error
            self._empty += not requests
            at_us, previous_us = number * self._stagger_us, 0
            for request in requests:
                at_us += min(request.at_us - previous_us, self._max_pause_us)
                previous_us = request.at_us
                yield request._replace(at_us=round(min(at_us, MAX_TIME_US)))
        if self._empty == len(files):
            raise LoadError(f"{self.name}: it has no requests")

    def notes(self) -> list[str]:
        return [f"{self._empty:,} of its sessions have no requests"] if self._empty else []


def _read(path: Path) -> _Session:
    with text_of(path) as text:
        content = text.read(MAX_SESSION_CHARS + 1)
    if len(content) > MAX_SESSION_CHARS:
        raise Broken(f"a session may have at most {MAX_SESSION_CHARS:,} characters")
    try:
        return msgspec.convert(json.loads(content), _Session, strict=False)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        raise Broken(f"this is not valid JSON, or is cut short ({cause})", error.lineno) from error
    except (ValueError, msgspec.ValidationError, RecursionError) as error:
        raise Broken(f"this is not one of WEKA's sessions: {error}") from error


def _requests(session: _Session, name: str, unit: TimeUnit) -> Iterator[Request]:
    common: dict[int, str] = {}  # The ids of the blocks that other sessions have too, and their names there.
    own = "" if session.hash_id_scope == "global" else f"{name}:"

    def of_agent(agent: _Session | _Entry, kind: str, start: float) -> Iterator[Request]:
        first = next((entry for entry in agent.requests if entry.hash_ids), None)
        if first and own:
            blocks = (agent.tool_tokens + agent.system_tokens) // session.block_size
            for place, hash_id in enumerate(first.hash_ids[:blocks]):
                common.setdefault(hash_id, f"{kind}/{place}")
        for entry in agent.requests:
            if entry.type == "subagent":
                sub_kind = "_".join(printable(f"sub {entry.subagent_type or ''}").split())
                yield from of_agent(entry, sub_kind, start + entry.t)
                continue
            yield Request(
                at_us=round(unit.us * (start + entry.t)),
                prompt_tokens=entry.prompt_tokens or 0,
                output_tokens=entry.output_tokens or 0,
                hash_ids=" ".join(common.get(hash_id) or f"{own}{hash_id}" for hash_id in entry.hash_ids),
                block_tokens=session.block_size,
                chat=name,
                parent=name,
                streamed=entry.type == "s",
            )

    return of_agent(session, "main", 0.0)
