"""Drives one exchange over real sockets: it does what the exchange says, and tells it how that went."""

import asyncio
from time import monotonic
from typing import Any, Protocol

from aiohttp import web
from msgspec.structs import replace

from router.config.fleet import Fleet
from router.core.exchange import Action, Exchange, Refuse, Relay, Send, State, Wait, is_final_refusal
from router.core.lease import Lease
from router.core.record import Ending, Outcome, Record, Stickiness, Waits
from router.core.request import Request
from router.net.admin.accounts import Accounts
from router.net.admin.tracing import Trace
from router.net.relay import cors, headers, server_timing
from router.net.relay.downstream import Downstream, refusal_response
from router.net.relay.held_reply import HeldReply
from router.net.relay.intake import Upload
from router.net.upstream import Exhausted, Reply, Unreachable, Upstream
from router.protocol.refusal import Refusal, unavailable
from router.protocol.renaming import with_model
from router.protocol.routes import Route
from router.protocol.unfit import Unfit

_ATTEMPTS, _CELL, _AFFINITY = (name.encode() for name in (headers.ATTEMPTS, headers.CELL, headers.AFFINITY))
_WAITS = server_timing.WAITS.encode()
_STICKINESS: dict[bytes | None, Stickiness] = {each.encode(): each for each in Stickiness}
_EVENT_STREAM = (
    b"content-type: text/event-stream; charset=utf-8\r\ncache-control: no-cache\r\nx-accel-buffering: no\r\n"
)
_COUNTS: dict[bytes | None, int] = {b"%d" % count: count for count in range(10)}


class LiveRouter(Protocol):
    """What a driver needs of its tier."""

    upstreams: dict[str, Upstream]
    fleet: Fleet
    to_leaves: bool
    faces_clients: bool
    sends_key: bool  # Its own, to servers.

    @property
    def draining(self) -> bool: ...

    def withheld(self, request: Request) -> frozenset[bytes]: ...

    def wake(self) -> None: ...

    def lines_for(self, lease: Any) -> bytes: ...

    def note_stored(self, lease: Lease, response_id: str) -> None: ...


class Driver:
    def __init__(
        self,
        http: web.BaseRequest,
        exchange: Exchange,
        tier: LiveRouter,
        accounts: Accounts,
        trace: Trace | None,
    ) -> None:
        self.exchange, self._trace = exchange, trace
        self.record: Record | None = None  # Once it has ended.
        self._http, self._client, self._tier, self._accounts = http, Downstream(http), tier, accounts
        self._lease: Lease | None = None  # That of the reply that was answered.
        self._reply: Reply | None = None  # The latest.
        self._kept: HeldReply | None = None  # The one to relay, if it comes to that.
        self._waiting: asyncio.Future[Action] | None = None
        self._ending = Ending()  # Until it ends otherwise, the client has left.
        self._interrupted = self._awaits_id = self._is_declined = False
        self._awaits_token = True
        self._progress = 0  # Of the reply, as last reviewed,
        self._idle_s = 0.0  # and for how long it has stood.
        self._spoke_at = monotonic()

    async def run(self, route: Route, upload: Upload) -> web.StreamResponse:
        self._awaits_id = route.stores
        try:
            action = self.exchange.start(monotonic())
            while isinstance(action, (Send, Wait)):
                action = await (
                    self._send(action.lease, upload) if isinstance(action, Send) else self._wait()
                )
            upload.discard()
            return self._refuse(action.refusal) if isinstance(action, Refuse) else await self._relay()
        finally:
            for reply in self._reply, self._kept and self._kept.reply:
                if reply:
                    reply.close()
            self.record = self.exchange.ended(monotonic(), self._ending)
            self._accounts.ended(self.record, self._trace)

    def review(self, now: float, elapsed_s: float) -> None:
        """Does what depends on time, so that no request needs a timer, and no chunk a clock."""
        held, fleet = self._kept, self._tier.fleet
        if self._lease and held:
            if held.progress > self._progress:
                self._progress, self._idle_s, self._spoke_at = held.progress, 0.0, now
                self._lease.on_progress(now)
            elif not held.reply.paused:
                self._idle_s += elapsed_s
            if fleet.limits.stream_idle_s and self._idle_s > fleet.limits.stream_idle_s:
                held.reply.close()
        elif self._reply and self.exchange.has_stalled(now):
            self._reply.close()
        if fleet.keep_alive_s and self._tier.faces_clients and now - self._spoke_at >= fleet.keep_alive_s:
            self._spoke_at = now
            self._keep_alive()

    def interrupt(self) -> None:
        """The router must stop, so the client is told that its request failed."""
        self._interrupted = True
        self._end_wait(Refuse(unavailable()))
        if self._reply:
            self._reply.close()

    def _keep_alive(self) -> None:
        """Within a stream there is no empty line after the comment, since that could end an event early."""
        request, client, held = self.exchange.request, self._client, self._kept
        if self.exchange.state is State.RELAYING:
            if held and held.is_stream and client.has_begun and not (held.reply.ended or client.is_full):
                client.relay(b": keep-alive\n")
        elif client.has_begun:
            client.relay(b": keep-alive\n\n")
        elif request.timed and not (request.whole or request.pooling):
            own = self._own_headers(self.exchange.cell, 0) + self._cors()
            client.begin(200, _EVENT_STREAM + headers.lines(own), None, b": keep-alive\n\n")

    def _cors(self) -> list[tuple[str, str]]:
        return cors.grant(self._http, self._tier.fleet.cors_origins) if self._tier.faces_clients else []

    async def _wait(self) -> Action:
        self._waiting = asyncio.get_running_loop().create_future()
        self.exchange.wait(monotonic(), self._end_wait)
        self._tier.wake()
        return await self._waiting

    def _end_wait(self, action: Action) -> None:
        if self._waiting and not self._waiting.done():
            self._waiting.set_result(action)

    async def _send(self, lease: Lease, upload: Upload) -> Action:
        """One attempt, up to its first token."""
        http, tier, exchange, kept_alive = self._http, self._tier, self.exchange, False
        if exchange.request.alias and not exchange.request.origin:
            upload.body = with_model(upload.body, exchange.request.model)
        upstream, target = tier.upstreams[lease.url], http.rel_url.raw_path_qs.encode(errors="replace")
        head = upstream.head(http.method.encode(), target, self._lines_for(lease), len(upload.body))
        tier.wake()
        try:
            reply = await upstream.send(head, upload.body, self._on_sent)
        except Unreachable as error:
            return self._after_failure(exchange.unreachable(monotonic(), str(error)))
        except Exhausted:
            self._is_declined = True
            return exchange.not_sent(monotonic())
        held = HeldReply(reply, exchange.request, needs_id=self._awaits_id)
        while comments := await held.hold():
            lease.on_bytes()
            kept_alive = True
            if not self._client.has_begun:
                self._begin(held, exchange.attempts + 1, comments)
            elif not self._client.is_full:
                self._client.relay(comments)
        return Refuse(unavailable()) if self._interrupted else self._judge(lease, held, kept_alive)

    def _lines_for(self, lease: Lease) -> bytes:
        withheld, own = self._tier.withheld(self.exchange.request), self._tier.lines_for(lease)
        if self._trace:
            context = self._trace.attempt()
            withheld |= {b"tracestate", *(name.lower().encode() for name in context)}
            own += headers.lines(context.items())
        return headers.to_server(self._http, withheld, self.exchange.id) + own

    def _judge(self, lease: Lease, held: HeldReply, kept_alive: bool) -> Action:
        """Tells the exchange which kind of reply this is."""
        now, exchange, reply = monotonic(), self.exchange, held.reply
        # A leaf says how many servers it tried. A reply with no count is from a balancer before the leaves.
        attempts = _COUNTS.get(reply.fields.get(_ATTEMPTS)) if self._tier.to_leaves else 1
        if not held.is_usable or (attempts is None and held.has_failed):
            reply.close()
            return self._after_failure(exchange.broke(now, reply.status if reply.status >= 400 else 0))
        if attempts == 0 and not is_final_refusal(reply.status):
            reply.close()
            return self._after_failure(exchange.declined(now, reply.status))
        if reply.status == 401 and self._tier.sends_key:
            reply.close()
            return self._after_failure(exchange.unfit(now, reply.status, Unfit.KEY))
        if self._kept:
            self._kept.reply.close()
        self._kept = held
        if attempts == 0:
            self._is_declined = True
            return exchange.declined(now, reply.status, _waits(reply))
        if held.has_failed:
            or_more = kept_alive and self._tier.to_leaves
            return self._after_failure(exchange.failed(now, held.status, attempts or 1, or_more=or_more))
        if why := held.unfit:
            action = exchange.unfit(now, held.status, why)
            return action if isinstance(action, Relay) else self._after_failure(action)
        self._lease = lease
        if self._tier.to_leaves:
            return exchange.answered(now, attempts or 1, _at_leaf(reply), _waits(reply))
        return exchange.answered(now)

    async def _relay(self) -> web.StreamResponse:
        held, client = self._kept, self._client
        assert held
        self._reply = held.reply
        try:
            held.on_bytes = self._on_bytes
            self._on_bytes()
            if not client.has_begun:
                self._begin(held, self.exchange.attempts, held.first)
            elif held.is_stream:
                client.relay(held.first)
            else:  # The client was promised a stream, when another server's comments went ahead.
                client.finish(held.as_refusal().event(client.path))
                return client
            await held.pump(client)
            return client
        finally:
            self._ending = held.ending()
            if self._is_declined:  # A leaf's refusal for load is no fault of its cell.
                self._ending = replace(self._ending, outcome=Outcome.REJECTED)
            del held.on_bytes  # It may refer back to us.

    def _refuse(self, refusal: Refusal) -> web.StreamResponse:
        self._ending = Ending.of(refusal)
        # A leaf that is stopping says that it tried nothing, or hangs up, so that its root asks another.
        if self._client.has_begun:
            if self._interrupted and self.exchange.request.origin:
                self._client.cut()
            self._client.finish(refusal.event(self._client.path))
            return self._client
        is_declined = self._interrupted or self._is_declined or is_final_refusal(refusal.status)
        own = self._own_headers(self.exchange.cell, 0 if is_declined else self.exchange.attempts)
        own.append(self._timing())
        return refusal_response(self._http, refusal, own, closes=self._tier.draining)

    def _begin(self, held: HeldReply, attempts: int, first: bytes) -> None:
        reply, exchange, cell, stickiness = held.reply, self.exchange, None, self.exchange.stickiness
        if self._tier.to_leaves:
            cell, stickiness = reply.fields.get(_CELL), Stickiness.joined(stickiness, _at_leaf(reply))
        own = self._own_headers(cell.decode(errors="replace") if cell else exchange.cell, attempts)
        if stickiness:
            own.append((headers.AFFINITY, stickiness))
        if exchange.state is State.RELAYING:  # Comments that go ahead know nothing final.
            own.append(self._timing(is_stream=held.is_stream))
        lines = headers.to_client(reply.headers, reply.fields.get(b"connection"), is_stream=held.is_stream)
        self._client.closes |= self._tier.draining
        self._client.begin(reply.status, lines + headers.lines(own + self._cors()), held.length, first)

    def _own_headers(self, cell: str, attempts: int) -> list[tuple[str, str]]:
        request, own = self.exchange.request, [(headers.REQUEST_ID, self.exchange.id), (headers.CELL, cell)]
        return own + ([(headers.ATTEMPTS, str(attempts))] if request.origin else headers.of_caller(request))

    def _timing(self, *, is_stream: bool = False) -> tuple[str, str]:
        waits = self.exchange.waits(monotonic())
        if self.exchange.request.origin:
            return server_timing.for_root(waits)
        return server_timing.for_client(waits, with_first_token=is_stream and not self._awaits_token)

    def _after_failure(self, action: Action) -> Action:
        self._accounts.attempt_failed(self.exchange.record(monotonic()))
        return Refuse(unavailable()) if self._interrupted else action

    def _on_sent(self, reply: Reply) -> None:
        self._reply = reply

    def _on_bytes(self) -> None:
        """More of the reply has been read, and is about to go to the client."""
        lease, held = self._lease, self._kept
        if not lease or not held:
            return
        lease.on_bytes()
        # Another reply's first bytes end its wait too, unless the whole request is about to end.
        if self._awaits_token and (held.parser.tokens if held.is_stream else not held.reply.complete):
            self._awaits_token = False
            self.exchange.first_token(now := monotonic())
            if held.is_stream:
                self._accounts.first_token(self.exchange.record(now))
        if self._awaits_id and held.parser.id:
            self._awaits_id = False
            self._tier.note_stored(lease, held.parser.id)
        if not (self._awaits_token or self._awaits_id):
            held.on_bytes = lease.on_bytes


def _waits(reply: Reply) -> Waits | None:
    return server_timing.from_leaf(reply.fields.get(_WAITS))


def _at_leaf(reply: Reply) -> Stickiness | None:
    return _STICKINESS.get(reply.fields.get(_AFFINITY))
