"""A live leaf: the core's `Leaf`, with health checks, peers and a probe server around it.

A leaf that faces clients is `dlb route`. With one cell a root has nothing to decide, so there is none.
"""

import asyncio
import ssl
from collections.abc import Coroutine, Iterable, Mapping
from random import Random
from time import monotonic
from typing import Any

from aiohttp import web
from msgspec.structs import replace

from router.config.address import Address
from router.config.fleet import Fleet
from router.config.secrets import Secrets
from router.core import messages
from router.core.leaf.dispatch import ServerDispatch
from router.core.leaf.lease import ServerLease
from router.core.leaf.router import Leaf
from router.core.leaf.server import Server
from router.core.liveness import Health
from router.core.messages import LeafGossip, Probe
from router.core.request import Request
from router.core.router import take_all
from router.net.admin.logs import log
from router.net.control.channel import PEERS_PATH, PROBES_PATH, Channel, accept
from router.net.control.checking import Checker
from router.net.control.health import HealthWatch
from router.net.control.look_ups import INTERVAL_S, MODELS_PATH
from router.net.control.polling import Poller
from router.net.control.server_link import ServerLink, stretched
from router.net.control.tasks import Tasks
from router.net.relay import headers
from router.net.relay.listener import Handler
from router.net.tier import Tier
from router.protocol.refusal import Refusal, unavailable
from router.protocol.routes import Route


class LeafTier(Tier[LeafGossip]):
    core: Leaf
    to_leaves = False

    def __init__(
        self, cell: str, fleet: Fleet, secrets: Secrets, tls: ssl.SSLContext, *, faces_clients: bool = False
    ) -> None:
        super().__init__(Leaf(monotonic(), cell, fleet, Random()), LeafGossip, fleet, secrets, tls)
        self.faces_clients = faces_clients
        key = f"Bearer {secrets.server.first}"
        self._key_line = headers.line("authorization", key.encode()) if secrets.server else b""
        self.sends_key = bool(secrets.server)
        self._pollers = Tasks(self._watch)
        self._watches: dict[Server, tuple[HealthWatch, Checker]] = {}
        self._logged: dict[Server, str] = {}  # Each one's last problem.

    def withheld(self, request: Request) -> frozenset[bytes]:
        withheld = super().withheld(request)
        return withheld | headers.CREDENTIALS if self._key_line else withheld

    def read(self, request: web.BaseRequest, route: Route, data: bytes, tenant: str) -> Request:
        if self.is_from_root(request):
            return self._handoff(request, route)
        return self.reader.understand(request, route, data, tenant)

    def dispatch(self, request: Request) -> ServerDispatch:
        return ServerDispatch(monotonic(), self.core, request)

    def lines_for(self, lease: ServerLease) -> bytes:
        # The agent would count an unstreamed prompt as waiting until its reply had ended.
        keys, waiting = lease.request.keys, 0 if lease.request.whole else lease.share.waiting
        lines = (
            self._key_line
            + self._priority_line(lease.request)
            + headers.line(headers.TOKENS, b"%d" % waiting)
        )
        return lines + headers.line(headers.KEYS, messages.to_header(keys)) if keys else lines

    def router_routes(self, *, admin: bool) -> Mapping[str, Handler]:
        if admin or self.faces_clients:
            return {}
        return {
            PEERS_PATH: self.peers.listen,
            PROBES_PATH: self._answer_probes,
            MODELS_PATH: self._answer_look_up,
        }

    def _handoff(self, request: web.BaseRequest, route: Route) -> Request:
        """What a root has read from the body, so that the leaf need not."""
        try:
            facts = messages.from_header(request.headers[headers.HANDOFF], Request)
        except messages.BadMessage:
            raise Refusal(400, "bad_handoff", "The root's header cannot be read.") from None
        if facts.cell != self.core.cell or facts.cell not in self.fleet.permitted(facts.origin):
            raise Refusal(403, "residency", "Requests from that cell may not be served in this one.")
        if facts.model not in self.core.cards:  # The root has dealt with any alias.
            raise (
                Refusal(404, "model_not_found", "No server here has it.")
                if self.core.cards
                else unavailable()
            )
        pin = self.core.pins.get(facts.follows) if facts.alias else None
        if pin and pin.alias == facts.alias and pin.model != facts.model:  # That root had to guess.
            raise Refusal(404, "response_not_found", "Another model holds that response.")
        return replace(facts, timed=facts.timed and route.timed)

    async def _answer_probes(self, request: web.BaseRequest) -> web.StreamResponse:
        socket = await accept(request)
        async for probe in Channel(socket).receive(Probe):
            await socket.send_bytes(messages.encode(self.core.report(monotonic(), probe)))
        return socket

    async def _answer_look_up(self, request: web.BaseRequest) -> web.Response:
        await self.look_ups.wait()
        return web.Response(body=messages.encode(self.core.report(monotonic(), Probe(id=0, full=True))))

    def _ask_for_models(self) -> list[Coroutine[Any, Any, None]]:
        return [self._list_models()]

    async def _list_models(self) -> None:
        healthy = [health for server, (health, _) in self._watches.items() if server.health is Health.READY]
        await asyncio.gather(*(health.list_models() for health in healthy))
        self.core.members.settle(monotonic())

    def _look_up_interval_s(self) -> float:
        return stretched(self.core, INTERVAL_S)

    def _after_poll(self) -> None:
        members, watches = self.core.members, self._watches
        for server in watches.keys() & take_all(members.stale):
            watches[server][0].relist()
        for server in watches.keys() & take_all(members.suspects):
            watches[server][1].wanted.set()

    def _addresses(self) -> Iterable[Address]:
        cell = self.fleet.cells[self.core.cell]
        return (*cell.servers, *cell.leaves)

    def _apply(self) -> None:
        cell = self.fleet.cells[self.core.cell]
        servers = self._discovery.expand(cell.servers)
        self._connect_to(servers)
        self.core.configure(monotonic(), self.fleet, servers, cell.capacity_rps)
        self.peers.follow(self._discovery.peers(cell.leaves))
        self._follow_core()

    def _follow_core(self) -> None:
        servers = self.core.members.servers
        self._keep_only(servers)
        self._pollers.follow(set(servers.values()))
        for server in servers.values():
            if (problem := server.problem) != self._logged.get(server):
                self._log_change(server, problem)

    def _log_change(self, server: Server, problem: str) -> None:
        if problem:
            log.warning("server unusable", server=server.name, cause=problem)
        elif server.health is Health.READY:
            log.info("server ready", server=server.name)
        else:
            return
        self._logged[server] = problem

    async def _watch(self, server: Server) -> None:
        link = ServerLink(self.core, server, self.upstreams[server.name], self._key_line)
        self._watches[server] = health, checker = HealthWatch(link), Checker(link)
        try:
            async with asyncio.TaskGroup() as loops:
                for loop in health.watch_health, health.watch_models, checker.run, Poller(link).run:
                    loops.create_task(loop())
        finally:
            del self._watches[server]
            self._logged.pop(server, None)

    async def _close_watches(self) -> None:
        await self._pollers.close()
