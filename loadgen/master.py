"""The part of Locust that shares a run out, and merges what comes back into one folder and one set of
statistics. Without workers, Locust delivers the same messages inside one process.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gevent
import msgspec
from gevent.event import Event
from locust.runners import STATE_MISSING, LocalRunner, MasterRunner

from loadgen.files import write_json
from loadgen.locust_stats import add_to_stats
from loadgen.messages import LATE_S, NOT_SENT, Batch, Progress, Share
from loadgen.records import RUN_FILE, Record, Recorder, Run

POLL_S = 0.05
PATIENCE_S = 15.0  # For a worker's last batch, once it is due.

log = logging.getLogger("dlb")


class LoadTest:
    """One run, from Locust's start or an edit to its stop or the next edit."""

    def __init__(self, runner: LocalRunner | MasterRunner, run: Run, folder: Path) -> None:
        self.folder = folder
        self.plan = run.plan
        self.begun, self.ended = Event(), Event()
        self._runner = runner
        self._run = run
        self._in_flight = dict.fromkeys(self._live_workers(), 0)  # Of the workers that have yet to finish.
        self._ready: set[str] = set()
        self._progress = Progress()
        self._durations_s: list[float] = []
        self._deadline_s = math.inf
        self._behind = False
        self._unsent = self._unrecorded = 0
        run.workers = len(self._in_flight)
        self._recorder = Recorder(folder)
        self._zero_s = math.inf
        for index, worker in enumerate(list(self._in_flight)):
            runner.send_message("dlb.start", msgspec.to_builtins(Share(run, index)), worker)
        gevent.spawn(self._watch)

    def progress(self) -> Progress:
        elapsed_s, in_flight = max(0.0, time.monotonic() - self._zero_s), sum(self._in_flight.values())
        return msgspec.structs.replace(self._progress, elapsed_s=elapsed_s, in_flight=in_flight)

    @property
    def is_stopping(self) -> bool:
        return self._deadline_s < math.inf or self.ended.is_set()

    def stop(self, *, drain: bool) -> None:
        """Returns when the folder is complete."""
        if not self.ended.is_set():
            wait_s = PATIENCE_S + (self.plan.drain_s if drain else 0)
            self._deadline_s = min(self._deadline_s, time.monotonic() + wait_s)
            self._tell_workers("dlb.stop", drain=drain)
        self.ended.wait()

    def receive(self, msg: Any) -> None:
        if msg.data["salt"] != self._run.salt or self.ended.is_set():
            return
        batch = msgspec.convert(msg.data, Batch)
        self._ready.add(msg.node_id)
        if batch.error:
            self._run.stopped_by = f"a Locust worker cannot start: {batch.error}"
            log.error("The run ends, since %s", self._run.stopped_by)
            self._runner.environment.process_exit_code = 2
            self._tell_workers("dlb.stop", drain=False)
        try:
            self._recorder.add(batch.records)
        except OSError as error:
            log.error("Cannot write in %s, so the run ends: %s", self.folder, error.strerror)
            self._runner.environment.process_exit_code = 1
            gevent.spawn(self.stop, drain=False)
        for record in batch.records:
            self._count(record)
        self._unrecorded += batch.unrecorded
        if batch.duration_s is not None:
            self._durations_s.append(batch.duration_s)
            self._in_flight.pop(msg.node_id, None)
        elif msg.node_id in self._in_flight:
            self._in_flight[msg.node_id] = batch.in_flight

    def _tell_workers(self, kind: str, **data: object) -> None:
        self._runner.send_message(kind, {"salt": self._run.salt, **data})

    def _live_workers(self) -> list[str]:
        if isinstance(self._runner, MasterRunner):
            return [worker.id for worker in self._runner.clients.all if worker.state != STATE_MISSING]
        return ["local"]

    def _watch(self) -> None:
        run = self._run
        try:
            self._wait_for(lambda worker: worker in self._ready)
            write_json(self.folder / RUN_FILE, run)  # Faults and the timeline take this as time zero.
            self._zero_s = time.monotonic()
            self._tell_workers("dlb.begin")
            self.begun.set()
            self._wait_for(lambda worker: False)
            run.duration_s = max(self._durations_s, default=self.progress().elapsed_s)
            for warning in self._shortfalls():
                run.warnings.append(warning)
                log.warning("%s", warning)
            self._recorder.close()
            write_json(self.folder / RUN_FILE, run)
        finally:
            self.ended.set()

    def _shortfalls(self) -> Iterator[str]:
        if lost := len(self._in_flight) + self._durations_s.count(0):
            yield (
                f"{lost} of {self._run.workers} Locust workers were lost. The load was lighter than planned, "
                "and the requests that they had in flight are missing."
            )
        if self._unsent:
            more = f" About {self._unrecorded:,} more were never sent, and are in no figure."
            yield (
                f"The generator could not keep up, so the load was lighter than planned: {self._unsent:,} "
                f"requests were never sent, and count as errors.{more if self._unrecorded else ''} "
                "Lower the rate, or use more Locust workers."
            )

    def _wait_for(self, is_done: Callable[[str], bool]) -> None:
        """Until each worker is done, has finished or is lost."""
        while time.monotonic() < self._deadline_s:
            if all(map(is_done, self._in_flight.keys() & set(self._live_workers()))):
                return
            gevent.sleep(POLL_S)

    def _count(self, record: Record) -> None:
        self._progress.finished += 1
        self._unsent += record.error == NOT_SENT
        if record.error:
            self._progress.errors += 1
            self._progress.first_error = (
                self._progress.first_error or f"{record.error}: {record.error_detail}"
            )
        if record.lag_s > LATE_S and not self._behind:
            self._behind = True
            log.warning("The generator is behind: a request went out %.2f s late. Add workers.", record.lag_s)
        add_to_stats(self._runner.environment, record, emulated=record.emulated or self._run.emulated)
