"""A router's life: it checks its settings, listens, follows its files, and drains when it is told to stop."""

import asyncio
import gc
import math
import signal
import socket
import ssl
from collections.abc import Awaitable, Callable
from enum import StrEnum
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple, Protocol

import uvloop

from router.config.address import Address
from router.config.descriptors import raise_descriptor_limit
from router.config.document import ConfigError
from router.config.fleet import Fleet, load_fleet, load_routable
from router.config.secrets import Secrets, Tls
from router.net.admin.logs import log, start_logging
from router.net.admin.tracing import start_tracing
from router.net.control.reload import Reloads
from router.net.front import Front
from router.net.leaf import LeafTier
from router.net.ports import Ports, Whole
from router.net.relay.listener import Listener
from router.net.root import RootTier
from router.net.systemd import notify_ready
from router.net.tier import Tier

MOST_WORKERS = 64  # Each hears all the others, so more would mostly gossip.

_UPKEEP_INTERVAL_S = 0.5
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
    workers: int = 1

    @property
    def addresses(self) -> list[Address]:
        """The main one first."""
        return [self.listen, self.admin_listen] if self.admin_listen else [self.listen]

    def reload_certificates(self, listener: ssl.SSLContext | None, upstreams: ssl.SSLContext) -> bool:
        """If they are broken that is logged, and the old stay."""
        try:
            self.tls.reload(listener, upstreams)
        except ConfigError as error:
            log.warning("certificates not reloaded", cause=str(error))
            return False
        return True


class Service:
    def __init__(self, options: Options, fleet: Fleet, secrets: Secrets, whole: Whole | None = None) -> None:
        """Needs a running loop. Raises ConfigError, as `start` does. Only a worker is given a `whole`."""
        check_secrets(options, secrets, fleet)
        self._options = options
        self._reloads = Reloads(self.reload, options.config, *options.tls)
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
        self.ports = Ports(self.front, whole)
        self._listeners = [self._listener(options.listen, main=True, admin=options.admin_listen is None)]
        if options.admin_listen:
            self._listeners.append(self._listener(options.admin_listen, main=False, admin=True))
        self._upkeep: list[asyncio.Task[None]] = []
        self._noticed_at = math.inf  # By when a balancer has seen `/ready` fail.

    @property
    def connections(self) -> int:
        return sum(listener.connections for listener in self._listeners)

    async def start(self) -> None:
        options = self._options
        for listener, address in zip(self._listeners, options.addresses, strict=True):
            await listener.open(address)
        self.begin(self.tier.fleet)
        self._upkeep.append(asyncio.create_task(repeat(self._reloads.look, Reloads.INTERVAL_S)))
        log.info("listening", role=options.role, cell=options.cell, address=options.listen.authority)

    def begin(self, fleet: Fleet) -> None:
        """As `start`, for a worker, which has no port and follows no file."""
        self.configure(fleet)
        self._upkeep.append(asyncio.create_task(repeat(self._keep_up, _UPKEEP_INTERVAL_S)))

    def adopt(self, port: int, accepted: socket.socket) -> None:
        """`port` is an index of `Options.addresses`."""
        self._listeners[port].adopt(accepted)

    def configure(self, fleet: Fleet) -> None:
        self.front.intake.limits = fleet.limits
        self.tier.configure(fleet)

    def reload_certificates(self) -> None:
        self._options.reload_certificates(self._listener_tls, self._upstream_tls)

    async def reload(self) -> None:
        """Reads the fleet file and the certificates again. What is broken is logged, and the old stays."""
        self.reload_certificates()
        if fleet := await reread(self._options, self.tier.fleet):
            self.configure(fleet)
            log.info("reloaded")

    def ask_for_reload(self) -> None:
        self._reloads.ask()

    async def drain(self) -> None:
        """Goes on serving until it is idle. Refusing would fail every request if all tiers stop at once."""
        self.begin_drain()
        while not self.is_drained():
            await asyncio.sleep(0.05)

    def begin_drain(self) -> None:
        if self._noticed_at == math.inf:
            self.tier.core.draining = True
            self.front.last_request_at = now = monotonic()
            self._noticed_at = now + self.tier.fleet.limits.drain_delay_s
            log.info("draining", in_flight=self.front.intake.requests)

    def is_drained(self) -> bool:
        now = monotonic()
        if now < self._noticed_at:
            return False
        if now - self._noticed_at >= self.tier.fleet.limits.drain_timeout_s:
            return True
        is_idle = now - self.front.last_request_at >= _IDLE_BEFORE_EXIT_S and not self.front.intake.requests
        return is_idle and not any(listener.sending for listener in self._listeners)

    async def close(self) -> None:
        for task in self._upkeep:
            task.cancel()
        for driver in self.front.drivers:
            driver.interrupt()
        await asyncio.gather(*(listener.close(_CLOSE_GRACE_S) for listener in self._listeners))
        await self.tier.close()
        if self.front.tracer:
            await asyncio.to_thread(self.front.tracer.close)

    def _listener(self, address: Address, *, main: bool, admin: bool) -> Listener:
        trusted = address.is_loopback or self._options.allow_open
        handler = self.ports.handler(main=main, admin=admin, trusted=trusted)
        return Listener(handler, self._listener_tls if main else None)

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


async def reread(options: Options, old: Fleet) -> Fleet | None:
    """The fleet file as it is now. None if it is broken, which is logged."""
    load = load_routable if options.role is Role.BOTH else load_fleet
    try:
        fleet = await asyncio.to_thread(load, options.config, options.cell) if options.config else old
    except ConfigError as error:
        log.warning("fleet file not reloaded", cause=str(error))
        return None
    for origin, cells in fleet.wider_than(old).items():
        log.warning("residency widened", origin=origin, may_now_use=cells)
    return fleet


async def repeat(chore: Callable[[], Awaitable[None]], interval_s: float) -> None:
    while True:
        await asyncio.sleep(interval_s)
        try:
            await chore()
        except Exception:
            log.exception("upkeep failed")


def check_secrets(options: Options, secrets: Secrets, fleet: Fleet) -> None:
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


class Runnable(Protocol):
    async def start(self) -> None: ...

    def ask_for_reload(self) -> None: ...

    async def drain(self) -> None: ...

    async def close(self) -> None: ...


def run(options: Options, fleet: Fleet) -> None:
    """Runs a router in this process until a signal stops it. Raises ConfigError if it cannot start."""
    prepare_process()
    uvloop.run(run_until_signalled(lambda: Service(options, fleet, Secrets.read())))


def prepare_process(**log_fields: object) -> None:
    start_logging(**log_fields)
    raise_descriptor_limit()
    gc.freeze()  # The modules' objects live for ever, and looking through them stalls every stream.
    gc.set_threshold(10_000)


async def run_until_signalled(make: Callable[[], Runnable]) -> None:
    service = make()
    stop, hurry = asyncio.Event(), asyncio.Event()
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGHUP, service.ask_for_reload)
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.add_signal_handler(signal.SIGINT, lambda: (hurry if stop.is_set() else stop).set())
    try:
        await service.start()
        notify_ready()
        await stop.wait()
        waits = [asyncio.create_task(service.drain()), asyncio.create_task(hurry.wait())]
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await service.close()
