"""From a client's request to the facts that the core routes by."""

from time import monotonic

from aiohttp import web

from router.config.fleet import SESSION_HEADERS, Fleet
from router.core.catalog import NoModels, NoSuchModel
from router.core.leaf.router import Leaf
from router.core.request import MAX_CHOICES, Request
from router.core.root.router import Root
from router.core.steering import Course, steer
from router.net.callers import Callers
from router.protocol import body
from router.protocol.conversation import conversation_key
from router.protocol.keys import make_keys, name_key
from router.protocol.refusal import Refusal, unavailable
from router.protocol.routes import Route
from router.protocol.script import mix_of


class Reader:
    """Lasts as long as one fleet file."""

    def __init__(self, core: Root | Leaf, fleet: Fleet, callers: Callers) -> None:
        self._core, self._callers = core, callers
        self._session_headers = *SESSION_HEADERS, *fleet.session_headers

    def understand(self, request: web.BaseRequest, route: Route, data: bytes, tenant: str) -> Request:
        """Reads a client's request. This is the only place where a body is decoded."""
        try:
            if request.headers.get("content-type", "").lower().startswith("multipart/") and not route.stores:
                read = body.read_form(data)
            else:
                read = body.read_json(data) if data or route.needs_body else body.Body()
        except body.BadBody as error:
            raise Refusal(400, "bad_body", str(error)) from None
        stored = route.response_id or read.previous_response
        follows = name_key(stored) if stored else 0
        if tenant:
            self._check_ownership(tenant, follows, names_its_reply=route.stores and read.names_its_reply)
        model, keys, course = self.resolve(read.model, follows, tenant), None, None
        if self._core.settings.is_alias(model) and (read.model or not self._core.pins.get(follows)):
            course = self._steer(model, request, read, follows, tenant)
            model = course.model
        if route.cached and self._core.settings.affinity_for(model):
            keys = make_keys(read.prompt, model=model, salt=read.salt, session=self._session(request, read))
        tokens, timed = read.tokens, route.timed and not read.background
        shape = read.max_tokens, not read.stream, mix_of(read.prompt, tokens), min(read.choices, MAX_CHOICES)
        priority = self._callers.priority_of(request, read.service_tier, tenant)
        facts = Request(
            model, tokens, keys, follows, timed, *shape, priority, tenant, pooling=not route.cached
        )
        return course.applied_to(facts) if course else facts

    def resolve(self, name: str, follows: int = 0, tenant: str = "") -> str:
        try:
            return self._core.resolve(name, follows, tenant)
        except NoModels:
            raise unavailable() from None
        except NoSuchModel as error:
            raise (
                _no_such_response() if follows and not name else Refusal(404, "model_not_found", str(error))
            ) from None

    def _session(self, request: web.BaseRequest, read: body.Body) -> str:
        given = map(request.headers.get, self._session_headers)
        return next(filter(None, given), read.session)

    def _steer(
        self, alias: str, request: web.BaseRequest, read: body.Body, follows: int, tenant: str
    ) -> Course:
        conversation = conversation_key(read.prompt, self._session(request, read))
        try:
            return steer(monotonic(), self._core, alias, conversation, follows, tenant)
        except NoModels:
            raise unavailable() from None

    def _check_ownership(self, tenant: str, follows: int, *, names_its_reply: bool) -> None:
        """Servers do not know of tenants, so a response whose owner has been forgotten is nobody's."""
        if follows and not ((pin := self._core.pins.get(follows)) and pin.tenant == tenant):
            raise _no_such_response()
        if names_its_reply:  # It could name another tenant's, and so become its owner.
            raise Refusal(
                400, "bad_body", "Leave out `request_id`: with tenants, the server names each response."
            )


def _no_such_response() -> Refusal:
    return Refusal(404, "response_not_found", "No server is known to hold that response.")
