"""The process that the operator starts, which keeps the workers running."""

import asyncio
import secrets
import socket
from functools import partial

import uvloop

from router.config.document import ConfigError
from router.config.fleet import Fleet
from router.config.secrets import Secrets
from router.net.admin.logs import log
from router.net.control.reload import Reloads
from router.net.service import Options, check_secrets, prepare_process, repeat, reread, run_until_signalled
from router.net.workers.child import Child, State, unnamed_file
from router.net.workers.dealing import Dealer
from router.net.workers.ledger import LEDGER_BYTES
from router.net.workers.messages import Beat, Configure, Drain, Leave, ReloadCertificates, Setup
from router.net.workers.overview import Overview

_TICK_S = 0.25
_DRAIN_POLL_S = 0.05
_HUNG_S = 30.0  # Silence. The others answer a liveness probe, so nothing else would end such a worker.
_LONGEST_START_S = 120.0
# A worker that dies young is replaced after a pause, which doubles each time.
_YOUNG_S, _FIRST_PAUSE_S, _LONGEST_PAUSE_S = 10.0, 0.25, 10.0


class Supervisor:
    def __init__(self, options: Options, fleet: Fleet) -> None:
        """Needs a running loop. Raises ConfigError, as `start` does, for what would stop every worker."""
        check_secrets(options, Secrets.read(), fleet)
        self._contexts = options.tls.for_listener(), options.tls.for_upstreams()
        self._options = options
        self._fleet = self._last_with_tenants = fleet
        self._reloads = Reloads(self._reload, options.config, *options.tls)
        self._family = secrets.token_hex(8)
        self._ledger = unnamed_file()
        self._ledger.truncate(LEDGER_BYTES)
        self._children: dict[int, Child] = {}  # One that has died stays until it is replaced.
        self._overview = Overview(self._children)
        self._dealer = Dealer(self._children.values)
        self._started: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        options = self._options
        await self._dealer.listen(options.addresses)
        self._tasks += [asyncio.create_task(self._keep(number)) for number in range(1, options.workers + 1)]
        self._tasks.append(asyncio.create_task(repeat(self._tick, _TICK_S)))
        await self._started
        self._tasks.append(asyncio.create_task(repeat(self._reloads.look, Reloads.INTERVAL_S)))
        self._dealer.deal()
        address = options.listen.authority
        log.info("listening", role=options.role, cell=options.cell, address=address, workers=options.workers)

    def ask_for_reload(self) -> None:
        self._reloads.ask()

    async def drain(self) -> None:
        """Every worker serves until all are idle at once, just as one process would."""
        self._overview.is_draining = True
        self._tell_all(Drain())
        while any(child.beat and not child.beat.is_drained for child in self._living()):
            await asyncio.sleep(_DRAIN_POLL_S)
        self._dealer.close()
        self._tell_all(Leave())
        await asyncio.gather(*(child.gone() for child in self._living() if child.beat))

    async def close(self) -> None:
        self._dealer.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*(child.close() for child in self._children.values()))
        self._ledger.close()

    async def _keep(self, number: int) -> None:
        """Runs one worker after another."""
        pause_s = 0.0
        while not self._overview.is_draining:
            self._overview.restarts[number] += number in self._children
            cause, age_s = await self._run(number)
            if not self._started.done():
                self._started.set_exception(ConfigError(f"worker {number} could not start: {cause}"))
                return
            if self._overview.is_draining:
                return
            pause_s = pause_s if age_s < _YOUNG_S else 0.0
            log.warning("worker ended", worker=number, cause=cause, replaced_in_s=pause_s)
            await asyncio.sleep(pause_s)
            pause_s = min(max(2 * pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)

    async def _run(self, number: int) -> tuple[str, float]:
        """Lasts as long as the worker. Returns why it ended, and its age."""
        try:
            self._children[number] = child = Child(number, self._hear, self._overview.answer)
        except OSError as error:
            return str(error), 0.0
        try:
            await child.start(partial(self._setup, number))
            self._introduce(child)
            await child.gone()
            self._dealer.take_back(child)
        except OSError as error:  # There is no descriptor, memory or process to be had just now.
            await child.close()
            return str(error), 0.0
        status = await child.close() or 0
        return (f"signal {-status}" if status < 0 else f"exit status {status}"), child.age_s

    def _setup(self, number: int, link: int, connections: int, siblings: int) -> Setup:
        fleets, ledger = (self._last_with_tenants, self._fleet), self._ledger.fileno()
        return Setup(number, self._family, self._options, fleets, link, connections, siblings, ledger)

    def _introduce(self, newcomer: Child) -> None:
        """Gives it a link to each of the others, so that gossip does not wait on this process."""
        for other in self._living():
            if other is not newcomer and other.pid:
                one_end, other_end = socket.socketpair()
                with one_end, other_end:
                    newcomer.siblings.put(other.number, one_end)
                    other.siblings.put(newcomer.number, other_end)

    def _hear(self, beat: Beat) -> None:
        self._overview.hear(beat)
        if not self._started.done():
            started = [child for child in self._children.values() if child.beat]
            if len(started) == self._options.workers:
                self._started.set_result(None)

    async def _tick(self) -> None:
        """Time passes by the interval here, so that this process's own lag counts against no worker."""
        for child in self._living():
            child.age_s += _TICK_S
            child.silent_s += _TICK_S
            if child.silent_s > (_HUNG_S if child.beat else _LONGEST_START_S):
                log.warning("worker hung", worker=child.number, silent_s=child.silent_s)
                child.kill()
            elif child.state is State.SILENT:
                child.link.give_up()
                if any(other.state < State.SILENT for other in self._living()):
                    self._dealer.take_back(child)
            elif child.beat and child.beat.is_drained and not self._overview.is_draining:
                child.link.send(Leave())  # It alone was told to stop.
        self._overview.forget_the_gone()

    async def _reload(self) -> None:
        if self._options.reload_certificates(*self._contexts):
            self._tell_all(ReloadCertificates())
        if fleet := await reread(self._options, self._fleet):
            self._fleet = fleet
            if fleet.tenants:
                self._last_with_tenants = fleet
            self._tell_all(Configure(fleet))
            log.info("reloaded")

    def _living(self) -> list[Child]:
        return [child for child in self._children.values() if child.state is not State.DOWN]

    def _tell_all(self, message: object) -> None:
        for child in self._living():
            child.link.send(message)


def supervise(options: Options, fleet: Fleet) -> None:
    """Runs a router of several workers until a signal stops it. Raises ConfigError if it cannot start."""
    prepare_process()
    uvloop.run(run_until_signalled(lambda: Supervisor(options, fleet)))
