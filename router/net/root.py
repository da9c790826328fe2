"""A live root: the core's `Root`, with probes and peers around it."""

import ssl
from collections.abc import Collection, Coroutine, Iterable, Mapping
from contextlib import suppress
from random import Random
from time import monotonic
from typing import Any

import msgspec
from aiohttp import web

from router.config.address import Address
from router.config.fleet import Fleet
from router.config.secrets import Secrets
from router.core import messages
from router.core.effects import Effect, SendProbe
from router.core.liveness import Health
from router.core.messages import Report, RootGossip
from router.core.request import Request
from router.core.root.cell import Cell
from router.core.root.dispatch import CellDispatch, CellLease
from router.core.root.router import Destination, Root
from router.core.settings import PolicyOverride
from router.net.admin.logs import log
from router.net.control.channel import PEERS_PATH
from router.net.control.client import FAILURES
from router.net.control.look_ups import MODELS_PATH
from router.net.control.probing import Prober
from router.net.relay import headers
from router.net.relay.listener import Handler
from router.net.tier import Tier
from router.protocol.refusal import Refusal, wrong_method
from router.protocol.routes import Route


class RootTier(Tier[RootGossip]):
    core: Root
    faces_clients = to_leaves = True

    def __init__(self, cell: str, fleet: Fleet, secrets: Secrets, tls: ssl.SSLContext) -> None:
        super().__init__(Root(monotonic(), cell, fleet, Random()), RootGossip, fleet, secrets, tls)
        self._secret_line = (
            headers.line(headers.SECRET, secrets.fleet.first.encode()) if secrets.fleet else b""
        )
        self._prober = Prober(self.core, self.client, self.fleet_credentials, self.gossip)

    def read(self, request: web.BaseRequest, route: Route, data: bytes, tenant: str) -> Request:
        return self.reader.understand(request, route, data, tenant)

    def dispatch(self, request: Request) -> CellDispatch:
        return CellDispatch(monotonic(), self.core, request)

    def lines_for(self, lease: CellLease) -> bytes:
        handoff = headers.line(headers.HANDOFF, messages.to_header(lease.request))
        return self._secret_line + self._priority_line(lease.request) + handoff

    def router_routes(self, *, admin: bool) -> Mapping[str, Handler]:
        return {PEERS_PATH: self.peers.listen} if admin else {}

    def operator_routes(self) -> Mapping[str, Handler]:
        return {"/dlb/override": self._override}

    def cells_below(self) -> Collection[str]:
        return self.core.cells

    def leaves_of(self, cell: str) -> list[Address]:
        leaves = self.core.cells[cell].leaves.values() if cell in self.core.cells else ()
        return [self.upstreams[leaf.url].address for leaf in sorted(leaves, key=lambda leaf: leaf.health)]

    async def _override(self, request: web.BaseRequest) -> web.Response:
        """A page in a browser cannot send a PUT or a DELETE to another origin, so none can do this."""
        if request.method not in ("PUT", "DELETE"):
            raise wrong_method("PUT", "DELETE")
        try:
            override = (
                msgspec.json.decode(await request.read(), type=PolicyOverride)
                if request.method == "PUT"
                else PolicyOverride(0)
            )
        except (ValueError, RecursionError) as error:
            raise Refusal(400, "bad_body", f"Bad override: {error}") from None
        self.core.override(monotonic(), override)
        log.info("override", **msgspec.structs.asdict(override))
        return web.Response(status=204)

    def _ask_for_models(self) -> list[Coroutine[Any, Any, None]]:
        return [self._ask_cell(cell) for cell in self.core.cells.values() if cell.health <= Health.DRAINING]

    async def _ask_cell(self, cell: Cell) -> None:
        with suppress(
            *FAILURES, messages.BadMessage, KeyError
        ):  # A leaf of an earlier release has no such route.
            address, asked_at = self.upstreams[cell.next_leaf({}).url].address, monotonic()
            _, body = await self.client.fetch(address, MODELS_PATH, self.fleet_credentials)
            self.core.on_listing(monotonic(), cell, messages.decode(body, Report), asked_at)

    def _addresses(self) -> Iterable[Address]:
        origin = self.core.cell
        yield from self.fleet.cells[origin].roots
        for name in self.fleet.permitted(origin):
            yield from self.fleet.entrances(origin, name)

    def _apply(self) -> None:
        origin, destinations = self.core.cell, {}
        for name in self.fleet.permitted(origin):
            cell, entrances = self.fleet.cells[name], self.fleet.entrances(origin, name)
            if entrances:
                found = self._discovery.expand(entrances)
                self._connect_to(found)
                destinations[name] = Destination(found, gateway=cell.gateway in entrances, drained=cell.drain)
        self.core.configure(monotonic(), self.fleet, destinations)
        self.peers.follow(self._discovery.peers(self.fleet.cells[origin].roots))
        self._follow_core()

    def _carry_out(self, now: float, effect: Effect) -> None:
        if isinstance(effect, SendProbe):
            self._prober.send(now, *effect)
        else:
            super()._carry_out(now, effect)

    def _follow_core(self) -> None:
        self._keep_only(url for cell in self.core.cells.values() for url in cell.leaves)
        self._prober.follow({url: upstream.address for url, upstream in self.upstreams.items()})

    async def _close_watches(self) -> None:
        await self._prober.close()
