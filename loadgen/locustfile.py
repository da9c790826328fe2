"""Open-loop LLM load for Locust: `locust -f loadgen/locustfile.py --host URL --rate 5`.

Locust's users wait for each reply, so a slow fleet would get less load from them. Here they send nothing,
and their number does not matter: starting a test starts a generator that keeps to `--rate`.
"""

import contextlib
import copy
import logging
import os
import socket
from argparse import Namespace
from pathlib import Path
from typing import Any

import gevent
import msgspec
from locust import User, events, task
from locust.argument_parser import LocustArgumentParser
from locust.env import Environment
from locust.runners import LocalRunner, MasterRunner, WorkerRunner

from loadgen.client_settings import parse_clients
from loadgen.master import LoadTest
from loadgen.messages import SUPERVISOR_FD, Order
from loadgen.plan import DRAIN_S, OPTIONAL_FIELDS, LoadError, LoadPlan, Trace, parse_origins
from loadgen.prepare import prepare
from loadgen.records import make_folder
from loadgen.threads import in_thread
from loadgen.worker import Worker
from loadgen.workloads import WORKLOADS

PROGRESS_INTERVAL_S = 0.2

_CLIENT_OPTIONS = {
    "--unstreamed": "The share of requests that are not streamed",
    "--key-env": "The variable that holds the API key",
    "--service-tier": "A service_tier to send, such as flex",
    "--header": "NAME:VALUE of a header to send",
}

log = logging.getLogger("dlb")
logging.getLogger("httpx").setLevel(logging.WARNING)  # It logs every request.


class OpenLoop(User):
    """Locust needs a user. The rate sets the load, and the number of these does not."""

    @task
    def idle(self) -> None:
        gevent.sleep(1)


def add_options(parser: LocustArgumentParser) -> None:
    group = parser.add_argument_group("DLB options", "--host takes URL or NAME=URL, or several with commas.")

    def option(flag: str, default: object, text: str, *, in_ui: bool = True, **more: Any) -> None:
        more = more or {"type": type(default)}
        env_var = "LOCUST_" + flag.removeprefix("--").replace("-", "_").upper()
        action = group.add_argument(flag, default=default, help=text, env_var=env_var, **more)
        vars(action)["include_in_web_ui"] = in_ui

    option("--workload", "mixed", "The kind of requests", choices=[*WORKLOADS])
    option("--rate", 1.0, "Requests a second, over all workers, whatever the number of users")
    option("--duration", 0.0, "Seconds for which requests arrive; 0 is until the test is stopped")
    option("--model", "", "The model, where several are served")
    option("--weights", "", "Each host's share of the requests, as in 3,1")
    option("--scale", 1.0, "Multiplies every length; about 0.2 suits a CPU")
    option("--seed", 0, "The same seed gives the same arrivals and lengths")
    option("--drain", DRAIN_S, "Seconds to wait for the last replies")
    option("--session-header", False, "Send x-session-id with every request", action="store_true")
    option("--omit", "", f"Fields that the server rejects: {','.join(OPTIONAL_FIELDS)}")
    option("--trace", "", "A trace to replay, in place of the workload and the rate", in_ui=False)
    option("--trace-speed", 1.0, "How many times faster than it happened the trace is replayed")
    option("--trace-from", 0.0, "Seconds of the trace to skip")
    option("--trace-rate", 0.0, "If above 0, the trace's requests are sent at random times, at this rate")
    option(
        "--trace-max-pause",
        None,
        "WEKA: the most seconds between a session's requests",
        in_ui=False,
        type=float,
    )
    option("--trace-stagger", 0.0, "WEKA: seconds from one session's start to the next's")
    for flag, about in _CLIENT_OPTIONS.items():
        option(flag, [], f"{about}. May be repeated, and begin with WORKLOAD=", in_ui=False, action="append")
    option("--runs-dir", "runs", "Where each test makes its folder", in_ui=False)


def plan_from(options: Namespace, hosts: str, at_start: Namespace) -> LoadPlan:
    """A visitor to the web UI can change `options`, so no file or variable is named there."""
    try:
        clients = parse_clients(at_start.unstreamed, at_start.key_env, at_start.service_tier, at_start.header)
    except ValueError as error:
        raise LoadError(str(error)) from error
    trace = Trace(
        at_start.trace,
        options.trace_speed,
        options.trace_from,
        options.trace_rate or None,
        at_start.trace_max_pause,
        options.trace_stagger,
    )
    return LoadPlan(
        parse_origins(hosts.replace(",", " ").split(), options.weights),
        options.workload,
        options.rate,
        options.duration or None,
        model=options.model.strip() or None,
        scale=options.scale,
        seed=options.seed,
        drain_s=options.drain,
        session_header=options.session_header,
        omit=options.omit.replace(",", " ").split(),
        trace=trace if trace.path else None,
        clients=clients,
    )


class Controls:
    """Starts and stops a LoadTest whenever Locust does, be it from the command line or the web UI."""

    def __init__(self, runner: LocalRunner | MasterRunner) -> None:
        self._runner = runner
        self._test: LoadTest | None = None
        self._ending: gevent.Greenlet[Any, None] | None = None
        assert runner.environment.parsed_options
        self._options = runner.environment.parsed_options
        self._at_start = copy.copy(self._options)
        self._asked: LoadPlan | None = None
        runner.register_message("dlb.batch", self._on_batch)
        events.test_start.add_listener(self._on_start)  # type: ignore[no-untyped-call]
        events.spawning_complete.add_listener(self._on_users_changed)  # type: ignore[no-untyped-call]
        events.test_stopping.add_listener(self._on_stopping)  # type: ignore[no-untyped-call]

    def _on_start(self, environment: Environment, **_: object) -> None:
        environment.process_exit_code = None
        try:
            if descriptor := os.environ.get(SUPERVISOR_FD):
                self._test = supervised_test(self._runner, socket.socket(fileno=int(descriptor)))
            else:
                plan = self._asked = self._plan()
                run = in_thread(lambda: prepare(plan)) if plan.trace else prepare(plan)
                assert run
                for warning in run.warnings:
                    log.warning("%s", warning)
                self._test = LoadTest(self._runner, run, make_folder(Path(self._options.runs_dir)))
        except (LoadError, OSError) as error:
            self._tell(str(error))
            environment.process_exit_code = 2
        finally:
            self._ending = gevent.spawn(self._end_with, self._test)

    def _on_users_changed(self, user_count: int, **_: object) -> None:
        """Also how the UI's Edit shows itself. Neither changes the load, which must not pass in silence."""
        if user_count > 1:
            log.warning("The number of users has no effect: the rate sets the load")
        try:
            if self._test and SUPERVISOR_FD not in os.environ and self._plan() != self._asked:
                self._tell("The new settings apply from the next test: stop this one, and start again")
        except LoadError as error:
            self._tell(str(error))

    def _plan(self) -> LoadPlan:
        return plan_from(self._options, self._runner.environment.host or "", self._at_start)

    def _tell(self, message: str) -> None:
        """In the log, and under Exceptions in the UI."""
        log.error("%s", message)
        self._runner.log_exception("dlb", message, message)

    def _on_batch(self, msg: Any, **_: object) -> None:
        if self._test:
            self._test.receive(msg)

    def _on_stopping(self, **_: object) -> None:
        if self._ending and self._ending is not gevent.getcurrent():
            self._ending.kill()
        if test := self._test:
            if not test.ended.is_set():
                log.info("Waiting up to %g s for the last replies", self._options.drain)
            test.stop(drain=True)
            self._test = None
            log.info("The run is in %s. For its report: dlb report %s", test.folder, test.folder)

    def _end_with(self, test: LoadTest | None) -> None:
        """Stops Locust when the duration has passed, or the test could not start."""
        if test:
            test.ended.wait()
        else:
            gevent.sleep(1)  # Locust cannot be stopped while it is still starting.
        self._runner.stop()
        if self._options.headless:
            self._runner.quit()


def supervised_test(runner: LocalRunner | MasterRunner, parent: socket.socket) -> LoadTest:
    """Starts what `dlb` orders. When it hangs up, on purpose or by dying, the run is cut short."""
    order = msgspec.json.decode(parent.makefile("rb").readline(), type=Order)
    test = LoadTest(runner, order.run, Path(order.folder))

    def report_progress() -> None:
        with contextlib.suppress(OSError):
            while not test.ended.wait(PROGRESS_INTERVAL_S):
                parent.sendall(msgspec.json.encode(test.progress()) + b"\n")

    def await_hang_up() -> None:
        with contextlib.suppress(OSError):
            parent.recv(1)
        test.stop(drain=False)

    gevent.spawn(report_progress)
    gevent.spawn(await_hang_up)
    return test


def on_init(runner: LocalRunner | MasterRunner | WorkerRunner, **_: object) -> None:
    if not isinstance(runner, MasterRunner):
        worker = Worker(runner)
        if isinstance(runner, WorkerRunner):
            events.test_stopping.add_listener(lambda **_: worker.abandon())  # type: ignore[no-untyped-call]
    if not isinstance(runner, WorkerRunner):
        Controls(runner)


events.init_command_line_parser.add_listener(add_options)  # type: ignore[no-untyped-call]
events.init.add_listener(on_init)  # type: ignore[no-untyped-call]
