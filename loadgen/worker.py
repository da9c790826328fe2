"""The part of Locust that sends requests: each worker, or the one process when there is no master."""

from typing import Any

import gevent
import msgspec
from locust.runners import LocalRunner, WorkerRunner

from loadgen.generator import Generator
from loadgen.messages import Batch, Share
from loadgen.plan import LoadError
from loadgen.records import Record

BATCH_INTERVAL_S = 0.2


class Worker:
    def __init__(self, runner: LocalRunner | WorkerRunner) -> None:
        self._runner = runner
        self._generator: Generator | None = None
        self._reporting: gevent.Greenlet[Any, None] | None = None
        runner.register_message("dlb.start", self._on_start)
        runner.register_message("dlb.begin", self._on_begin)
        runner.register_message("dlb.stop", self._on_stop)

    def abandon(self) -> None:
        """Cuts off what is running, and reports it."""
        if self._generator and self._reporting:
            self._generator.stop(drain=False)
            self._reporting.join()

    def _on_start(self, msg: Any, **_: object) -> None:
        self.abandon()
        share = msgspec.convert(msg.data, Share)
        self._reporting = gevent.spawn(self._play, share)

    def _on_begin(self, **_: object) -> None:
        if self._generator:
            self._generator.begin()

    def _on_stop(self, msg: Any, **_: object) -> None:
        gevent.sleep(0)  # A run that has only just been started gets to make its generator.
        if self._generator:
            self._generator.stop(drain=msg.data["drain"])

    def _play(self, share: Share) -> None:
        records: list[Record] = []

        def report(in_flight: int, duration_s: float | None = None, error: str = "") -> None:
            batch = msgspec.to_builtins(Batch(share.run.salt, records, in_flight, duration_s, error))
            records.clear()
            self._runner.send_message("dlb.batch", batch)

        duration_s, error = 0.0, ""
        try:
            self._generator = generator = Generator(share.run, share.index, records.append)
            sessions = generator.load()
            report(0)  # The first batch says that this worker is ready.
            playing = gevent.spawn(generator.play, sessions)
            while not gevent.wait([playing], timeout=BATCH_INTERVAL_S):
                report(generator.in_flight)
            duration_s = playing.get()
        except LoadError as cause:
            error = str(cause)
        finally:
            self._generator = None
            report(0, duration_s, error)
