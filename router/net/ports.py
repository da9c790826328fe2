"""Which routes each of a router's ports offers, and who may use them."""

from collections.abc import Mapping

from aiohttp import web

from router.core.root.router import Root
from router.net.admin.exposition import CONTENT_TYPE
from router.net.admin.live import LIVE_PATH, show_live_page
from router.net.callers import missing_key, offered_keys
from router.net.front import Front
from router.net.inquiry import RECORDS_PATH, Inquiry
from router.net.pressure import in_slices
from router.net.relay import headers
from router.net.relay.downstream import json_response, refusal_response
from router.net.relay.listener import Handler
from router.protocol.refusal import Refusal


class Ports:
    def __init__(self, front: Front) -> None:
        self._front, self._tier = front, front.tier
        self._inquiry = Inquiry(front.tier, front.accounts.history, front.running)

    def handler(self, *, main: bool, admin: bool, trusted: bool) -> Handler:
        """The handler for one port. On one that is `trusted`, an operator needs a key only if one is set."""
        routes, front = self._routes(main=main, admin=admin, trusted=trusted), self._front

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            own = routes.get(request.path)
            if main and not own:
                return await front.serve(request)
            try:
                return await (own or _not_here)(request)
            except Refusal as refusal:
                return front.refuse(request, headers.request_id(request), refusal)

        return handle

    def _routes(self, *, main: bool, admin: bool, trusted: bool) -> dict[str, Handler]:
        tier = self._tier
        routes: dict[str, Handler] = {"/health": self._health, "/ready": self._ready}
        # A router's replicas know it by the port that they gossip on.
        if admin if tier.to_leaves else main and not tier.faces_clients:
            routes |= self._for_routers({RECORDS_PATH: self._inquiry.answer_router})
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
            for path, handler in {**views, **tier.operator_routes()}.items():
                routes[path] = self._for_operators(handler, trusted)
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

    async def _health(self, request: web.BaseRequest) -> web.Response:
        return web.Response()

    async def _ready(self, request: web.BaseRequest) -> web.Response:
        core = self._tier.core
        if core.ready and not core.draining:
            return web.Response()
        cause = "This router is draining." if core.draining else "This router has found no server yet."
        return refusal_response(request, Refusal(503, "not_ready", cause), [], closes=False)

    async def _show_metrics(self, request: web.BaseRequest) -> web.Response:
        self._front.forget_the_gone()
        parts = self._front.metrics.page(
            await self._tier.status_in_slices(), self._front.intake.buffered_bytes
        )
        return web.Response(body=b"".join(await in_slices(parts)), headers={"Content-Type": CONTENT_TYPE})

    async def _status(self, request: web.BaseRequest) -> web.Response:
        return json_response(await self._tier.status_in_slices())

    async def _explain(self, request: web.BaseRequest) -> web.Response:
        return json_response(await self._inquiry.explain(request.query.get("id", "")))

    async def _slowest(self, request: web.BaseRequest) -> web.Response:
        return json_response(await self._inquiry.slowest())


async def _not_here(request: web.BaseRequest) -> web.StreamResponse:
    raise Refusal(404, "unknown_route", "This port is for operators.")
