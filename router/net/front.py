"""A router's HTTP face: which caller may use which route, and the life of a forwarded request."""

from collections.abc import Mapping
from time import monotonic
from typing import Any

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from router.config.secrets import Secret
from router.core.root.router import Root
from router.core.trip import Outcome
from router.net.admin.live import LIVE_PATH, show_live_page
from router.net.admin.logs import log
from router.net.admin.metrics import Metrics
from router.net.relay import headers
from router.net.relay.call import Call
from router.net.relay.downstream import refusal_response
from router.net.relay.intake import Intake, Upload
from router.net.relay.listener import Handler
from router.net.tier import Tier
from router.protocol.refusal import Refusal
from router.protocol.routes import find_route

_MODELS = "/v1/models"


class Front:
    def __init__(self, tier: Tier[Any], *, access_log: bool = False) -> None:
        self.tier = tier
        self.intake = Intake(tier.fleet.limits)
        self.calls: set[Call] = set()
        self.last_call_at = monotonic()
        self._metrics = Metrics(tier.status, self.intake)
        self._access_log = access_log

    def handler(self, *, main: bool, admin: bool, trusted: bool) -> Handler:
        """The handler for one port. On one that is `trusted`, an operator needs a key only if one is set."""
        routes: dict[str, Handler] = {"/health": self._health, "/ready": self._ready}
        if main:
            routes |= self._for_routers(self.tier.router_routes(admin=False))
        if admin:
            routes |= self._for_routers(self.tier.router_routes(admin=True))
            routes["/metrics"] = self._show_metrics
            if isinstance(self.tier.core, Root):
                routes[LIVE_PATH] = show_live_page
            for path, handler in {"/dlb/status": self._status, **self.tier.operator_routes()}.items():
                routes[path] = self._for_operators(handler, trusted)

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            request_id = headers.request_id(request)
            try:
                if own := routes.get(request.path):
                    return await own(request)
                if not main:
                    raise Refusal(404, "unknown_route", "This port is for operators.")
                return await self._serve(request, request_id)
            except Refusal as refusal:
                return self._refuse(
                    request, refusal, [(headers.REQUEST_ID, request_id), *self.tier.refusal_headers(request)]
                )

        return handle

    async def _serve(self, request: web.BaseRequest, request_id: str) -> web.StreamResponse:
        started_at, tier = monotonic(), self.tier
        own = [(headers.REQUEST_ID, request_id)]
        if request.method == "GET" and (request.path + "/").startswith(_MODELS + "/"):
            self._admit(request)
            return self._models(request.path.removeprefix(_MODELS).strip("/"), own)
        route = find_route(request.method, request.path)
        self._admit(request)
        with Upload(self.intake) as upload:
            await upload.receive(request)
            call = Call(request, request_id, route, tier, tier.open(request, route, upload.body))
            self.calls.add(call)
            try:
                return await call.run(upload)
            except Refusal as refusal:
                if call.interrupted:  # As if it had been refused at the leaf, so a root tries another leaf.
                    raise
                return self._refuse(request, refusal, own + call.hop.reply_headers(None))
            finally:
                self.calls.discard(call)
                self._account(call, started_at)

    def _account(self, call: Call, started_at: float) -> None:
        self.last_call_at = now = monotonic()
        self._metrics.ended(call, started_at, now)
        failed = call.ending.outcome is Outcome.FAILED
        if failed or self._access_log:
            (log.warning if failed else log.info)(
                "request",
                request_id=call.id,
                model=call.hop.model,
                cell=call.hop.cell,
                status=call.status or None,
                outcome=call.ending.outcome,
                attempts=call.hop.trip.attempts,
                duration_s=round(now - started_at, 4),
            )

    def _refuse(self, request: web.BaseRequest, refusal: Refusal, own: list[tuple[str, str]]) -> web.Response:
        self._metrics.refused(refusal.code)
        if self._access_log:
            log.info("refusal", request_id=own[0][1], status=refusal.status, code=refusal.code)
        response = refusal_response(refusal, own)
        # The rest of its body could be taken for the next request.
        if not request.content.is_eof() or self.tier.draining:
            response.force_close()
        return response

    def _admit(self, request: web.BaseRequest) -> None:
        secrets = self.tier.secrets
        if self.tier.faces_clients:
            _require(secrets.api, request, "an API key")
        elif not secrets.fleet.accepts(request.headers.get(headers.SECRET, "")):
            raise Refusal(401, "bad_key", "Only the fleet's routers may call a leaf.")

    def _for_routers(self, routes: Mapping[str, Handler]) -> dict[str, Handler]:
        async def guarded(request: web.BaseRequest) -> web.StreamResponse:
            # Only a browser sends an origin, and any page may open a WebSocket to loopback.
            offered = request.headers.get(headers.SECRET, "")
            if "origin" in request.headers or not self.tier.secrets.fleet.accepts(offered):
                raise Refusal(401, "bad_key", "This route is for the fleet's routers.")
            return await routes[request.path](request)

        return dict.fromkeys(routes, guarded)

    def _for_operators(self, handler: Handler, trusted: bool) -> Handler:
        async def guarded(request: web.BaseRequest) -> web.StreamResponse:
            if not trusted and not self.tier.secrets.admin:
                raise Refusal(403, "no_admin_key", "Beyond loopback this needs DLB_ADMIN_KEY on the router.")
            _require(self.tier.secrets.admin, request, "the admin key")
            return await handler(request)

        return guarded

    def _models(self, name: str, own: list[tuple[str, str]]) -> web.Response:
        cards = self.tier.core.cards
        own.append((headers.CELL, self.tier.core.cell))
        if not name:
            return _json({"object": "list", "data": list(cards.values())}, own)
        if self.tier.resolve(name) not in cards:
            raise Refusal(404, "model_not_found", "No server offers that model just now.")
        return _json(cards[name], own)

    async def _health(self, request: web.BaseRequest) -> web.Response:
        return web.Response()

    async def _ready(self, request: web.BaseRequest) -> web.Response:
        core = self.tier.core
        if core.ready and not core.draining:
            return web.Response()
        cause = "This router is draining." if core.draining else "This router has found no server yet."
        return refusal_response(Refusal(503, "not_ready", cause), [])

    async def _show_metrics(self, request: web.BaseRequest) -> web.Response:
        return web.Response(body=self._metrics.page(), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def _status(self, request: web.BaseRequest) -> web.Response:
        return _json(self.tier.status(), [])


def _require(secret: Secret, request: web.BaseRequest, what: str) -> None:
    if secret and not (
        secret.accepts(headers.bearer(request)) | secret.accepts(request.headers.get("x-api-key", ""))
    ):
        raise Refusal(401, "bad_key", f"Send {what}, as `Authorization: Bearer KEY` or as `x-api-key`.")


def _json(value: object, own: list[tuple[str, str]]) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), headers=own, content_type="application/json")
