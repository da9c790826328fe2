"""Drives one exchange over real sockets: it does what the exchange says, and tells it how that went."""

import asyncio
from time import monotonic
from typing import Any, Protocol

from aiohttp import web

from router.core.exchange import Action, Exchange, Refuse, Relay, Send, is_final_refusal
from router.core.lease import Lease
from router.core.record import Ending, Outcome, Stickiness
from router.net.admin.accounts import Accounts
from router.net.relay import headers
from router.net.relay.downstream import Downstream, refusal_response
from router.net.relay.held_reply import HeldReply
from router.net.relay.intake import Upload
from router.net.relay.upstream import Reply, Unreachable, Upstream
from router.protocol.refusal import Refusal, unavailable

_ATTEMPTS, _CELL, _AFFINITY = (name.encode() for name in (headers.ATTEMPTS, headers.CELL, headers.AFFINITY))
_STICKINESS = {stickiness.encode(): stickiness for stickiness in Stickiness}


class Tier(Protocol):
    """What a driver needs of a live router."""

    upstreams: dict[str, Upstream]
    withheld: frozenset[bytes]
    to_leaves: bool

    @property
    def draining(self) -> bool: ...

    def wake(self) -> None: ...

    def lines_for(self, lease: Any) -> bytes: ...

    def note_stored(self, lease: Lease, response_id: str) -> None: ...


class Driver:
    _lease: Lease | None = None  # That of the reply that was answered.
    _reply: Reply | None = None  # The latest.
    _kept: HeldReply | None = None  # The one to relay, if it comes to that.
    _waiting: "asyncio.Future[Action] | None" = None
    _interrupted = False
    _awaits_token = True

    def __init__(
        self, http: web.BaseRequest, exchange: Exchange, tier: Tier, accounts: Accounts, *, stores: bool
    ) -> None:
        """`stores` says that the server may keep the reply, under an id."""
        self.exchange = exchange
        self._http, self._tier, self._accounts, self._awaits_id = http, tier, accounts, stores

    async def run(self, upload: Upload) -> web.StreamResponse:
        exchange, ending, client = self.exchange, None, Downstream(self._http)
        try:
            action = exchange.start(monotonic())
            while not isinstance(action, Relay | Refuse):
                action = await (
                    self._send(action.lease, upload, client) if isinstance(action, Send) else self._wait()
                )
            upload.discard()
            if isinstance(action, Refuse):
                ending = Ending(Outcome.FAILED, status=action.refusal.status, refusal=action.refusal.code)
                return self._refuse(action.refusal, client)
            assert self._kept
            self._reply = self._kept.reply
            self._on_bytes()
            client.closes |= self._tier.draining
            try:
                await self._kept.deliver(client, self._own_lines(self._reply), self._on_bytes)
            finally:
                ending = self._kept.ending()
            return client
        finally:
            for reply in self._reply, self._kept and self._kept.reply:
                if reply:
                    reply.close()
            self._accounts.ended(exchange.ended(monotonic(), ending or Ending()))

    def review(self, now: float) -> None:
        """Gives up an attempt that still awaits its first token from an upstream that has gone silent."""
        if self._reply and self.exchange.has_stalled(now):
            self._reply.close()

    def interrupt(self) -> None:
        """The router must stop, so the client is told that its request failed."""
        self._interrupted = True
        if self._waiting and not self._waiting.done():
            self._waiting.set_result(Refuse(unavailable()))
        if self._reply:
            self._reply.close()

    async def _wait(self) -> Action:
        waiting = self._waiting = asyncio.get_running_loop().create_future()
        self.exchange.wake = lambda action: waiting.done() or waiting.set_result(action)
        return await waiting

    async def _send(self, lease: Lease, upload: Upload, client: Downstream) -> Action:
        http, exchange, upstream = self._http, self.exchange, self._tier.upstreams[lease.url]
        lines = headers.to_server(http, self._tier.withheld, exchange.id) + self._tier.lines_for(lease)
        self._tier.wake()
        target = http.rel_url.raw_path_qs.encode(errors="replace")
        try:
            head = upstream.head(http.method.encode(), target, lines, len(upload.body))
            reply = await upstream.send(head, upload.body, self._on_sent)
        except Unreachable as error:
            return self._after_failure(exchange.unreachable(monotonic(), str(error)))
        held, kept_alive = HeldReply(reply, hold_opening=exchange.request.timed), False
        while comments := await held.hold():
            lease.on_bytes()
            if not client.has_begun:
                client.closes |= self._tier.draining
                client.begin(200, held.head_lines() + self._own_lines(reply, pending=1), None, b"")
            client.relay(b"" if client.is_full else comments)
            kept_alive = True
        if self._interrupted:
            return Refuse(unavailable())
        return self._judge(lease, held, kept_alive)

    def _judge(self, lease: Lease, held: HeldReply, kept_alive: bool) -> Action:
        """Tells the exchange which kind of reply this is."""
        now, exchange, reply, attempts = monotonic(), self.exchange, held.reply, 1
        from_leaf = reply.fields if self._tier.to_leaves else {}
        if counted := (count := from_leaf.get(_ATTEMPTS, b"")).isdigit() and len(count) == 1:
            attempts = int(count)
        if not held.is_usable or (held.has_failed and self._tier.to_leaves and not counted):
            reply.close()  # A failure with no count is that of a balancer before the leaves.
            return self._after_failure(exchange.broke(now))
        if attempts == 0 and not is_final_refusal(reply.status):
            reply.close()
            return self._after_failure(exchange.declined(now, reply.status))
        if self._kept:
            self._kept.reply.close()
        self._kept = held
        if attempts == 0:
            return exchange.declined(now, reply.status)
        if held.has_failed:
            # A leaf that has sent its head early can no longer say how many servers it went on to try.
            attempts = lease.request.attempts if kept_alive and counted else attempts
            return self._after_failure(exchange.failed(now, held.status, attempts))
        self._lease = lease
        return exchange.answered(now, attempts, _STICKINESS.get(from_leaf.get(_AFFINITY, b"")))

    def _after_failure(self, action: Action) -> Action:
        self._accounts.attempt_failed(self.exchange.record(monotonic()))
        return Refuse(unavailable()) if self._interrupted else action

    def _on_sent(self, reply: Reply) -> None:
        self._reply = reply

    def _on_bytes(self) -> None:
        lease, held = self._lease, self._kept
        if not lease or not held:
            return
        lease.on_bytes()
        if self._awaits_token and (held.parser.tokens or not held.is_stream):
            self._awaits_token = False
            self.exchange.first_token(now := monotonic())
            if held.is_stream:
                self._accounts.first_token(self.exchange.record(now))
        if self._awaits_id and held.parser.id:
            self._awaits_id = False
            self._tier.note_stored(lease, held.parser.id)

    def _own_headers(self, reply: Reply | None, pending: int = 0) -> list[tuple[str, str]]:
        """`pending` counts an attempt that is still under way."""
        exchange = self.exchange
        cell = reply.fields.get(_CELL) if reply and self._tier.to_leaves else None
        own = [
            (headers.REQUEST_ID, exchange.id),
            (headers.CELL, cell.decode(errors="replace") if cell else exchange.cell),
        ]
        if (
            exchange.request.origin
        ):  # To a root, a leaf that is stopping has tried nothing, so that another is asked.
            own.append((headers.ATTEMPTS, str(0 if self._interrupted else exchange.attempts + pending)))
        if reply and exchange.stickiness:
            own.append((headers.AFFINITY, exchange.stickiness.value))
        return own

    def _own_lines(self, reply: Reply, pending: int = 0) -> bytes:
        return headers.lines(self._own_headers(reply, pending))

    def _refuse(self, refusal: Refusal, client: Downstream) -> web.StreamResponse:
        if not client.has_begun:
            return refusal_response(self._http, refusal, self._own_headers(None), closes=self._tier.draining)
        client.finish(refusal.event(client.path))
        return client
