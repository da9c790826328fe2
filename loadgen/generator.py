"""Plays a workload in real time, with a greenlet for each session.

Every worker draws the same sessions from the same seed and plays each n-th one. So together they send
exactly what one process would have sent.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import gevent
import msgspec
from gevent.pool import Group

from loadgen.access import client_headers
from loadgen.client import OUTLASTED, ChatClient
from loadgen.messages import CUT_OFF, NOT_SENT
from loadgen.plan import LoadError
from loadgen.prompts import words, words_after
from loadgen.records import Record, Run
from loadgen.schedule import schedule
from loadgen.sessions import Session, Turn, clipped
from loadgen.stream import Failure
from loadgen.threads import in_thread
from loadgen.timetable import Timetable
from loadgen.traces.files import trace_sha256

MAX_IN_FLIGHT = 8_000  # Locust asks the system for 10,000 open files.
UNSENT_ROWS = 5_000  # Requests that were never sent get so many records, and more while there is time.
CHECK_INTERVAL_S = 0.2

_BEHIND = NOT_SENT, "the generator was behind, and the run ended first"

Numbered = Iterator[tuple[int, Session]]


class Generator:
    def __init__(
        self, run: Run, share: int, timetable: Timetable, on_record: Callable[[Record], None]
    ) -> None:
        plan = run.plan
        self.in_flight = 0
        self.unrecorded = 0  # An estimate of the requests that were never sent, and have no record either.
        self._timetable = timetable
        self._run = run
        self._on_record = on_record
        self._clients = [
            ChatClient(origin.url, timetable.now_s, timetable.is_over) for origin in plan.origins
        ]
        self._service_tiers = {part: plan.client(part).service_tier for part in plan.parts}
        self._headers = {part: client_headers(plan.client(part)) for part in plan.parts}
        self._share = share
        self._playing = Group()

    def load(self) -> Numbered:
        """This worker's sessions. A trace takes a while to read, so the clock is not yet running."""
        if not self._run.plan.trace:
            return self._sessions()
        return in_thread(self._sessions, unless=self._timetable.stopped) or iter(())

    def play(self, sessions: Numbered) -> float:
        """Returns once every request has a record, with the time for which requests arrived."""
        timetable = self._timetable
        try:
            timetable.wait_to_begin()
            giving_up = gevent.spawn(self._give_up, self._start_in_turn(sessions))
            timetable.wait_for_end()
            while self._playing and not timetable.is_over():
                self._playing.join(timeout=min(timetable.left_s(), CHECK_INTERVAL_S))
        finally:
            self._playing.kill()
            for client in self._clients:
                client.close()
        giving_up.get()
        return timetable.end_s

    def _start_in_turn(self, sessions: Numbered) -> Numbered:
        """Returns those that were due, but for which it became too late."""
        timetable = self._timetable
        for number, session in sessions:
            if not timetable.wait_until(session.start_s):
                break
            if timetable.is_too_late_to_send():
                rest = itertools.chain([(number, session)], sessions)
                return itertools.takewhile(lambda later: later[1].start_s < timetable.end_s, rest)
            self._playing.spawn(self._converse, number, session)
        return iter(())

    def _give_up(self, unsent: Numbered) -> None:
        """They count as errors. Left out, they would make the load look lighter and better served."""
        timetable, run = self._timetable, self._run
        given_up_s = timetable.now_s()
        for count, (number, session) in enumerate(unsent):
            if count >= UNSENT_ROWS and timetable.is_over():
                self.unrecorded = round((timetable.end_s - session.start_s) * run.plan.rate_rps / run.workers)
                return
            record = self._record(number, session, 1, session.start_s)
            record.latency_s = given_up_s - session.start_s
            record.error, record.error_detail = _BEHIND
            self._on_record(record)
            if count % 1_000 == 999:
                gevent.sleep(0.001)  # Replies, batches and heartbeats go first.

    def _sessions(self) -> Numbered:
        """Drawing the first of them does the reading."""
        run = self._run
        if (trace := run.plan.trace) and trace_sha256(trace) != run.trace_sha256:
            raise LoadError(f"{trace.path} is not the file that the run was planned with")
        sessions = itertools.islice(enumerate(schedule(run.plan)), self._share, None, run.workers)
        return itertools.chain(list(itertools.islice(sessions, 1)), sessions)

    def _converse(self, number: int, session: Session) -> None:
        run, timetable = self._run, self._timetable
        if run.max_model_len:
            session = clipped(session, run.max_model_len)
        name = session.session_id or str(number)
        named = session.session_id or run.plan.session_header
        headers = {"x-session-id": f"{run.salt}-{name}"} if named else {}
        headers |= self._headers[session.workload]
        messages = []
        if prefix := session.prefix:
            messages.append({"role": "system", "content": words(prefix.tokens, run.salt, prefix.name)})
        at_s = session.start_s
        for index, turn in enumerate(session.turns, start=1):
            if index > 1 and not timetable.wait_until(at_s := timetable.now_s() + turn.think_s):
                return
            blocks = session.blocks if index == 1 else ()
            prompt = words_after(blocks, turn.prompt_tokens, run.salt, f"{number} {index}")
            messages.append({"role": "user", "content": prompt})
            record = self._record(number, session, index, at_s)
            body = _body(run, messages, turn, self._service_tiers[session.workload])
            text = self._request(self._clients[session.origin], body, headers, record)
            if text is None:
                messages.pop()  # The conversation goes on, or a failing fleet would get less load.
            else:
                messages.append({"role": "assistant", "content": text})

    def _record(self, number: int, session: Session, turn: int, at_s: float) -> Record:
        return Record(
            scheduled_s=at_s,
            workload=session.workload,
            origin=self._run.plan.origins[session.origin].name,
            session=session.session_id or str(number),
            turn=turn,
            latency_s=0,
            streamed=session.turns[turn - 1].streamed,
        )

    def _request(
        self, client: ChatClient, body: bytes, headers: dict[str, str], record: Record
    ) -> str | None:
        timetable = self._timetable
        self.in_flight += 1
        try:
            if timetable.is_cut_short:
                raise Failure(*OUTLASTED)
            if timetable.is_too_late_to_send():
                raise Failure(*_BEHIND)
            if self.in_flight > MAX_IN_FLIGHT:
                raise Failure(NOT_SENT, f"the generator already had {MAX_IN_FLIGHT:,} requests in flight")
            record.lag_s = timetable.now_s() - record.scheduled_s
            return client.send(body, headers, record)
        except Failure as failure:
            record.error, record.error_detail = failure.cause, failure.detail
            return None
        except BaseException:
            record.error, record.error_detail = OUTLASTED
            raise
        finally:
            self.in_flight -= 1
            ended_s = timetable.now_s()
            if record.error == CUT_OFF:  # All at one moment, though closing thousands takes a while.
                ended_s = min(ended_s, timetable.over_at_s)
            record.latency_s = ended_s - record.scheduled_s
            self._on_record(record)


def _body(run: Run, messages: list[dict[str, str]], turn: Turn, service_tier: str | None) -> bytes:
    body: dict[str, Any] = {
        "model": run.model,
        "messages": messages,
        "max_tokens": turn.output_tokens,
        "stream": turn.streamed,
        "ignore_eos": True,
    }
    if turn.streamed:
        body["stream_options"] = {"include_usage": True}
    if service_tier:
        body["service_tier"] = service_tier
    return msgspec.json.encode({field: value for field, value in body.items() if field not in run.plan.omit})
