"""Where a caller's request begins: it is admitted, read, and handed to a driver."""

from collections.abc import Collection, Iterator
from time import monotonic
from typing import Any

from aiohttp import web

from router.config.fleet import DEFAULT_TENANT
from router.core.exchange import Exchange
from router.core.load import Job
from router.core.priority import Priority
from router.core.quota import Charge
from router.core.record import Ending, Record
from router.core.request import Request
from router.net.admin.accounts import Accounts
from router.net.admin.metrics import Metrics
from router.net.admin.tracing import Tracer
from router.net.relay import cors, headers
from router.net.relay.downstream import json_response, refusal_response
from router.net.relay.driver import Driver
from router.net.relay.intake import CALLERS_SHARE, LANES_SHARE, Intake, Upload
from router.net.tier import Tier
from router.protocol.refusal import Refusal, wrong_method
from router.protocol.routes import Route, find_route

_MODELS = "/v1/models"


class Front:
    def __init__(self, tier: Tier[Any], *, access_log: bool = False, tracer: Tracer | None = None) -> None:
        self.tier, self.tracer = tier, tracer
        self.intake = Intake(tier.fleet.limits)
        self.drivers: set[Driver] = set()
        self.last_request_at = monotonic()
        self.metrics = Metrics()
        self.accounts = Accounts(self.metrics, access_log=access_log)

    async def serve(self, request: web.BaseRequest) -> web.StreamResponse:
        request_id = headers.request_id(request)
        origins = self.tier.fleet.cors_origins if self.tier.faces_clients else ()
        try:
            preflight = cors.preflight(request) if origins else None
            response = await self._serve(request, request_id) if preflight is None else preflight
        except Refusal as refusal:
            response = self.refuse(request, request_id, refusal)
        if origins:  # A reply that was relayed has had them already.
            response.headers.extend(cors.grant(request, origins))
        return response

    def refuse(self, request: web.BaseRequest, request_id: str, refusal: Refusal) -> web.Response:
        """For a request that has not been read."""
        self.accounts.ended(Record(request_id, Ending.of(refusal)))
        return self._refusal_response(request, request_id, refusal)

    def running(self, request_id: str) -> Iterator[Record]:
        exchanges = (driver.exchange for driver in self.drivers)
        return (exchange.record(monotonic()) for exchange in exchanges if exchange.id == request_id)

    def forget_the_gone(self) -> None:
        self.metrics.keep_only(*self.labels_in_use())

    def labels_in_use(self) -> tuple[Collection[str], ...]:
        core, fleet = self.tier.core, self.tier.fleet
        return core.models, fleet.cells, {"", DEFAULT_TENANT, *fleet.tenants}

    async def _serve(self, request: web.BaseRequest, request_id: str) -> web.StreamResponse:
        arrived_at, tier = monotonic(), self.tier
        if (request.path + "/").startswith(_MODELS + "/"):
            return await self._models(request, request_id)
        route = find_route(request.method, request.path, tier.fleet.routes)
        tenant, facts = self._admit(request), None
        trace = self.tracer.begin(request, arrived_at) if self.tracer else None
        try:
            with Upload(self.intake) as upload:
                await upload.receive(request)
                facts = await self._read(request, route, upload.body, tenant)
                self._share_limits(upload, facts)
                dispatch = tier.dispatch(facts)
                charge = self._charge(facts, dispatch.job) if tenant and route.timed else None
                exchange = Exchange(arrived_at, dispatch, request_id)
                driver = Driver(request, exchange, tier, self.accounts, trace)
                self.drivers.add(driver)
                try:
                    return await driver.run(route, upload)
                finally:
                    self.drivers.discard(driver)
                    self.last_request_at = monotonic()
                    if charge and driver.record:
                        tier.core.quotas.settle(self.last_request_at, charge, driver.record)
        except Refusal as refusal:
            took_s, tenant = monotonic() - arrived_at, facts.tenant if facts else tenant
            record = Record(
                request_id, Ending.of(refusal), elapsed_s=took_s, tenant=tenant, received_s=took_s
            )
            self.accounts.ended(record, trace)
            return self._refusal_response(request, request_id, refusal, facts)

    async def _read(self, request: web.BaseRequest, route: Route, data: bytes, tenant: str) -> Request:
        """A model that no server is known to offer may just have been loaded."""
        tier = self.tier
        try:
            facts = tier.read(request, route, data, tenant)
            if facts.model in tier.core.cards:
                return facts
        except Refusal as refusal:
            lacks_its_sides = refusal.code == "no_server" and tier.core.cards  # It named an alias.
            if refusal.code != "model_not_found" and not lacks_its_sides:
                raise
        await tier.look_ups.wait()
        return tier.read(request, route, data, tenant)

    def _share_limits(self, upload: Upload, facts: Request) -> None:
        has_rivals = bool(facts.tenant) or len(self.tier.core.cards) > 1
        if has_rivals:
            upload.count_against(facts.tenant or facts.model, CALLERS_SHARE)
        if has_rivals or facts.priority is Priority.LOW:
            upload.count_against((facts.model, facts.tenant, facts.priority), LANES_SHARE)

    def _charge(self, facts: Request, job: Job) -> Charge | None:
        quota = self.tier.fleet.tenant(facts.tenant).tokens_per_minute
        if quota is None:
            return None
        return self.tier.core.quotas.charge(
            monotonic(), facts.tenant, quota, job, facts.max_tokens * facts.choices
        )

    def _refusal_response(
        self, request: web.BaseRequest, request_id: str, refusal: Refusal, facts: Request | None = None
    ) -> web.Response:
        """For a request that got no exchange."""
        own = [(headers.REQUEST_ID, request_id), (headers.CELL, self.tier.core.cell)]
        if self.tier.is_from_root(request):
            own.append((headers.ATTEMPTS, "0"))
        elif facts:
            own += headers.of_caller(facts)
        return refusal_response(request, refusal, own, closes=self.tier.draining)

    def _admit(self, request: web.BaseRequest) -> str:
        """Returns the caller's tenant, if it has one."""
        if self.tier.faces_clients:
            return self.tier.callers.tenant_of(request)
        if not self.tier.secrets.fleet.accepts(request.headers.get(headers.SECRET, "")):
            raise Refusal(401, "bad_key", "Only the fleet's routers may call a leaf.")
        return ""

    async def _models(self, request: web.BaseRequest, request_id: str) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            raise wrong_method("GET", "HEAD")
        tenant, given = self._admit(request), request.path.removeprefix(_MODELS).removeprefix("/")
        # A model's name may be a path, with slashes of its own at either end, which a proxy may have merged.
        names = given, given.removesuffix("/"), f"/{given}"
        if given and self.tier.core.listing(tenant).keys().isdisjoint(names):
            await self.tier.look_ups.wait()
        cards = self.tier.core.listing(tenant)
        name = next((name for name in names if name in cards), given)
        own = [(headers.REQUEST_ID, request_id), (headers.CELL, self.tier.core.cell)]
        if not name:
            return json_response({"object": "list", "data": list(cards.values())}, own)
        if self.tier.reader.resolve(name, tenant=tenant) not in cards:
            raise Refusal(404, "model_not_found", "No server offers that model just now.")
        return json_response(cards[name], own)
