"""Watches the routers while a load runs, so that its report can show what they saw.

    with recording(folder, [root_url, leaf_url], [Mark(40, 30, "burst in us-east")]):
        run_load(plan, folder)

The run's clock starts when Locust writes `run.json`, so this one does too. The file is saved after every
round: `run_load` draws the report before it returns, and a run that is killed keeps what it had.
"""

import asyncio
import contextlib
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import msgspec

from loadgen.files import write_whole
from loadgen.records import RUN_FILE
from router.config.document import ConfigError
from router.config.secrets import Secrets
from router.core.status import Status
from testbed.errors import UserError, user_errors
from testbed.router_client import RouterClient, RouterError
from testbed.run.reader import read_run
from testbed.run.readings import TIMELINE_FILE, Mark, Timeline

__all__ = ["Mark", "recording"]

_POLL_S = 0.01
_TIMEOUT_S = 2.0


@contextlib.contextmanager
def recording(folder: Path, status_urls: Iterable[str], marks: Iterable[Mark] = ()) -> Iterator[None]:
    """Samples these routers into `folder`, from when a run starts there until it ends.

    A URL is that of a router, or of its admin port. Roots give RIF, aversion, curves and the policy in
    force, and leaves add the samples behind each curve. One that does not answer is no error.
    """
    if (folder / RUN_FILE).exists():  # An earlier run, which `run_load` will refuse to overwrite.
        yield
        return
    with user_errors(ConfigError):
        key = Secrets.read().admin.first
        routers = [_Router(url, key) for url in dict.fromkeys(status_urls)]
    timeline, stopped = Timeline(marks=list(marks)), threading.Event()
    thread = threading.Thread(target=lambda: asyncio.run(_record(folder, routers, timeline, stopped)))
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


class _Router:
    """A URL that may be a router's. It gets the admin key only once it has refused as a router does."""

    def __init__(self, url: str, key: str) -> None:
        self.willing = True
        self._url, self._key = url.rstrip("/").removesuffix("/dlb/status"), key
        self._client = RouterClient("", _TIMEOUT_S)
        self._has_answered = False

    async def ask(self) -> Status | None:
        try:
            status = await self._client.status(self._url)
        except RouterError as error:
            if error.status == 401 and error.is_router and self._client.key != self._key:
                self._client.key = self._key
                return await self.ask()
            # Anything else would say the same again, and is not to be pestered for the whole run.
            self.willing = self._has_answered or not 0 < error.status < 500
            return None
        self._has_answered = True
        return status


async def _record(
    folder: Path, routers: Sequence[_Router], timeline: Timeline, stopped: threading.Event
) -> None:
    async def sleep_until(at_s: float) -> None:
        await asyncio.to_thread(stopped.wait, at_s - time.monotonic())

    # A full disk is the run's own to report.
    with contextlib.suppress(UserError, OSError):
        while not (folder / RUN_FILE).exists():
            if stopped.wait(_POLL_S):
                return
        zero_s = asked_s = time.monotonic()
        _save(folder, timeline)
        asking: dict[_Router, asyncio.Task[Status | None]] = {}
        while not stopped.is_set() and (routers := [router for router in routers if router.willing]):
            # A slow router holds up nobody: its answer counts in the round in which it comes.
            asking |= {r: asyncio.create_task(r.ask()) for r in routers if r not in asking}
            await sleep_until(asked_s + timeline.interval_s / 2)
            answers = [asking.pop(router).result() for router in routers if asking[router].done()]
            if (run := read_run(folder)).duration_s is not None:
                break
            timeline.add(asked_s - zero_s, run.model, [status for status in answers if status])
            _save(folder, timeline)
            await sleep_until(asked_s + timeline.interval_s)
            asked_s = time.monotonic()
        for task in asking.values():
            task.cancel()


def _save(folder: Path, timeline: Timeline) -> None:
    if timeline.marks or any(moment.cells for moment in timeline.moments):
        write_whole(folder / TIMELINE_FILE, msgspec.json.encode(timeline) + b"\n")
