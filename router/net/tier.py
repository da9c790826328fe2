"""What a live root and a live leaf share: a clock that polls the core, peers, discovery and connections."""

import asyncio
import math
import ssl
from abc import ABC, abstractmethod
from collections.abc import Collection, Coroutine, Hashable, Iterable, Mapping
from time import monotonic
from typing import Any, Generic

from aiohttp import web

from router.config.address import Address
from router.config.fleet import Fleet
from router.config.secrets import Secrets
from router.core.describing import describe, describing
from router.core.dispatch import Dispatch
from router.core.effects import Compute, Effect, SendGossip
from router.core.leaf.router import Leaf
from router.core.lease import Lease
from router.core.request import Request
from router.core.root.router import Root
from router.core.router import G, Router
from router.core.status import Status
from router.core.stored import Pin
from router.net.admin.logs import log
from router.net.callers import Callers
from router.net.control.client import Client
from router.net.control.discovery import Discovery
from router.net.control.look_ups import INTERVAL_S, LookUps
from router.net.control.peers import Peers
from router.net.pressure import in_slices
from router.net.reading import Reader
from router.net.relay import headers
from router.net.relay.listener import Handler
from router.net.upstream import Upstream
from router.protocol.keys import name_key
from router.protocol.routes import Route

_UPKEEP_INTERVAL_S = 0.5
_WORTH_LOGGING_S = 1.0
_ORIGIN = frozenset({b"origin"})  # A server would add CORS headers of its own, and browsers refuse two.
_WITHHELD_FROM_TENANTS = headers.CREDENTIALS | {headers.VLLM_PRIORITY.encode()}


class Tier(ABC, Generic[G]):
    faces_clients: bool  # If not, its callers are roots.
    to_leaves: bool  # If not, its upstreams are servers.
    sends_key = False

    def __init__(
        self, core: Router[G], gossip: type[G], fleet: Fleet, secrets: Secrets, tls: ssl.SSLContext
    ) -> None:
        self.core = core
        self.fleet = fleet
        self.secrets = secrets
        self.callers = Callers(fleet, secrets.api)
        self.reader = Reader(self._described, fleet, self.callers)
        self.client = Client(tls)
        self.fleet_credentials = {headers.SECRET: secrets.fleet.first} if secrets.fleet else {}
        self.peers = Peers(core, gossip, self.client, self.fleet_credentials)
        self.upstreams: dict[str, Upstream] = {}
        self.look_ups = LookUps(self._ask_for_models, self._look_up_interval_s)
        self._discovery = Discovery(self._apply)
        self._tls = tls
        self._computing: dict[Hashable, asyncio.Task[None]] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._dozing = False
        self._kept_up_at, self._due_at = 0.0, math.inf

    @property
    def draining(self) -> bool:
        return self.core.draining

    def withheld(self, request: Request) -> frozenset[bytes]:
        """The request's headers that stop here."""
        if not self.faces_clients:
            return frozenset()
        withheld = _ORIGIN if self.fleet.cors_origins else frozenset()
        if self.callers.need_keys:
            withheld |= _WITHHELD_FROM_TENANTS if request.tenant else headers.CREDENTIALS
        return withheld

    def configure(self, fleet: Fleet) -> None:
        """Starts the tier, or gives it a new fleet file. Requests in flight are not disturbed."""
        self.fleet = fleet
        self.callers = Callers(fleet, self.secrets.api, needed_keys=self.callers.need_keys)
        self.reader = Reader(self._described, fleet, self.callers)
        self._discovery.follow(self._addresses())
        self._apply()
        self._poll()

    async def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        await asyncio.gather(
            self._discovery.close(), self.peers.close(), self.look_ups.close(), self._close_watches()
        )
        await asyncio.gather(*self._computing.values())
        await self.client.close()
        for upstream in self.upstreams.values():
            upstream.retire()

    def wake(self) -> None:
        """Work has come, so the slow polling of an idle router is cut short."""
        if self._dozing:
            self._poll()

    def note_lag(self, now: float) -> None:
        """Call this before any silence is judged."""
        if (late_s := now - self._due_at) > 0:
            self._due_at = now
            self.core.on_late(now, late_s)
            if late_s > _WORTH_LOGGING_S:
                log.warning("router lagging", lag_s=round(late_s, 2))

    def gossip(self) -> None:
        self.peers.tell(self.core.gossip(monotonic()))

    @abstractmethod
    def read(self, request: web.BaseRequest, route: Route, data: bytes, tenant: str) -> Request:
        """Raises a Refusal for a request that cannot be routed."""

    @abstractmethod
    def dispatch(self, request: Request) -> Dispatch[Any, Any]: ...

    @abstractmethod
    def lines_for(self, lease: Any) -> bytes:
        """Our own header lines for the attempt that is about to be made."""

    def note_stored(self, lease: Lease, response_id: str) -> None:
        """The lease's server keeps this response, and later requests may need it."""
        request = lease.request
        pin = Pin(request.model, lease.cell if self.to_leaves else lease.url, request.tenant, request.alias)
        self.core.note_stored(monotonic(), name_key(response_id), pin)
        self.gossip()  # The client may go to another replica the moment that it has the id.

    def is_from_root(self, request: web.BaseRequest) -> bool:
        return not self.faces_clients and headers.HANDOFF in request.headers

    @abstractmethod
    def router_routes(self, *, admin: bool) -> Mapping[str, Handler]:
        """The routes for other routers that belong on the admin port, or on the main one."""

    def operator_routes(self) -> Mapping[str, Handler]:
        """Those that need the admin key, besides the status."""
        return {}

    def cells_below(self) -> Collection[str]:
        """Those that it sends requests to."""
        return ()

    def leaves_of(self, cell: str) -> list[Address]:
        """The healthiest first."""
        return []

    def roots_of(self, cell: str) -> list[Address]:
        """As the fleet file has them. Another cluster's may be out of reach."""
        roots = self.fleet.cells[cell].roots if cell in self.fleet.cells else ()
        return [Address(root.host, root.port, root.scheme, root.prefix) for root in roots if root.port]

    def status(self) -> Status:
        return describe(monotonic(), self._described)

    async def status_in_slices(self) -> Status:
        return (await in_slices(describing(monotonic, self._described)))[-1]

    @property
    def _described(self) -> Root | Leaf:
        assert isinstance(self.core, Root | Leaf)
        return self.core

    @abstractmethod
    def _ask_for_models(self) -> Collection[Coroutine[Any, Any, None]]:
        """The questions that would bring what the core knows of models up to date."""

    def _look_up_interval_s(self) -> float:
        return INTERVAL_S

    @abstractmethod
    def _addresses(self) -> Iterable[Address]:
        """Every address in the fleet file that this router uses. It looks up no other."""

    @abstractmethod
    def _apply(self) -> None:
        """Gives the core the fleet as discovery now has it."""

    @abstractmethod
    def _follow_core(self) -> None:
        """Watches what the core still has, and forgets what it has dropped."""

    @abstractmethod
    async def _close_watches(self) -> None: ...

    def _priority_line(self, request: Request) -> bytes:
        """For a vLLM that schedules by priority, in place of whatever the client said."""
        if request.tenant and self.faces_clients:
            return headers.line(headers.VLLM_PRIORITY, b"%d" % request.priority.rank)
        return b""

    def _connect_to(self, addresses: Mapping[str, Address]) -> None:
        self.upstreams |= {
            url: Upstream(a, self._tls) for url, a in addresses.items() if url not in self.upstreams
        }

    def _keep_only(self, urls: Iterable[str]) -> None:
        for url in self.upstreams.keys() - urls:
            self.upstreams.pop(url).retire()

    def _after_poll(self) -> None:
        """Acts on what the core has come to want."""

    def _carry_out(self, now: float, effect: Effect) -> None:
        if isinstance(effect, SendGossip):
            self.peers.tell(effect.gossip)
        elif isinstance(effect, Compute) and effect.key not in self._computing:
            self._computing[effect.key] = asyncio.create_task(self._compute(effect))

    async def _compute(self, effect: Compute) -> None:
        try:
            effect.done(await asyncio.to_thread(effect.work))
        finally:
            del self._computing[effect.key]

    def _poll(self) -> None:
        now = monotonic()
        if self._timer:
            self._timer.cancel()
        self.note_lag(now)
        self._due_at = now + self.core.poll_interval_s(now)
        self._timer = asyncio.get_running_loop().call_later(self._due_at - now, self._poll)
        self._dozing = now >= self.core.busy_until
        for effect in self.core.poll(now):
            self._carry_out(now, effect)
        self._after_poll()
        if now - self._kept_up_at >= _UPKEEP_INTERVAL_S:
            self._kept_up_at = now
            self._follow_core()
            for upstream in self.upstreams.values():
                if upstream.idle:
                    upstream.close_idle()
