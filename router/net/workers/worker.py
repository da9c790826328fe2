"""A worker's process: a router that is dealt its connections, and leaves its files to the supervisor."""

import asyncio
import math
import pickle
import signal
import socket
import sys
from time import monotonic
from typing import Any

import uvloop
from msgspec.structs import replace

from router.config.document import ConfigError
from router.config.fleet import Fleet
from router.config.secrets import Secrets
from router.core.replicas import HEARTBEAT_S
from router.core.status import Status
from router.net.admin.logs import log
from router.net.inquiry import Answer
from router.net.service import Service, prepare_process, repeat
from router.net.workers import passing
from router.net.workers.child import SIGNALS
from router.net.workers.ledger import SharedLedger
from router.net.workers.link import Dialogue
from router.net.workers.messages import (
    Beat,
    Configure,
    Drain,
    GetLegacy,
    GetMetrics,
    GetRecords,
    GetStatus,
    IsReady,
    Leave,
    Legacy,
    Reading,
    ReloadCertificates,
    Setup,
)
from router.net.workers.siblings import Siblings
from router.protocol.refusal import Refusal

_BEAT_INTERVAL_S = 0.05  # A worker that is killed takes with it what it has counted in so long.
_WARM_UP_S = 1.0  # The longest that it waits to be ready before it takes connections.


class Supervised:
    """Asks the supervisor what a router of one process knows for itself."""

    def __init__(self, link: Dialogue) -> None:
        self._link = link

    async def is_ready(self) -> bool:
        return bool(await self._link.ask(IsReady()))

    async def status(self) -> Status:
        status: Status = await self._ask(GetStatus())
        return status

    async def metrics_page(self) -> bytes:
        page: bytes = await self._ask(GetMetrics())
        return page

    async def records(self, request_id: str) -> Answer:
        answer: Answer = await self._ask(GetRecords(request_id))
        return answer

    async def _ask(self, question: object) -> Any:
        if (answer := await self._link.ask(question)) is None:
            raise Refusal(503, "not_ready", "This router's workers are too busy to say.")
        return answer


class Worker:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._stop = setup, asyncio.Event()
        self._link = Dialogue(self._hear, self._answer, self._stop.set)
        # A router that has had tenants goes on needing keys, and so must one that replaces it.
        self._service = Service(setup.options, setup.fleets[0], Secrets.read(), Supervised(self._link))
        self._core = self._service.tier.core
        self._last_beat: Beat | None = None
        self._beaten_at = -math.inf
        self._may_leave = False

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self._service.begin_drain)
        for number in signal.SIGHUP, signal.SIGINT:  # A terminal sends them to the supervisor too.
            signal.signal(number, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        tasks = asyncio.create_task(self._serve()), asyncio.create_task(self._stop.wait())
        try:
            for ended in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                ended.result()
        finally:
            await self._service.close()

    async def _serve(self) -> None:
        setup, service = self._setup, self._service
        self._join_siblings()
        service.begin(self._share_of(setup.fleets[1]))
        await self._link.open(socket.socket(fileno=setup.link))
        await self._warm_up()
        passing.receive(socket.socket(fileno=setup.connections), service.adopt)
        self._beat()
        await repeat(self._keep_up, _BEAT_INTERVAL_S)

    def _join_siblings(self) -> None:
        own_id, peers = self._core.replicas.id, self._service.tier.peers
        self._core.quotas.ledger = ledger = SharedLedger(self._setup.ledger, own_id)
        peers.siblings = siblings = Siblings(self._setup.family, own_id, peers, ledger)
        passing.receive(socket.socket(fileno=self._setup.siblings), lambda _, end: siblings.meet(end))

    async def _warm_up(self) -> None:
        until = monotonic() + _WARM_UP_S
        while monotonic() < until and not (
            self._core.ready and len(self._core.replicas) >= self._setup.options.workers
        ):
            await asyncio.sleep(_BEAT_INTERVAL_S)
        legacy: Legacy | None = await self._link.ask(GetLegacy())
        if legacy:
            now = monotonic()
            for response, pin in legacy.pins.items():
                self._core.pins.put(now, response, pin)
            for placed in legacy.placed:
                self._core.sides.hear(now, placed)
            self._core.quotas.inherit(legacy.spent)

    def _share_of(self, fleet: Fleet) -> Fleet:
        """The limits guard a machine's memory, so they hold for the address."""
        limits, workers = fleet.limits, self._setup.options.workers
        share = replace(
            limits,
            requests_in_flight=math.ceil(limits.requests_in_flight / workers),
            buffered_bytes=max(limits.buffered_bytes // workers, limits.body_bytes),
        )
        return replace(fleet, limits=share)

    def _hear(self, message: object) -> None:
        match message:
            case Configure(fleet):
                self._service.configure(self._share_of(fleet))
            case ReloadCertificates():
                self._service.reload_certificates()
            case Drain():
                self._service.begin_drain()
            case Leave():
                self._may_leave = True

    async def _answer(self, question: object) -> object:
        front = self._service.front
        match question:
            case GetStatus():
                status = await self._service.tier.status_in_slices()
                self._beat(is_wanted=True)
                return Reading(status, front.intake.buffered_bytes)
            case GetRecords(request_id):
                return self._service.ports.inquiry.own(request_id)
            case GetLegacy():
                return Legacy(self._core.pins.all(), self._core.quotas.heard, self._core.sides.standing())
        raise ValueError(question)

    async def _keep_up(self) -> None:
        self._beat(is_wanted=monotonic() - self._beaten_at >= HEARTBEAT_S)
        if self._may_leave and self._service.is_drained():
            self._stop.set()

    def _beat(self, *, is_wanted: bool = False) -> None:
        core, service = self._core, self._service
        labels = tuple(map(frozenset, service.front.labels_in_use()))
        counts = service.front.metrics.take()
        beat = Beat(core.ready, core.draining, service.is_drained(), service.connections, labels, counts)
        if is_wanted or counts or beat != self._last_beat:
            self._link.send(beat)
            self._last_beat, self._beaten_at = replace(beat, counts=None), monotonic()


async def _work(setup: Setup) -> None:
    await Worker(setup).run()


def main() -> None:
    setup: Setup = pickle.load(sys.stdin.buffer)
    prepare_process(worker=setup.number)
    try:
        uvloop.run(_work(setup))
    except ConfigError as error:  # A certificate may have been damaged since the supervisor started.
        log.warning("worker cannot start", cause=str(error))
        sys.exit(2)


if __name__ == "__main__":
    main()
