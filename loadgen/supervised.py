"""A run that `dlb` has ordered, over the socket that it hands to the Locust that it starts."""

import contextlib
import socket
from pathlib import Path

import gevent
import msgspec
from locust.runners import LocalRunner, MasterRunner

from loadgen.master import LoadTest
from loadgen.messages import Order

PROGRESS_INTERVAL_S = 0.2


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
