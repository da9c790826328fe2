"""Runs a load in a Locust subprocess, and completes the run's folder.

The two processes share a socket. The order goes down it and progress comes back. When this end closes,
because the run is to stop or because this process has died, Locust records what it has and exits.
"""

import contextlib
import os
import select
import site
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import IO

import msgspec
from msgspec.structs import replace

from loadgen.messages import SUPERVISOR_FD, Order, Progress
from loadgen.plan import LoadError, LoadPlan, Origin
from loadgen.prepare import prepare
from loadgen.records import REPORT_FILE, RUN_FILE
from loadgen.text import printable
from testbed.errors import RunError, user_errors
from testbed.run.folder import new_folder, write_report
from testbed.run.objectives import limits_of
from testbed.run.progress import progress_line
from testbed.run.summary import Summary
from testbed.slo import Objective

__all__ = ["LOCUSTFILE", "LoadPlan", "Origin", "run_load"]

LOCUSTFILE = Path(str(resources.files("loadgen") / "locustfile.py"))
CHECK_INTERVAL_S = 0.25
EXIT_PATIENCE_S = 20.0
LOG_LINES_SHOWN = 15


def run_load(
    plan: LoadPlan,
    folder: Path,
    *,
    engine: str | None = None,
    policy: str | None = None,
    facts: dict[str, str] | None = None,
    objectives: Sequence[Objective] = (),
    max_model_len: int | None = None,
    check: Callable[[], None] | None = None,
) -> Summary:
    """Drives the plan's origins, and writes the run into `folder`.

    `max_model_len` is the context to assume if the origins list none.

    `check` is called a few times a second. If it raises, or on Ctrl-C, the load stops, the folder is
    written from what had finished, and the exception goes on.
    """
    new_folder(folder)
    if plan.trace:
        print(f"Reading {printable(plan.trace.path)}", file=sys.stderr)
        # Locust runs in another folder.
        plan = replace(plan, trace=replace(plan.trace, path=str(Path(plan.trace.path).absolute())))
    with user_errors(LoadError):
        run = prepare(plan)
    for warning in run.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    run.engine, run.policy, run.facts = engine or run.engine, policy, run.facts | (facts or {})
    run.max_model_len = run.max_model_len or max_model_len
    run.slo = limits_of(objectives)
    try:
        with _locust(Order(run, str(folder.resolve()))) as channel, progress_line(run) as show:
            for progress in _follow(channel):
                if progress:
                    show(progress)
                if check:
                    check()
    except BaseException as reason:
        _keep_what_finished(folder, reason)
        raise
    return write_report(folder)


@contextlib.contextmanager
def _locust(order: Order) -> Iterator[socket.socket]:
    ours, theirs = socket.socketpair()
    with ours, tempfile.TemporaryFile() as log, tempfile.TemporaryDirectory() as empty:
        with theirs:
            process = _start_locust(theirs, log, Path(empty))
        try:
            with contextlib.suppress(ConnectionError):  # Its status and log will say why it died.
                ours.sendall(msgspec.json.encode(order) + b"\n")
            yield ours
        finally:
            ours.close()
            try:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(EXIT_PATIENCE_S)
            finally:
                process.kill()
                process.wait()
        if process.returncode:
            log.seek(0)
            tail = log.read().decode(errors="replace").splitlines()[-LOG_LINES_SHOWN:]
            raise RunError("\n".join([f"Locust ended with status {process.returncode}", *tail]))


def _start_locust(channel: socket.socket, log: IO[bytes], home: Path) -> subprocess.Popen[bytes]:
    # Locust takes settings from its variables, its folder and its home. None of those is meant for this run.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("LOCUST_")}
    environment |= {"HOME": str(home), "PYTHONUSERBASE": site.getuserbase()}
    environment[SUPERVISOR_FD] = str(channel.fileno())
    for name in ("DLB_TLS_CA", "SSL_CERT_FILE"):
        if environment.get(name):
            environment[name] = str(Path(environment[name]).resolve())
    command = [sys.executable, "-m", "locust", "-f", str(LOCUSTFILE), "--headless", "--only-summary"]
    return subprocess.Popen(
        [*command, "--exit-code-on-error", "0"],
        stdin=subprocess.DEVNULL,
        stdout=log,
        stderr=log,
        cwd=home,
        env=environment,
        pass_fds=[channel.fileno()],
        start_new_session=True,  # Ctrl-C comes here alone, and is passed on in good order.
    )


def _follow(channel: socket.socket) -> Iterator[Progress | None]:
    """The latest progress, or None when there is no news, until Locust closes its end."""
    pending = b""
    while True:
        lines: list[bytes] = []
        if select.select([channel], [], [], CHECK_INTERVAL_S)[0]:
            try:
                data = channel.recv(1 << 16)
            except ConnectionError:
                return
            if not data:
                return
            *lines, pending = (pending + data).split(b"\n")
        yield msgspec.json.decode(lines[-1], type=Progress) if lines else None


def _keep_what_finished(folder: Path, reason: BaseException) -> None:
    if not (folder / RUN_FILE).exists():
        return
    cause = str(reason).partition("\n")[0] if isinstance(reason, Exception) else "Ctrl-C or a signal"
    write_report(folder, stopped_by=cause or type(reason).__name__)
    print(f"The run was cut short. What finished is in {folder / REPORT_FILE}", file=sys.stderr)
