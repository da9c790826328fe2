"""Which routes each of a router's ports offers, and who may use them."""

from collections.abc import Mapping
from typing import Protocol

from aiohttp import web

from router.core.root.router import Root
from router.core.status import Status
from router.net.admin.exposition import CONTENT_TYPE
from router.net.admin.live import LIVE_PATH, show_live_page
from router.net.callers import missing_key, offered_keys
from router.net.control.channel import PEERS_PATH
from router.net.front import Front
from router.net.inquiry import RECORDS_PATH, Answer, Inquiry
from router.net.pressure import in_slices
from router.net.relay import headers
from router.net.relay.downstream import json_response, refusal_response
from router.net.relay.listener import Handler
from router.protocol.refusal import Refusal


class Whole(Protocol):
    """Speaks for all the workers at an address, whichever of them an operator has reached."""

    async def is_ready(self) -> bool: ...

    async def status(self) -> Status: ...

    async def metrics_page(self) -> bytes: ...

    async def records(self, request_id: str) -> Answer: ...


class Ports:
    def __init__(self, front: Front, whole: Whole | None = None) -> None:
        self._front, self._tier, self._whole = front, front.tier, whole
        self.inquiry = Inquiry(
            front.tier, front.accounts.history, front.running, whole.records if whole else None
        )

    def handler(self, *, main: bool, admin: bool, trusted: bool) -> Handler:
        """The handler for one port. On one that is `trusted`, an operator needs a key only if one is set."""
        routes, front = self.routes(main=main, admin=admin, trusted=trusted), self._front

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            own = routes.get(request.path)
            if main and not own:
                return await front.serve(request)
            try:
                return await (own or _not_here)(request)
            except Refusal as refusal:
                return front.refuse(request, headers.request_id(request), refusal)

        return handle

    def routes(self, *, main: bool, admin: bool, trusted: bool) -> dict[str, Handler]:
        tier = self._tier
        routes: dict[str, Handler] = {"/health": self._health, "/ready": self._ready}
        if main:
            routes |= self._for_routers(tier.router_routes(admin=False))
        if admin:
            routes |= self._for_routers(tier.router_routes(admin=True))
            routes["/metrics"] = self._show_metrics
            if isinstance(tier.core, Root):
                routes[LIVE_PATH] = show_live_page
            views = {
                "/dlb/status": self._status,
                "/dlb/explain": self._explain,
                "/dlb/slowest": self._slowest,
            }
            orders = {path: self._told_at_once(order) for path, order in tier.operator_routes().items()}
            for path, handler in {**views, **orders}.items():
                routes[path] = self._for_operators(handler, trusted)
        if PEERS_PATH in routes:  # A router's replicas know it by the port that they gossip on.
            routes |= self._for_routers({RECORDS_PATH: self.inquiry.answer_router})
        return routes

    def _for_routers(self, routes: Mapping[str, Handler]) -> dict[str, Handler]:
        async def guarded(request: web.BaseRequest) -> web.StreamResponse:
            # Only a browser sends an origin, and any page may open a WebSocket to loopback.
            offered = request.headers.get(headers.SECRET, "")
            if "origin" in request.headers or not self._tier.secrets.fleet.accepts(offered):
                raise Refusal(401, "bad_key", "This route is for the fleet's routers.")
            return await routes[request.path](request)

        return dict.fromkeys(routes, guarded)

    def _for_operators(self, handler: Handler, trusted: bool) -> Handler:
        async def guarded(request: web.BaseRequest) -> web.StreamResponse:
            if not trusted and not self._tier.secrets.admin:
                raise Refusal(403, "no_admin_key", "Beyond loopback this needs DLB_ADMIN_KEY on the router.")
            if not any([*map(self._tier.secrets.admin.accepts, offered_keys(request))]):
                raise missing_key("the admin key")
            return await handler(request)

        return guarded

    def _told_at_once(self, order: Handler) -> Handler:
        """The operator's next request may reach another replica."""

        async def obey(request: web.BaseRequest) -> web.StreamResponse:
            response = await order(request)
            self._tier.gossip()
            return response

        return obey

    async def _health(self, request: web.BaseRequest) -> web.Response:
        return web.Response()

    async def _ready(self, request: web.BaseRequest) -> web.Response:
        core = self._tier.core
        if not core.draining and (await self._whole.is_ready() if self._whole else core.ready):
            return web.Response()
        cause = "This router is draining." if core.draining else "This router has found no server yet."
        return refusal_response(request, Refusal(503, "not_ready", cause), [], closes=False)

    async def _show_metrics(self, request: web.BaseRequest) -> web.Response:
        page = await (self._whole.metrics_page() if self._whole else self._own_metrics_page())
        return web.Response(body=page, headers={"Content-Type": CONTENT_TYPE})

    async def _own_metrics_page(self) -> bytes:
        front = self._front
        front.forget_the_gone()
        parts = front.metrics.page(await self._tier.status_in_slices(), front.intake.buffered_bytes)
        return b"".join(await in_slices(parts))

    async def _status(self, request: web.BaseRequest) -> web.Response:
        return json_response(await (self._whole.status() if self._whole else self._tier.status_in_slices()))

    async def _explain(self, request: web.BaseRequest) -> web.Response:
        return json_response(await self.inquiry.explain(request.query.get("id", "")))

    async def _slowest(self, request: web.BaseRequest) -> web.Response:
        return json_response(await self.inquiry.slowest())


async def _not_here(request: web.BaseRequest) -> web.StreamResponse:
    raise Refusal(404, "unknown_route", "This port is for operators.")
