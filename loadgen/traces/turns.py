"""aiperf's multi-turn traces, in which a row with a session and no time is that session's next turn.

Sessions may be interleaved, and any later row may continue one, so their rows wait on disk until the end.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec

from loadgen.tables.opening import Broken
from loadgen.traces.request import MAX_TIME_US, LaterTurn, Request
from loadgen.traces.scratch import scratch_database

WHOLE_PROMPTS = "message_array_with_responses"  # aiperf's `context_mode` for lengths that count the history.


class Entry(NamedTuple):
    """A row. With a delay it has no time of its own."""

    line: int
    request: Request
    delay_us: int | None = None
    is_whole_prompt: bool = False


class Joiner:
    def __init__(self, max_pause_s: float | None, stagger_s: float) -> None:
        self.untimed_rows = 0
        self._max_pause_us = math.inf if max_pause_s is None else 1e6 * max_pause_s
        self._stagger_us = 1e6 * stagger_s
        self._untimed_sessions = self._repeating = 0
        self._has_delays = False

    def joined(self, entries: Iterable[Entry]) -> Iterator[Request]:
        """A request for each row that has a time or opens a session, with the turns that follow it."""
        first_us: int | None = None
        with scratch_database() as database:
            database.execute("create table entries (session, entry)")
            for entry in entries:
                request = entry.request
                if entry.delay_us is None:
                    first_us = request.at_us if first_us is None else min(first_us, request.at_us)
                else:
                    self.untimed_rows += 1
                    self._has_delays |= entry.delay_us > 0
                if request.chat:
                    database.execute("insert into entries values (?, ?)", (request.chat, _encode(entry)))
                else:
                    yield request
            in_order = "order by min(rowid) over (partition by session), rowid"
            stored = (
                _decode(entry) for (entry,) in database.execute(f"select entry from entries {in_order}")
            )
            for _, session in itertools.groupby(stored, lambda entry: entry.request.chat):
                yield from self._of_session(session, first_us or 0)

    def notes(self) -> Iterator[str]:
        if self._untimed_sessions > 1 and not self._stagger_us:
            yield (
                f"{self._untimed_sessions:,} of its sessions have no timestamp, so they start together "
                "unless --trace-stagger or --trace-rate spreads them"
            )
        if self.untimed_rows > self._untimed_sessions and not self._has_delays:
            yield "none of its later turns has a delay, so each is sent as soon as the reply before it ends"
        if self._repeating:
            yield (
                f"{self._repeating:,} of its later turns begin with the hash_ids of the turn before, but are "
                f"added to its history: if they are whole prompts, set context_mode to {WHOLE_PROMPTS}"
            )

    def _of_session(self, entries: Iterator[Entry], first_us: int) -> Iterator[Request]:
        opening = next(entries)
        request, previous = opening.request, opening.request
        if opening.delay_us is not None:
            at_us = first_us + self._untimed_sessions * self._stagger_us + opening.delay_us
            request = request._replace(at_us=round(min(at_us, MAX_TIME_US)))
            self._untimed_sessions += 1
        later: list[LaterTurn] = []
        for entry in entries:
            if entry.delay_us is not None:
                later.append(self._turn(entry, entry.delay_us, previous))
            elif opening.delay_us is not None:
                cause = (
                    f"timestamp has no value, though a later turn of its session has, on line {entry.line}"
                )
                raise Broken(f"{cause}: keep a session's turns in order", opening.line)
            else:
                yield request.followed_by(later)
                request, later = entry.request, []
            previous = entry.request
        yield request.followed_by(later)

    def _turn(self, entry: Entry, delay_us: int, previous: Request) -> LaterTurn:
        request = entry.request
        added_tokens = request.prompt_tokens
        if entry.is_whole_prompt:
            added_tokens = max(0, added_tokens - previous.prompt_tokens - previous.output_tokens)
        elif request.hash_ids:
            self._repeating += request.hash_ids.split()[:1] == previous.hash_ids.split()[:1]
        delay_us = round(min(delay_us, self._max_pause_us))
        return LaterTurn(delay_us, request.prompt_tokens, added_tokens, request.output_tokens)


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Entry).decode
