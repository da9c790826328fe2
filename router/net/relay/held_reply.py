"""One upstream reply: held until it is known to be worth passing on, and then streamed to the client."""

from collections.abc import Callable

from router.core.record import Ending, Outcome
from router.core.request import Request
from router.net.relay.downstream import Downstream
from router.net.upstream import HELD_BYTES, Reply
from router.protocol.refusal import Refusal
from router.protocol.reply import CODINGS, MAX_READ_BYTES, Document, Stream
from router.protocol.unfit import Unfit, why_unfit

_CUT_SHORT = Refusal(500, "stream_broken", "The server's reply was cut short.")


class HeldReply:
    """It is made once the reply's head has come."""

    on_bytes: Callable[[], None]  # For `pump` to call as more is read, before the client has it.

    def __init__(self, reply: Reply, request: Request, *, needs_id: bool) -> None:
        """A request that is not timed, such as one in the background, may never have a first token."""
        self.reply, self._request = reply, request
        coding = reply.fields.get(b"content-encoding", b"identity").lower()
        compressed = coding in CODINGS
        is_events = reply.fields.get(b"content-type", b"").lower().startswith(b"text/event-stream")
        self.is_stream = is_events and reply.status == 200 and (compressed or coding == b"identity")
        self.parser: Stream | Document
        if self.is_stream:
            self.parser = Stream(compressed=compressed, hold=request.timed)
        else:
            self.parser = Document(compressed=compressed, limit=MAX_READ_BYTES if needs_id else HELD_BYTES)
        self.first = b""  # What the client is to get with the head.
        self._paced = self._cut = self._ended = False

    @property
    def status(self) -> int:
        """The reply's status, or that of a failure inside it."""
        status = self.reply.status
        return status if status >= 400 else self.parser.error_status or status

    @property
    def length(self) -> int | None:
        """Of all that the client is to get, if that is known yet."""
        if self._ended and not self._cut:
            return len(self.first)
        return None if self.is_stream else self.reply.length

    @property
    def has_failed(self) -> bool:
        """Whether the fault is the server's, so that another server might do better."""
        return (status := self.status) >= 500 or status == 429

    @property
    def unfit(self) -> Unfit | None:
        """Why another server might do better, if it was refused and it is not the request's fault."""
        if (status := self.status) < 400:
            return None
        if status == 404 and self._request.follows and self._request.alias:
            return Unfit.RESPONSE  # If no router knows which side holds it, they are asked in turn.
        return why_unfit(
            status, self.parser.error_message or self.first[:HELD_BYTES].decode(errors="replace")
        )

    @property
    def progress(self) -> int:
        """It grows as the server works. A stream's comments are no work."""
        return self.parser.tokens if self.is_stream else self.reply.received

    @property
    def is_usable(self) -> bool:
        """Whether there is something to give the client."""
        return not self.parser.holding and (bool(self.first) or (self.reply.complete and not self._cut))

    async def hold(self) -> bytes:
        """Waits for the first token, since vLLM answers while the request still queues.

        It returns early with any keep-alive comments, and should then be called again. A short reply of a
        known length is waited for whole, so that it can be retried if it breaks.
        """
        reply = self.reply
        whole = not self.is_stream and (length := reply.length) is not None and length <= HELD_BYTES
        while True:
            data = self._passed(reply.take()) if reply.complete or not whole else b""
            if not self.parser.holding and (data or reply.ended):
                self.first = data
                return b""
            if reply.ended or self.parser.damaged:
                return b""
            reply.resume()
            if data:
                return data
            await reply.progress()

    def as_refusal(self) -> Refusal:
        """For a client that can take only a stream."""
        self._cut = self.status < 400
        message = self.parser.error_message or "The server did not answer with a stream."
        return Refusal(502 if self._cut else self.status, "server_refused", message)

    def ending(self) -> Ending:
        """How it went. A client may hang up as soon as it has the last event, and that is a success."""
        parser = self.parser
        if self._cut or self.status >= 400:
            outcome = Outcome.FAILED if self._cut or self.has_failed else Outcome.REJECTED
        else:
            outcome = Outcome.OK if self.reply.complete or parser.finished else Outcome.ABANDONED
        return Ending(outcome, *parser.usage, self.is_stream, self._paced, parser.tokens, self.reply.status)

    async def pump(self, client: Downstream) -> None:
        """The rest goes from socket to socket without waking this task, which only serves backpressure."""
        reply, parser, self.first = self.reply, self.parser, b""
        if self._ended and not self._cut:
            client.finish(b"")
            return

        def sink(data: bytes) -> None:
            data = self._passed(data) if reply.complete else parser.feed(data)
            self.on_bytes()
            client.relay(data)
            if client.is_full:
                self._paced = True
                reply.pause()
            elif parser.damaged and self.is_stream:
                reply.close()

        sink(reply.take())
        reply.sink = sink
        try:
            while not reply.ended:
                if reply.paused:
                    await client.wait_for_room()
                    reply.resume()
                else:
                    await reply.progress()
        except BaseException:
            client.cut()
            raise
        finally:
            reply.sink = None
        last = self._passed(b"")
        self.on_bytes()
        self._cut = (self._cut or not reply.complete) and not parser.finished
        if self._cut and not self.is_stream:
            client.cut()
        else:
            client.finish(_CUT_SHORT.event(client.path) if self._cut else last)

    def _passed(self, data: bytes) -> bytes:
        """What to pass on, now that these bytes have come."""
        reply, parser = self.reply, self.parser
        data = parser.feed(data)
        if not reply.complete or self._ended:
            return data
        self._ended, last = True, parser.end()
        # With no framing, only a last event shows a stream whole.
        doubtful = self.is_stream and (parser.damaged or not reply.framed)
        self._cut = doubtful and not parser.finished and not parser.error_status
        return data if self._cut else data + last + parser.let_go()
