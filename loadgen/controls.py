"""Starts and stops runs whenever Locust starts and stops a test, be it from the command line or the web UI.

A test is one run, and one more for each edit. So every folder holds the load that its settings describe.
"""

import logging
import os
import socket
import time
from pathlib import Path
from typing import Any

import gevent
from locust.env import Environment
from locust.runners import LocalRunner, MasterRunner
from msgspec.structs import replace

from loadgen.files import make_folder
from loadgen.master import LoadTest
from loadgen.messages import SUPERVISOR_FD
from loadgen.options import plan_from
from loadgen.plan import LoadError, LoadPlan
from loadgen.supervised import supervised_test
from loadgen.threads import in_thread

log = logging.getLogger("dlb")


class Controls:
    def __init__(self, runner: LocalRunner | MasterRunner) -> None:
        assert runner.environment.parsed_options
        self.options = runner.environment.parsed_options
        self._runner = runner
        self._tests: list[LoadTest] = []  # All but the last are draining, or have ended.
        self._asked: LoadPlan | None = None  # Of the last, as the user put it.
        self._started_at = 0.0
        self._ending: gevent.Greenlet[Any, None] | None = None
        events = runner.environment.events
        runner.register_message("dlb.batch", self._on_batch)
        events.test_start.add_listener(self._on_start)  # type: ignore[no-untyped-call]
        events.test_stopping.add_listener(self._on_stopping)  # type: ignore[no-untyped-call]

    @property
    def is_running(self) -> bool:
        return bool(self._tests)

    def start(self, plan: LoadPlan) -> None:
        """Returns once requests arrive. Raises LoadError if they cannot."""
        self._begun(plan)
        self._asked, self._started_at = plan, time.monotonic()

    def edit(self, plan: LoadPlan) -> None:
        """Hands over to a new run, while the last drains. After a LoadError, the last goes on."""
        last = self._tests[-1]
        if plan == self._asked:
            return
        if last.is_stopping:
            raise LoadError("the test is waiting for its last replies: start a new one when it has stopped")
        following = self._begun(self._rest_of(plan, last))
        if last not in self._tests or last.is_stopping:  # It was stopped while that was being prepared.
            self._discard(following)
            raise LoadError("the test has stopped: start a new one")
        self._asked = plan
        gevent.spawn(last.stop, drain=True)

    def _rest_of(self, plan: LoadPlan, last: LoadTest) -> LoadPlan:
        """The duration still counts from the start of the test, and a trace goes on from where it is."""
        elapsed_s = time.monotonic() - self._started_at
        if plan.duration_s and plan.duration_s > 0:
            if plan.duration_s <= elapsed_s:
                raise LoadError(f"the duration counts from the start of the test, {elapsed_s:.0f} s ago")
            plan = replace(plan, duration_s=round(plan.duration_s - elapsed_s, 3))
        trace, before, asked = plan.trace, last.plan.trace, self._asked and self._asked.trace
        if trace and before and asked and trace.from_s == asked.from_s:
            played_s = 0 if before.rate_rps else last.progress().elapsed_s * before.speed
            plan = replace(plan, trace=replace(trace, from_s=round(before.from_s + played_s, 3)))
        return plan

    def _begun(self, plan: LoadPlan) -> LoadTest:
        from loadgen.prepare import prepare  # Slow to import, and `dlb` prepares its runs itself.

        if not self._runner.worker_count:
            raise LoadError("no Locust worker is connected")
        run = in_thread(lambda: prepare(plan)) if plan.trace else prepare(plan)
        assert run
        for warning in run.warnings:
            log.warning("%s", warning)
        test = LoadTest(self._runner, run, make_folder(Path(self.options.runs_dir)))
        self._tests.append(test)
        gevent.wait([test.begun, test.ended], count=1)
        if run.stopped_by:
            self._discard(test)
            raise LoadError(run.stopped_by)
        return test

    def _discard(self, test: LoadTest) -> None:
        test.stop(drain=False)
        self._tests = [other for other in self._tests if other is not test]

    def _on_start(self, environment: Environment, **_: object) -> None:
        """The web form has started its run already, so as to answer with what is wrong."""
        environment.process_exit_code = None
        if self._runner.target_user_count > 1:
            log.warning("The number of users has no effect: the rate sets the load")
        try:
            if descriptor := os.environ.get(SUPERVISOR_FD):
                self._tests = [supervised_test(self._runner, socket.socket(fileno=int(descriptor)))]
            elif not self.is_running:
                self.start(plan_from(self.options, environment.host or ""))
        except (LoadError, OSError) as error:
            log.error("%s", error)
            self._runner.log_exception("dlb", str(error), str(error))
            environment.process_exit_code = 2
        finally:
            self._ending = gevent.spawn(self._stop_at_the_end)

    def _on_batch(self, msg: Any, **_: object) -> None:
        for test in self._tests:
            test.receive(msg)

    def _on_stopping(self, **_: object) -> None:
        if self._ending and self._ending is not gevent.getcurrent():
            self._ending.kill()
        tests = list(self._tests)
        if not all(test.ended.is_set() for test in tests):
            log.info("Waiting up to %g s for the last replies", self.options.drain)
        gevent.joinall([gevent.spawn(test.stop, drain=True) for test in tests])
        self._tests = [test for test in self._tests if test not in tests]
        for test in tests:
            log.info("The run is in %s. For its report: dlb report %s", test.folder, test.folder)

    def _stop_at_the_end(self) -> None:
        """When the duration has passed, or the test could not start."""
        if not self._tests:
            gevent.sleep(1)  # Locust cannot be stopped while it is still starting.
        while running := [test.ended for test in self._tests if not test.ended.is_set()]:
            gevent.wait(running)
        self._runner.stop()
        if self.options.headless:
            self._runner.quit()
