"""One upstream reply: held until it is known to be worth passing on, and then streamed to the client."""

from router.core.trip import Ending, Outcome, Trip
from router.net.relay import headers
from router.net.relay.downstream import Downstream
from router.net.relay.upstream import HELD_BYTES, Reply
from router.protocol.refusal import error_event
from router.protocol.watch import Watcher


def is_failure(status: int) -> bool:
    """Whether a status is the server's fault, so that another server might do better."""
    return status >= 500 or status == 429


class Answer:
    def __init__(self, reply: Reply, *, id_wanted: bool) -> None:
        self.reply = reply
        self.watcher = Watcher(id_wanted=id_wanted)
        self.is_stream = False
        self.begun = False  # There is something to give the client.
        self._first = b""
        self._paced = False
        self._cut = False

    @property
    def status(self) -> int:
        """The reply's status, or that of a failure inside it."""
        return (
            self.reply.status if self.reply.status >= 400 else self.watcher.error_status or self.reply.status
        )

    async def begin(self) -> None:
        """Waits for the first chunk, since vLLM sends its headers while the request still queues.

        A short reply of a known length is waited for whole, so that it can be retried if it breaks.
        """
        reply = self.reply
        while not reply.status and not reply.ended:
            await reply.progress()
        plain = b"content-encoding" not in reply.fields
        self.is_stream = plain and reply.fields.get(b"content-type", b"").startswith(b"text/event-stream")
        length = reply.length
        whole = not self.is_stream and length is not None and length <= HELD_BYTES
        while True:
            if reply.chunks and (reply.complete or not whole):
                self._first = self.watcher.feed(reply.take()) if self.is_stream else reply.take()
            if self._first or reply.ended:
                break
            reply.resume()
            await reply.progress()
        if reply.complete and self.is_stream:
            self._first += self._last_bytes()
        elif reply.complete and plain:
            self.watcher.read(self._first)
        self.begun = bool(self._first) or (reply.complete and not self._cut)

    async def deliver(self, client: Downstream, own: bytes, trip: Trip, path: str) -> None:
        """`own` is the lines of our own headers."""
        reply, first, self._first = self.reply, self._first, b""
        lines = headers.to_client(reply.headers, reply.fields.get(b"connection")) + own
        if self.is_stream:
            lines += b"x-accel-buffering: no\r\n"
        if reply.complete and not self._cut and not reply.chunks:
            client.begin(reply.status, lines, len(first), first)
            return
        client.begin(reply.status, lines, None if self.is_stream else reply.length, first)
        try:
            await self._pump(client, trip)
        except BaseException:
            client.cut()
            raise
        if self.is_stream:
            last = self._last_bytes() if reply.complete else b""
            if (self._cut or not reply.complete) and not self.watcher.finished:
                self._cut, last = True, error_event(path)
            client.finish(last)
        elif reply.complete:
            client.finish(b"")
        else:
            self._cut = True
            client.cut()

    def ending(self) -> Ending:
        """How it went. A client may hang up as soon as it has the last event, and that is a success."""
        watcher = self.watcher
        if self._cut or is_failure(self.status):
            outcome = Outcome.FAILED
        elif self.status >= 400:
            outcome = Outcome.REJECTED
        else:
            outcome = Outcome.OK if self.reply.complete or watcher.finished else Outcome.ABANDONED
        return Ending(
            outcome,
            watcher.prompt_tokens,
            watcher.cached_tokens,
            self.is_stream,
            self._paced,
            watcher.output_tokens,
        )

    async def _pump(self, client: Downstream, trip: Trip) -> None:
        """Chunks go from socket to socket without waking this task, which only serves backpressure."""
        reply = self.reply

        def sink(data: bytes) -> None:
            trip.heard()
            client.relay(self.watcher.feed(data) if self.is_stream else data)
            if client.is_full:
                self._paced = True
                reply.pause()

        sink(reply.take())
        reply.sink = sink
        try:
            while not reply.ended:
                if reply.paused:
                    await client.wait_for_room()
                    reply.resume()
                else:
                    await reply.progress()
        finally:
            reply.sink = None

    def _last_bytes(self) -> bytes:
        """The connection has ended well. With no framing, only a last event shows the stream whole."""
        last = self.watcher.flush()
        self._cut = not self.reply.framed and not self.watcher.finished and not self.watcher.error_status
        return b"" if self._cut else last
