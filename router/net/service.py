"""A router's life: it checks its settings, listens, follows its files, and drains when it is told to stop."""

import asyncio
import gc
import signal
from collections.abc import Awaitable, Callable
from enum import StrEnum
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import uvloop

from router.config.address import Address
from router.config.descriptors import raise_descriptor_limit
from router.config.document import ConfigError
from router.config.fleet import Fleet, load_fleet, load_routable
from router.config.secrets import Secrets, Tls
from router.net.admin.logs import log, start_logging
from router.net.admin.tracing import start_tracing
from router.net.control.reload import FileWatch
from router.net.front import Front
from router.net.leaf import LeafTier
from router.net.ports import Ports
from router.net.relay.listener import Listener
from router.net.root import RootTier
from router.net.tier import Tier

_UPKEEP_INTERVAL_S = 0.5
_FILES_INTERVAL_S = 0.25  # A revoked key should fail within a second.
_IDLE_BEFORE_EXIT_S = 1.0
_CLOSE_GRACE_S = 0.25


class Role(StrEnum):
    ROOT = "root"
    LEAF = "leaf"
    BOTH = "route"


class Options(NamedTuple):
    role: Role
    cell: str
    listen: Address
    config: Path | None = None
    admin_listen: Address | None = None
    tls: Tls = Tls()
    allow_open: bool = False
    access_log: bool = False


class Service:
    def __init__(self, options: Options, fleet: Fleet, secrets: Secrets) -> None:
        """Needs a running loop. Raises ConfigError, as `start` does."""
        _check_secrets(options, secrets, fleet)
        self._options = options
        self._files = FileWatch(options.config, *options.tls)
        self._listener_tls, self._upstream_tls = options.tls.for_listener(), options.tls.for_upstreams()
        self.tier: Tier[Any]
        if options.role is Role.ROOT:
            self.tier = RootTier(options.cell, fleet, secrets, self._upstream_tls)
        else:
            faces_clients = options.role is Role.BOTH
            self.tier = LeafTier(
                options.cell, fleet, secrets, self._upstream_tls, faces_clients=faces_clients
            )
        self.front = Front(
            self.tier, access_log=options.access_log, tracer=start_tracing(options.role, options.cell)
        )
        self._ports = Ports(self.front)
        self._listeners: list[Listener] = []
        self._is_reload_wanted = False
        self._upkeep: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        options = self._options
        await self._listen(options.listen, main=True, admin=options.admin_listen is None)
        if options.admin_listen:
            await self._listen(options.admin_listen, main=False, admin=True)
        self.tier.configure(self.tier.fleet)
        chores = (self._keep_up, _UPKEEP_INTERVAL_S), (self._follow_files, _FILES_INTERVAL_S)
        self._upkeep = [asyncio.create_task(_repeat(*chore)) for chore in chores]
        log.info("listening", role=options.role, cell=options.cell, address=options.listen.authority)

    async def reload(self) -> None:
        """Reads the fleet file and the certificates again. What is broken is logged, and the old stays."""
        options = self._options
        try:
            options.tls.reload(self._listener_tls, self._upstream_tls)
        except ConfigError as error:
            log.warning("certificates not reloaded", cause=str(error))
        load = load_routable if options.role is Role.BOTH else load_fleet
        try:
            fleet = (
                await asyncio.to_thread(load, options.config, options.cell)
                if options.config
                else self.tier.fleet
            )
        except ConfigError as error:
            log.warning("fleet file not reloaded", cause=str(error))
            return
        for origin, cells in fleet.wider_than(self.tier.fleet).items():
            log.warning("residency widened", origin=origin, may_now_use=cells)
        self.front.intake.limits = fleet.limits
        self.tier.configure(fleet)
        log.info("reloaded")

    def ask_for_reload(self) -> None:
        self._is_reload_wanted = True

    async def drain(self) -> None:
        """Goes on serving until it is idle. Refusing would fail every request if all tiers stop at once."""
        self.tier.core.draining = True
        self.front.last_request_at = monotonic()
        log.info("draining", in_flight=self.front.intake.requests)
        await asyncio.sleep(self.tier.fleet.limits.drain_delay_s)  # For a balancer to notice `/ready`.
        started_at = monotonic()
        while monotonic() - started_at < self.tier.fleet.limits.drain_timeout_s:
            idle = (
                monotonic() - self.front.last_request_at >= _IDLE_BEFORE_EXIT_S
                and not self.front.intake.requests
            )
            if idle and not any(listener.sending for listener in self._listeners):
                return
            await asyncio.sleep(0.05)

    async def close(self) -> None:
        for task in self._upkeep:
            task.cancel()
        for driver in self.front.drivers:
            driver.interrupt()
        await asyncio.gather(*(listener.close(_CLOSE_GRACE_S) for listener in self._listeners))
        await self.tier.close()
        if self.front.tracer:
            await asyncio.to_thread(self.front.tracer.close)

    async def _listen(self, address: Address, *, main: bool, admin: bool) -> None:
        trusted = address.is_loopback or self._options.allow_open
        listener = Listener(self._ports.handler(main=main, admin=admin, trusted=trusted))
        self._listeners.append(listener)
        await listener.open(address, self._listener_tls if main else None)

    async def _keep_up(self) -> None:
        """Time passes by the interval here, so that the router's own lag counts against nobody."""
        now, limits = monotonic(), self.tier.fleet.limits
        self.tier.note_lag(now)
        for driver in self.front.drivers:
            driver.review(now, _UPKEEP_INTERVAL_S)
        for listener in self._listeners:
            listener.drop_slow_senders(now, limits.receive_timeout_s + self.tier.core.lag.worst_s)
            listener.drop_stuck_readers(_UPKEEP_INTERVAL_S, limits.send_timeout_s)
        self.front.forget_the_gone()

    async def _follow_files(self) -> None:
        if self._files.changed() or self._is_reload_wanted:
            self._is_reload_wanted = False
            await self.reload()


async def _repeat(chore: Callable[[], Awaitable[None]], interval_s: float) -> None:
    while True:
        await asyncio.sleep(interval_s)
        try:
            await chore()
        except Exception:
            log.exception("upkeep failed")


def _check_secrets(options: Options, secrets: Secrets, fleet: Fleet) -> None:
    exposed = not options.listen.is_loopback
    needs_api_keys = exposed and not fleet.tenants
    peers_exposed = exposed or not (options.admin_listen or options.listen).is_loopback
    needed = {
        Role.ROOT: [(secrets.api, needs_api_keys), (secrets.fleet, peers_exposed)],
        Role.LEAF: [(secrets.fleet, exposed)],
        Role.BOTH: [(secrets.api, needs_api_keys)],
    }
    missing = [secret.variable for secret, needs in needed[options.role] if needs and not secret]
    if missing and not options.allow_open:
        raise ConfigError(
            f"listening beyond loopback needs {' and '.join(missing)}; pass --allow-open to run without"
        )


def run(options: Options, fleet: Fleet) -> None:
    """Runs a router until a signal stops it. Raises ConfigError if it cannot start."""
    start_logging()
    raise_descriptor_limit()
    gc.freeze()  # The modules' objects live for ever, and looking through them stalls every stream.
    gc.set_threshold(10_000)
    uvloop.run(_serve(options, fleet))


async def _serve(options: Options, fleet: Fleet) -> None:
    service = Service(options, fleet, Secrets.read())
    stop, hurry = asyncio.Event(), asyncio.Event()
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGHUP, service.ask_for_reload)
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.add_signal_handler(signal.SIGINT, lambda: (hurry if stop.is_set() else stop).set())
    try:
        await service.start()
        await stop.wait()
        waits = [asyncio.create_task(service.drain()), asyncio.create_task(hurry.wait())]
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await service.close()
