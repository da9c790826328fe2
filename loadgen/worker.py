"""The part of Locust that sends requests: each worker, or the one process when there is no master."""

from typing import Any

import gevent
import msgspec
from gevent.pool import Group
from locust.runners import LocalRunner, WorkerRunner

from loadgen.generator import Generator
from loadgen.messages import Batch, Share
from loadgen.plan import LoadError
from loadgen.records import Record
from loadgen.timetable import Timetable

BATCH_INTERVAL_S = 0.05  # No reply is read while a batch is written, so batches are kept small.


class Worker:
    """After an edit it has two runs for a while: one that drains, and one that sends."""

    def __init__(self, runner: LocalRunner | WorkerRunner) -> None:
        self._runner = runner
        self._timetables: dict[str, Timetable] = {}  # By the salts of their runs.
        self._reporting = Group()
        runner.register_message("dlb.start", self._on_start)
        runner.register_message("dlb.begin", self._on_begin)
        runner.register_message("dlb.stop", self._on_stop)

    def abandon(self) -> None:
        """Cuts off what is running, and reports it."""
        for timetable in self._timetables.values():
            timetable.stop(drain=False)
        self._reporting.join()

    def _on_start(self, msg: Any, **_: object) -> None:
        share = msgspec.convert(msg.data, Share)
        timetable = self._timetables[share.run.salt] = Timetable(share.run.plan)
        self._reporting.spawn(self._play, share, timetable)

    def _on_begin(self, msg: Any, **_: object) -> None:
        if timetable := self._timetables.get(msg.data["salt"]):
            timetable.begin()

    def _on_stop(self, msg: Any, **_: object) -> None:
        if timetable := self._timetables.get(msg.data["salt"]):
            timetable.stop(drain=msg.data["drain"])

    def _play(self, share: Share, timetable: Timetable) -> None:
        records: list[Record] = []
        last = Batch(share.run.salt, records, 0, duration_s=0.0)

        def report(batch: Batch) -> None:
            message = msgspec.to_builtins(batch)
            records.clear()
            self._runner.send_message("dlb.batch", message)

        try:
            generator = Generator(share.run, share.index, timetable, records.append)
            sessions = generator.load()
            report(Batch(share.run.salt, records, 0))  # The first batch says that this worker is ready.
            playing = gevent.spawn(generator.play, sessions)
            while not gevent.wait([playing], timeout=BATCH_INTERVAL_S):
                report(Batch(share.run.salt, records, generator.in_flight))
            last.duration_s, last.unrecorded = playing.get(), generator.unrecorded
        except LoadError as cause:
            last.error = str(cause)
        finally:
            del self._timetables[share.run.salt]
            report(last)
