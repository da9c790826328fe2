"""Plays a workload in real time, with a greenlet for each session.

Every worker draws the same sessions from the same seed and plays each n-th one. So together they send
exactly what one process would have sent.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import gevent
import msgspec
from gevent.event import Event
from gevent.pool import Group

from loadgen.access import client_headers
from loadgen.client import ChatClient
from loadgen.plan import LoadError
from loadgen.prompts import words, words_after
from loadgen.records import Record, Run
from loadgen.schedule import schedule
from loadgen.sessions import Session, Turn, clipped
from loadgen.stream import Failure
from loadgen.threads import in_thread
from loadgen.traces.files import trace_sha256

MAX_IN_FLIGHT = 8_000  # Locust asks the system for 10,000 open files.


class Generator:
    def __init__(self, run: Run, share: int, on_record: Callable[[Record], None]) -> None:
        plan = run.plan
        self.in_flight = 0
        self._run = run
        self._on_record = on_record
        self._clients = [ChatClient(origin.url, self.now_s) for origin in plan.origins]
        self._service_tiers = {part: plan.client(part).service_tier for part in plan.parts}
        self._headers = {part: client_headers(plan.client(part)) for part in plan.parts}
        self._share = share
        self._playing = Group()
        self._begun = Event()
        self._stopped = Event()
        self._end_s = plan.duration_s or math.inf
        self._zero_s = time.monotonic()

    def now_s(self) -> float:
        return time.monotonic() - self._zero_s

    def load(self) -> Iterator[tuple[int, Session]]:
        """This worker's sessions. A trace takes a while to read, so the clock starts only with `begin`."""
        if not self._run.plan.trace:
            return self._sessions()
        return in_thread(self._sessions, unless=self._stopped) or iter(())

    def play(self, sessions: Iterator[tuple[int, Session]]) -> float:
        """Returns once every request has a record, with the time for which requests arrived."""
        try:
            gevent.wait([self._begun, self._stopped], count=1)
            for number, session in sessions:
                if not self._wait_until(session.start_s):
                    break
                self._playing.spawn(self._converse, number, session)
            self._stopped.wait(max(0, self._end_s - self.now_s()))
            self._playing.join(timeout=self._run.plan.drain_s)
        finally:
            self._playing.kill()
            for client in self._clients:
                client.close()
        return self._end_s

    def begin(self) -> None:
        self._zero_s = time.monotonic()
        self._begun.set()

    def stop(self, *, drain: bool) -> None:
        """Ends the arrivals now. Without `drain`, it also cuts off the requests that are running."""
        self._end_s = min(self._end_s, self.now_s())
        self._stopped.set()
        if not drain:
            self._playing.kill(block=False)

    def _sessions(self) -> Iterator[tuple[int, Session]]:
        """Drawing the first of them does the reading."""
        run = self._run
        if (trace := run.plan.trace) and trace_sha256(trace) != run.trace_sha256:
            raise LoadError(f"{trace.path} is not the file that the run was planned with")
        sessions = itertools.islice(enumerate(schedule(run.plan)), self._share, None, run.workers)
        return itertools.chain(list(itertools.islice(sessions, 1)), sessions)

    def _wait_until(self, at_s: float) -> bool:
        """False if the arrivals end first."""
        if at_s >= self._end_s:
            return False
        gevent.sleep(0)  # Even a generator that is behind must let the replies be read.
        while not self._stopped.is_set() and (wait_s := at_s - self.now_s()) > 0:
            self._stopped.wait(wait_s)
        return not self._stopped.is_set()

    def _converse(self, number: int, session: Session) -> None:
        run = self._run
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
            if index > 1 and not self._wait_until(at_s := self.now_s() + turn.think_s):
                return
            blocks = session.blocks if index == 1 else ()
            prompt = words_after(blocks, turn.prompt_tokens, run.salt, f"{number} {index}")
            messages.append({"role": "user", "content": prompt})
            origin = run.plan.origins[session.origin].name
            record = Record(
                scheduled_s=at_s,
                workload=session.workload,
                origin=origin,
                session=name,
                turn=index,
                latency_s=0,
                streamed=turn.streamed,
            )
            body = _body(run, messages, turn, self._service_tiers[session.workload])
            text = self._request(self._clients[session.origin], body, headers, record)
            if text is None:
                messages.pop()  # The conversation goes on, or a failing fleet would get less load.
            else:
                messages.append({"role": "assistant", "content": text})

    def _request(
        self, client: ChatClient, body: bytes, headers: dict[str, str], record: Record
    ) -> str | None:
        record.lag_s = self.now_s() - record.scheduled_s
        self.in_flight += 1
        try:
            if self.in_flight > MAX_IN_FLIGHT:
                raise Failure("not sent", f"the generator already had {MAX_IN_FLIGHT:,} requests in flight")
            return client.send(body, headers, record)
        except Failure as failure:
            record.error, record.error_detail = failure.cause, failure.detail
            return None
        except BaseException:
            record.error, record.error_detail = "cut off", "still running when the run ended"
            raise
        finally:
            self.in_flight -= 1
            record.latency_s = self.now_s() - record.scheduled_s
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
