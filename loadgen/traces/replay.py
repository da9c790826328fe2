"""A slice of a trace as sessions, in order of time, with the prefixes that they share.

Rows may be in any order, so the slice goes through a temporary SQLite table, which sorts on disk in a few
megabytes of memory. Requests of the same instant are ordered by their content, and so a shuffled file
replays exactly as a sorted one does.
"""

import contextlib
import itertools
import math
import sqlite3
from collections import OrderedDict
from collections.abc import Iterator
from random import Random

from msgspec import Struct
from xxhash import xxh3_64_intdigest

from loadgen.arrivals import poisson
from loadgen.plan import MAX_RATE_RPS, TRACE, LoadError, LoadPlan, Trace
from loadgen.sessions import Block, Lengths, Session, Turn, clipped, prompts_with_history, rounded_turn
from loadgen.traces.reader import reader_of
from loadgen.traces.request import MAX_TIME_US, Request
from loadgen.traces.scratch import scratch_database

MAX_CONVERSATIONS = 20_000  # Requests that are remembered, for a later one to continue.
SAMPLE_SIZE = 1_000
MAX_OVERTIME_S = 86_400

_COLUMNS = ", ".join(Request._fields)
_IN_ORDER = f"order by {_COLUMNS}"


class Measures(Struct, frozen=True):
    """Of a slice as it is replayed, so with its speed and scale."""

    requests: int
    duration_s: float
    rate_rps: float
    mean: Lengths
    too_long: int  # For the model's context.
    notes: list[str]
    overtime_s: float  # Slow replies put later turns past the duration, and they are part of the trace.


class Slice:
    def __init__(self, plan: LoadPlan, trace: Trace, table: sqlite3.Connection) -> None:
        self._plan, self._speed, self._table = plan, trace.speed, table
        self._reader = reader_of(trace)
        self._first_us, self._last_us = MAX_TIME_US, -MAX_TIME_US
        from_us = round(min(trace.from_s * 1e6, MAX_TIME_US))
        length_s = math.inf if trace.rate_rps else (plan.duration_s or math.inf) * trace.speed
        for_us = round(min(length_s * 1e6, MAX_TIME_US))
        table.execute(f"create table requests ({_COLUMNS})")
        places = ", ".join("?" * len(Request._fields))
        table.executemany(f"insert into requests values ({places})", self._read(from_us + for_us))
        self._zero_us = self._first_us + from_us
        self._bounds_us = self._zero_us, self._zero_us + for_us
        self._sessions, self._has_turns = next(self._select("count(*), max(later_json != '')"))
        if not self._sessions:
            length_s = (self._last_us - self._first_us) / 1e6
            raise LoadError(
                f"{self._reader.name}: the slice from {trace.from_s:g} s has no requests; "
                f"the trace lasts {length_s:,.1f} s"
            )
        self._retimed = bool(trace.rate_rps)
        self._requests = self._sessions
        if self._has_turns:
            self._requests = sum(len(self._in_time(request)) for request in self._unordered())
        if trace.rate_rps:
            self.duration_s: float = plan.duration_s or self._requests / trace.rate_rps
        else:
            self.duration_s = min(plan.duration_s or math.inf, math.floor(self._seconds(self._last_us)) + 1)
        self.rate_rps: float = trace.rate_rps or self._requests / self.duration_s
        if self.rate_rps > MAX_RATE_RPS:
            raise LoadError(f"{self._reader.name}: over {MAX_RATE_RPS:,} requests a second: lower the speed")

    def sessions(self) -> Iterator[Session]:
        """A conversation enters at one origin. The seed and the weights choose which."""
        plan = self._plan
        rng = Random(plan.seed)
        cumulative = list(itertools.accumulate(origin.weight for origin in plan.origins))
        conversations: OrderedDict[str, tuple[int, int]] = OrderedDict()
        for number, (at_s, request) in enumerate(self._at_random() if self._retimed else self._as_traced()):
            (origin,) = rng.choices(range(len(cumulative)), cum_weights=cumulative)
            conversation, origin = conversations.get(request.parent, (number, origin))
            if request.chat:
                conversations[request.chat] = conversation, origin
                conversations.move_to_end(request.chat)
                if len(conversations) > MAX_CONVERSATIONS:
                    conversations.popitem(last=False)
            yield Session(
                at_s,
                origin,
                TRACE,
                self._turns(request),
                session_id=f"trace-{conversation}" if plan.session_header else None,
                blocks=tuple(_blocks(request, plan.scale)),
            )

    def sample(self) -> list[Turn]:
        """The lengths of its first requests."""
        first = self._select("prompt_tokens, output_tokens", f"{_IN_ORDER} limit {SAMPLE_SIZE}")
        return list(itertools.starmap(self._turn, first))

    def measures(self, max_model_len: int | None) -> Measures:
        prompt_tokens = output_tokens = too_long = 0
        for request in self._unordered():
            wanted = Session(0, 0, TRACE, self._in_time(request))
            sent = clipped(wanted, max_model_len) if max_model_len else wanted
            prompt_tokens += sum(prompts_with_history(sent))
            output_tokens += sum(turn.output_tokens for turn in sent.turns)
            too_long += len(wanted.turns) if sent != wanted else 0
        mean = Lengths(prompt_tokens / self._requests, output_tokens / self._requests)
        notes = [f"{self._reader.name}: {note}" for note in self._reader.notes()]
        spare_s = (self._plan.duration_s or math.inf) - self.duration_s
        overtime_s = min(spare_s, MAX_OVERTIME_S) if self._has_turns else 0
        return Measures(self._requests, self.duration_s, self.rate_rps, mean, too_long, notes, overtime_s)

    def _as_traced(self) -> Iterator[tuple[float, Request]]:
        return ((self._seconds(request.at_us), request) for request in self._in_order())

    def _at_random(self) -> Iterator[tuple[float, Request]]:
        """Poisson arrivals, for ever. Requests that share prefixes keep their order, from one that the seed
        picks, so that a conversation's turns still follow each other. Any others are drawn at random.
        """
        rng = Random(f"retimed {self._plan.seed}")
        (shares_prefixes,) = next(self._select("max(hash_ids != '')"))
        if shares_prefixes:
            laps = (self._in_order() for _ in itertools.count())
            requests: Iterator[Request] = itertools.chain(
                self._in_order(rng.randrange(self._sessions)), itertools.chain.from_iterable(laps)
            )
        else:
            self._table.execute(f"create table drawn as {_query(_COLUMNS, _IN_ORDER)}", self._bounds_us)
            query = "select * from drawn where rowid = ?"
            rows = (self._table.execute(query, [rng.randint(1, self._sessions)]) for _ in itertools.count())
            requests = map(Request._make, map(next, rows))
        starts = poisson(self.rate_rps * (self._sessions / self._requests), [1], rng)
        return zip((at_s for at_s, _ in starts), requests, strict=True)

    def _unordered(self) -> Iterator[Request]:
        return map(Request._make, self._select(_COLUMNS))

    def _in_order(self, skipped: int = 0) -> Iterator[Request]:
        return map(Request._make, self._select(_COLUMNS, f"{_IN_ORDER} limit -1 offset {skipped}"))

    def _read(self, reach_us: int) -> Iterator[Request]:
        """Leaves out what is past the slice already, since a later row can only move the slice earlier."""
        for request in self._reader:
            self._first_us = min(self._first_us, request.at_us)
            self._last_us = max(self._last_us, request.last_us)
            if request.at_us - self._first_us < reach_us:
                yield request

    def _select(self, columns: str, order: str = "") -> sqlite3.Cursor:
        return self._table.execute(_query(columns, order), self._bounds_us)

    def _seconds(self, at_us: int) -> float:
        return (at_us - self._zero_us) / 1e6 / self._speed

    def _turns(self, request: Request) -> tuple[Turn, ...]:
        later = [self._turn(t.added_tokens, t.output_tokens, delay_us=t.delay_us) for t in request.later]
        return self._turn(request.prompt_tokens, request.output_tokens, request.streamed), *later

    def _in_time(self, request: Request) -> tuple[Turn, ...]:
        """Those of its turns that would be within the slice, if replies took no time."""
        times_us = itertools.accumulate((turn.delay_us for turn in request.later), initial=request.at_us)
        return self._turns(request)[: sum(at_us < self._bounds_us[1] for at_us in times_us)]

    def _turn(self, prompt_tokens: int, output_tokens: int, streamed: bool = True, delay_us: int = 0) -> Turn:
        scale, think_s = self._plan.scale, delay_us / 1e6 / self._speed
        return rounded_turn(prompt_tokens * scale, output_tokens * scale, think_s, bool(streamed))


@contextlib.contextmanager
def opened(plan: LoadPlan) -> Iterator[Slice]:
    """Reads the whole of the plan's trace. Raises LoadError if it is broken, or its slice is empty."""
    assert plan.trace
    with scratch_database() as table:
        yield Slice(plan, plan.trace, table)


def measure(plan: LoadPlan, max_model_len: int | None = None) -> Measures:
    with opened(plan) as part:
        return part.measures(max_model_len)


def _query(columns: str, order: str) -> str:
    """Of the slice, whose bounds are its parameters."""
    return f"select {columns} from requests where at_us >= ? and at_us < ? {order}"


def _blocks(request: Request, scale: float) -> Iterator[Block]:
    """Each block ends where it did, times the scale, so prompts still share the same part of themselves.

    A key covers all the ids so far. So prompts that differ in a block that was scaled to nothing differ
    from the next one on.
    """
    key = start = 0
    for count, name in enumerate(request.hash_ids.split(), start=1):
        key = xxh3_64_intdigest(name.encode(), key)
        end = round(min(count * request.block_tokens, request.prompt_tokens) * scale)
        if end > start:
            yield Block(key, end - start)
        start = end
