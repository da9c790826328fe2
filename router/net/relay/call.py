"""One forwarded request: tries upstreams until one answers, and passes that answer on.

The trip decides where and whether to try. A request is tried again only while the client has had no byte.
If every attempt fails the client gets the last failure that a server gave, which says more than ours could.
"""

from time import monotonic
from typing import Protocol

from aiohttp import web

from router.core.trip import Ending, Outcome, Trip
from router.net.admin.logs import log
from router.net.relay import headers
from router.net.relay.answer import Answer, is_failure
from router.net.relay.downstream import Downstream
from router.net.relay.intake import Upload
from router.net.relay.upstream import Reply, Unreachable, Upstream
from router.protocol.keys import name_key
from router.protocol.refusal import Refusal, unavailable
from router.protocol.routes import Route

_ATTEMPTS = headers.ATTEMPTS.encode()


class Carrier(Protocol):
    """What a call needs of its tier."""

    upstreams: dict[str, Upstream]
    withheld: frozenset[bytes]

    @property
    def draining(self) -> bool: ...

    def wake(self) -> None: ...

    def gossip(self) -> None: ...


class Hop(Protocol):
    """What differs between the tiers."""

    model: str
    to_leaves: bool

    @property
    def trip(self) -> Trip: ...

    @property
    def cell(self) -> str:
        """The cell of the last attempt, or the router's own."""

    def request_headers(self) -> bytes:
        """Our own lines for the attempt that is about to be made."""

    def reply_headers(self, reply: Reply | None) -> list[tuple[str, str]]:
        """Our own headers for the client, on an upstream's reply or on a refusal."""


class Call:
    def __init__(
        self, request: web.BaseRequest, request_id: str, route: Route, tier: Carrier, hop: Hop
    ) -> None:
        self.id = request_id
        self.hop = hop
        self.status = 0
        self.ending = Ending()
        self.answered_at: float | None = None
        self._request, self._route, self._tier = request, route, tier
        self._reply: Reply | None = None
        self._answer: Answer | None = None  # The best so far.
        self.interrupted = False

    async def run(self, upload: Upload) -> web.StreamResponse:
        """Raises a Refusal if no server answers."""
        request, hop = self._request, self.hop
        id_line = headers.line(headers.REQUEST_ID, self.id.encode())
        try:
            answer = await self._try_upstreams(
                upload, headers.to_server(request, self._tier.withheld) + id_line
            )
            upload.discard()
            self.answered_at = monotonic()
            if answer.watcher.id:
                hop.trip.stored(self.answered_at, name_key(answer.watcher.id))
                self._tier.gossip()  # The client may go to another replica the moment that it has the id.
            client = Downstream(request, last=self._tier.draining)
            await answer.deliver(
                client, id_line + headers.lines(hop.reply_headers(answer.reply)), hop.trip, request.path
            )
            return client
        finally:
            self._end()

    def review(self, now: float) -> None:
        """Gives up an attempt that still awaits its first byte from an upstream that has gone silent."""
        if self._reply and self.answered_at is None and self.hop.trip.stalled(now):
            self._reply.close()

    def interrupt(self) -> None:
        """The router must stop, so the client is told that its request failed."""
        self.interrupted = True
        if self._reply:
            self._reply.close()

    async def _try_upstreams(self, upload: Upload, lines: bytes) -> Answer:
        trip, broke = self.hop.trip, False
        method, target = (
            self._request.method.encode(),
            self._request.rel_url.raw_path_qs.encode(errors="replace"),
        )
        while not self.interrupted and (url := trip.next(monotonic())):
            upstream = self._tier.upstreams[url]
            head = upstream.head(method, target, lines + self.hop.request_headers(), len(upload.body))
            self._tier.wake()
            try:
                reply = await upstream.send(head, upload.body, self._sent)
            except Unreachable as error:
                log.warning("attempt refused", request_id=self.id, upstream=url, cause=str(error))
                trip.refused(monotonic())
                continue
            answer = Answer(reply, id_wanted=self._route.stores)
            await answer.begin()
            attempts = self._attempts_in(reply)
            if answer.begun and attempts != 0 and not is_failure(answer.status):
                trip.answered(monotonic(), attempts)
                return self._keep(answer)
            log.warning("attempt failed", request_id=self.id, upstream=url, status=answer.status or None)
            trip.failed(monotonic(), attempts)
            if answer.begun and (attempts or not self.hop.to_leaves):
                self._keep(answer)
            else:
                reply.close()
                broke = broke or not (answer.begun or self.hop.to_leaves)
        if self._answer and not self.interrupted:
            self._reply = self._answer.reply
            return self._answer
        broke = broke and not self.interrupted
        refusal = (
            Refusal(502, "server_failed", "The server closed its connection.") if broke else unavailable()
        )
        self.status, self.ending.outcome = refusal.status, Outcome.FAILED
        raise refusal

    def _sent(self, reply: Reply) -> None:
        self._reply = reply

    def _keep(self, answer: Answer) -> Answer:
        if self._answer:
            self._answer.reply.close()
        self._answer = answer
        return answer

    def _attempts_in(self, reply: Reply) -> int | None:
        """How many servers a leaf says that it tried."""
        count = reply.fields.get(_ATTEMPTS, b"") if self.hop.to_leaves else b""
        return int(count) if len(count) == 1 and count.isdigit() else None

    def _end(self) -> None:
        if self._answer:
            if self.answered_at is not None:
                self.status, self.ending = self._answer.reply.status, self._answer.ending()
            self._answer.reply.close()
        if self._reply:
            self._reply.close()
        self.hop.trip.end(monotonic(), self.ending)
