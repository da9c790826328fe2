"""Watches the routers while a load runs, so that its report can show what they saw.

    with recording(folder, [root_url, leaf_url], [Mark(40, 30, "burst in us-east")]):
        run_load(plan, folder)

The run's clock starts when Locust writes `run.json`, so this one does too. The file is saved after every
round: `run_load` draws the report before it returns, and a run that is killed keeps what it had.
"""

import asyncio
import contextlib
import os
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import aiohttp
import msgspec

from loadgen.records import RUN_FILE, write_whole
from router.config.document import ConfigError
from router.config.secrets import Secrets, Tls
from router.core.status import Status
from router.net.relay.headers import CELL
from testbed.errors import UserError, user_errors
from testbed.run.reader import read_run
from testbed.run.readings import TIMELINE_FILE, Mark, Timeline

__all__ = ["Mark", "recording"]

_POLL_S = 0.01
_TIMEOUT_S = 2.0
_MAX_STATUS_BYTES = 16 << 20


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
        self._url = url.rstrip("/").removesuffix("/dlb/status") + "/dlb/status"
        self._key = key
        self._headers: dict[str, str] = {}
        self._has_answered = False

    async def ask(self, http: aiohttp.ClientSession) -> Status | None:
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            async with http.get(self._url, headers=self._headers, allow_redirects=False) as reply:
                page = await _at_most(_MAX_STATUS_BYTES, reply.content)
            with contextlib.suppress(ValueError, RecursionError):
                status = msgspec.json.decode(page, type=Status)
                self._has_answered = True
                return status
            if reply.status == 401 and CELL in reply.headers and self._key and not self._headers:
                self._headers = {"Authorization": f"Bearer {self._key}"}
                return await self.ask(http)
            # Anything else would say the same again, and is not to be pestered for the whole run.
            self.willing = self._has_answered or reply.status >= 500
        return None


async def _at_most(size_bytes: int, body: aiohttp.StreamReader) -> bytes:
    try:
        return await body.readexactly(size_bytes)
    except asyncio.IncompleteReadError as ended:
        return ended.partial


async def _record(
    folder: Path, routers: Sequence[_Router], timeline: Timeline, stopped: threading.Event
) -> None:
    async def sleep_until(at_s: float) -> None:
        await asyncio.to_thread(stopped.wait, at_s - time.monotonic())

    # A bad CA or a full disk is the run's own to report.
    with contextlib.suppress(ConfigError, UserError, OSError):
        async with _session() as http:
            while not (folder / RUN_FILE).exists():
                if stopped.wait(_POLL_S):
                    return
            zero_s = asked_s = time.monotonic()
            _save(folder, timeline)
            asking: dict[_Router, asyncio.Task[Status | None]] = {}
            while not stopped.is_set() and (routers := [router for router in routers if router.willing]):
                # A slow router holds up nobody: its answer counts in the round in which it comes.
                asking |= {r: asyncio.create_task(r.ask(http)) for r in routers if r not in asking}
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


def _session() -> aiohttp.ClientSession:
    ca = os.environ.get("DLB_TLS_CA")
    connector = aiohttp.TCPConnector(limit=0, ssl=Tls(ca=Path(ca) if ca else None).for_upstreams())
    return aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout(_TIMEOUT_S))


def _save(folder: Path, timeline: Timeline) -> None:
    if timeline.marks or any(moment.cells for moment in timeline.moments):
        write_whole(folder / TIMELINE_FILE, msgspec.json.encode(timeline) + b"\n")
