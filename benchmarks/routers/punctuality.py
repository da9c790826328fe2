"""Tells whether the machine kept up with a live run, whose figures otherwise measure the machine."""

import http.client
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from loadgen.messages import LATE_S
from testbed.run.summary import TOLERATED_LATE_SHARE

_INTERVAL_S = 0.25
_PATIENCE_S = 5.0


@contextmanager
def health_delays(urls: Sequence[str]) -> Iterator[list[float]]:
    """Yields a list that fills with the times of /health. A process that is behind answers it late."""
    delays_s: list[float] = []
    stop = threading.Event()

    def watch() -> None:
        while not stop.wait(_INTERVAL_S):
            delays_s.extend(map(_health_s, urls))

    (thread := threading.Thread(target=watch)).start()
    try:
        yield delays_s
    finally:
        stop.set()
        thread.join()


def fell_behind(delays_s: dict[str, Sequence[float]]) -> str:
    """Why a run is void, if it is: over 1% of some kind of thing was over 0.1 s late."""
    for what, delays in delays_s.items():
        if (late := sum(delay_s > LATE_S for delay_s in delays)) > TOLERATED_LATE_SHARE * len(delays):
            return f"{late / len(delays):.1%} of {what} were over {LATE_S:g} s late"
    return ""


def _health_s(url: str) -> float:
    started_s = time.monotonic()
    connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=_PATIENCE_S)
    try:
        connection.request("GET", "/health")
        connection.getresponse().read()
    except (OSError, http.client.HTTPException):
        return _PATIENCE_S
    finally:
        connection.close()
    return time.monotonic() - started_s
