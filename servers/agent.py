"""The DLB agent: tells leaf routers what one inference server is doing, and what it has cached.

This one file needs only the standard library. Put it on vLLM's PYTHONPATH as dlb_agent.py, and start
vLLM with `--middleware dlb_agent.Agent`. DLB's own servers keep the same `Ledger`.

A leaf labels each request with `x-dlb-keys`, which is opaque here, and `x-dlb-tokens`, its estimate of the
uncached prompt. `GET /dlb/probe?boot=ID&cursor=N` returns the load, and the keys answered since the cursor.
So every leaf learns of every other's requests, and of those that bypass the routers. The reply is public:

    boot            This process's random id. A new one means a cold cache.
    rif             Inference requests in flight, queued or running.
    waiting_tokens  The tokens of those that have no first token yet. An unstreamed one counts until it ends.
    draining        The server has had SIGTERM or SIGINT.
    whole           False when vLLM has several API processes, each of which sees part of the traffic.
    max_num_seqs    How many requests it runs at once, or null if that is not known.
    served          The `keys` and `age_s` of successes since `cursor`, oldest first. With a `boot` that is
                    absent or not this one, they start from the oldest that is kept.
    cursor          What to send next time.
"""

import hashlib
import hmac
import json
import logging
import os
import secrets
import signal
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, MutableMapping
from contextlib import contextmanager, suppress
from itertools import islice
from types import FrameType
from typing import Any
from urllib.parse import parse_qs

VERSION = 1
PROBE_PATH = "/dlb/probe"
OPEN_PATHS = ("/health", "/health_generate", "/metrics")

MAX_KEYS_BYTES = 2_048
MAX_SERVED_KEPT = 8_192  # 16 MiB of keys at the very most.
MAX_SERVED_PER_REPLY = 512
MAX_TOKENS = 1 << 24
MAX_EVENT_BYTES = 1 << 24
MAX_GUESSED_TOKENS = 32_768  # A larger body is mostly images or audio, whose bytes are not tokens.

# Not their sub-paths, which count tokens, render a prompt or cancel a response.
INFERENCE_PATHS = frozenset(
    {
        *("/v1/chat/completions", "/v1/chat/completions/batch", "/v1/completions", "/v1/responses"),
        *("/v1/messages", "/v1/embeddings", "/v1/rerank", "/v1/score", "/v2/embed", "/v2/rerank"),
        *("/v1/audio/speech", "/v1/audio/transcriptions", "/v1/audio/translations"),
        *("/classify", "/inference/v1/generate", "/invocations", "/pooling", "/rerank", "/score"),
    }
)

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Message, Receive, Send], Awaitable[None]]

log = logging.getLogger("dlb.agent")


class Ledger:
    """A server's requests in flight, and a ring of the keys that it has answered."""

    def __init__(self, max_num_seqs: int | None = None) -> None:
        self.boot = secrets.token_hex(8)
        self.max_num_seqs = max_num_seqs
        self.rif = 0
        self.waiting_tokens = 0
        self.draining = False
        self.whole = True
        self._started_s = time.monotonic()
        self._served: deque[tuple[str, float]] = deque(maxlen=MAX_SERVED_KEPT)
        self._served_ever = 0

    def open(self, header: Callable[[str], str | None]) -> "Entry":
        """Counts an inference request, given a look-up of its headers. Malformed ones count as absent."""
        keys = header("x-dlb-keys") or ""
        tokens = _natural(header("x-dlb-tokens"))
        if tokens is None:
            tokens = min((_natural(header("content-length")) or 0) // 4, MAX_GUESSED_TOKENS)
        usable = keys.isascii() and len(keys) <= MAX_KEYS_BYTES
        return Entry(self, keys if usable else "", min(tokens, MAX_TOKENS))

    def record(self, keys: str) -> None:
        self._served.append((keys, time.monotonic()))
        self._served_ever += 1

    def probe(self, query_string: str) -> bytes:
        query = {name: values[0] for name, values in parse_qs(query_string).items()}
        cursor = _natural(query.get("cursor")) if query.get("boot") == self.boot else None
        unseen = min(max(0, self._served_ever - (cursor or 0)), len(self._served))
        # From the newest end, so that a caller who is up to date costs nothing.
        served = list(islice(reversed(self._served), max(0, unseen - MAX_SERVED_PER_REPLY), unseen))[::-1]
        now_s = time.monotonic()
        reply = {
            "version": VERSION,
            "boot": self.boot,
            "uptime_s": round(now_s - self._started_s, 3),
            "rif": self.rif,
            "waiting_tokens": self.waiting_tokens,
            "draining": self.draining,
            "whole": self.whole,
            "max_num_seqs": self.max_num_seqs,
            "cursor": self._served_ever - unseen + len(served),
            "served": [{"keys": keys, "age_s": round(now_s - at_s, 3)} for keys, at_s in served],
        }
        return json.dumps(reply, separators=(",", ":")).encode()


class Entry:
    """One request in a ledger. Each method takes effect once, however often it is called."""

    def __init__(self, ledger: Ledger, keys: str, tokens: int) -> None:
        self._ledger = ledger
        self._keys = keys
        self._tokens = tokens
        self._open = self.waiting = True
        ledger.rif += 1
        ledger.waiting_tokens += tokens

    def answer(self, succeeded: bool) -> None:
        """The first token is ready, or the request has failed."""
        if self.waiting:
            self.waiting = False
            self._ledger.waiting_tokens -= self._tokens
            if succeeded and self._keys:
                self._ledger.record(self._keys)

    def close(self) -> None:
        if self._open:
            self._open = False
            self._ledger.rif -= 1
            self.answer(succeeded=False)


class Opening:
    """Follows a reply to its first token. vLLM sends a stream's 200 and its opening while it queues."""

    def __init__(self) -> None:
        self._is_success = self._is_stream = False
        self._pending = bytearray()

    def read(self, message: Message) -> bool | None:
        """Whether the request is being served, or has failed. None while it still waits."""
        if "status" in message:
            headers = {name.lower(): value.lower() for name, value in message.get("headers", ())}
            is_events = headers.get(b"content-type", b"").startswith(b"text/event-stream")
            self._is_success = 200 <= message["status"] < 300
            self._is_stream = self._is_success and is_events and b"content-encoding" not in headers
        if not (body := message.get("body")):
            return None
        if not self._is_stream or len(self._pending) > MAX_EVENT_BYTES:
            return self._is_success
        self._pending += body.replace(b"\r", b"")
        if b"\n" not in body:
            return None
        *events, self._pending = self._pending.split(b"\n\n")
        for event in events:
            data = b"".join(line[5:] for line in event.split(b"\n") if line.startswith(b"data:")).strip()
            if data and (verdict := _verdict(data)) is not None:
                return verdict
        return None


def _verdict(data: bytes) -> bool | None:
    """True for content, reasoning or a tool call, by the same rule as the routers. False for an error."""
    try:
        event = dict(json.loads(data))
    except (ValueError, TypeError):
        return True
    kind, begun = str(event.get("type")), event.get("item") or event.get("content_block")
    has_error = event.get("error") not in (None, False, "") or event.get("object") == "error"
    if has_error or kind in ("error", "response.failed"):
        return False
    if (choices := event.get("choices")) is not None:
        is_token = any(choice.get("text") or _says_something(choice.get("delta")) for choice in choices)
    elif not kind.startswith(("response.", "message_", "content_block_", "ping")):
        is_token = True
    elif isinstance(begun, dict) and not kind.endswith(".done"):
        is_prose = begun.get("type") in ("message", "reasoning", "text", "thinking")
        is_token = not is_prose or bool(begun.get("text") or begun.get("thinking"))
    else:
        is_token = kind != "message_delta" and _says_something(event.get("delta"))
    return is_token or None


def _says_something(delta: object) -> bool:
    if isinstance(delta, dict):
        return any(value for name, value in delta.items() if name not in ("role", "type"))
    return bool(delta)


class ApiKeys:
    """Accepts any of the keys as a bearer token, in constant time. With no keys, it accepts everything."""

    def __init__(self, keys: Iterable[str]) -> None:
        self._digests = [_digest(key) for key in keys]

    def accept(self, authorization: str | None) -> bool:
        if not self._digests:
            return True
        scheme, _, token = (authorization or "").partition(" ")
        offered = _digest(token)
        matches = sum(hmac.compare_digest(offered, digest) for digest in self._digests)
        return scheme.lower() == "bearer" and matches > 0


def server_api_keys() -> list[str]:
    return [key for part in os.environ.get("DLB_SERVER_API_KEY", "").split(",") if (key := part.strip())]


class KeyGuard:
    """ASGI middleware that enforces DLB_SERVER_API_KEY. `Agent` includes it.

    vLLM takes only one key from the environment, and several only from its command line, where anyone on
    the machine can read them. Its own check also leaves /invocations open, which runs inference.
    """

    def __init__(self, app: App) -> None:
        self._app = app
        self._keys = server_api_keys()

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        guarded = self._keys and scope["type"] != "lifespan" and scope.get("method") != "OPTIONS"
        if guarded and _path(scope) not in OPEN_PATHS:
            vllm_keys = _vllm_keys(scope)
            if not ApiKeys(self._keys + vllm_keys).accept(_header(scope, "authorization")):
                return await _refuse(scope, send)
            if vllm_keys:  # vLLM checks next, and knows only its own.
                others = [pair for pair in scope["headers"] if pair[0] != b"authorization"]
                scope["headers"] = [*others, (b"authorization", f"Bearer {vllm_keys[0]}".encode())]
        return await self._app(scope, receive, send)


class Agent:
    """ASGI middleware that keeps a ledger and answers probes. Its faults never reach a request."""

    def __init__(self, app: App) -> None:
        self.ledger = Ledger()
        self._app = KeyGuard(app)
        self._probe_keys: ApiKeys | None = None
        self._has_faulted = False

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":  # By now vLLM has set up its logs and its signal handlers.
            with self._contained():
                logging.getLogger("uvicorn.access").addFilter(_is_not_probe)
                self._watch_for_shutdown()
        path = _path(scope) if scope["type"] == "http" else None
        if path == PROBE_PATH:
            return await self._probe(scope, send)
        entry = None
        if path in INFERENCE_PATHS and scope["method"] == "POST":
            with self._contained():
                entry = self.ledger.open(lambda name: _header(scope, name))
        if entry is None:
            return await self._app(scope, receive, send)
        try:
            return await self._app(scope, receive, self._watching(entry, send))
        finally:
            with self._contained():
                entry.close()

    def _watching(self, entry: Entry, send: Send) -> Send:
        opening = Opening()

        def watch(message: Message) -> Awaitable[None]:
            if entry.waiting:
                with self._contained():
                    if (succeeded := opening.read(message)) is not None:
                        entry.answer(succeeded)
            return send(message)

        return watch

    async def _probe(self, scope: Message, send: Send) -> None:
        if self._probe_keys is None:
            self._probe_keys = ApiKeys(server_api_keys() + _vllm_keys(scope))
            self.ledger.whole = (_vllm_argument(scope, "api_server_count") or 1) == 1
            self.ledger.max_num_seqs = _vllm_max_num_seqs(scope)
        if self._probe_keys.accept(_header(scope, "authorization")):
            await _reply(send, 200, self.ledger.probe(scope["query_string"].decode("latin-1")))
        else:
            await _refuse(scope, send)

    def _watch_for_shutdown(self) -> None:
        """vLLM shows no sign that it is draining, so listen in on the signals that make it drain."""
        handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}

        def notice(number: int, frame: FrameType | None) -> None:
            self.ledger.draining = True
            if callable(handler := handlers[signal.Signals(number)]):
                handler(number, frame)

        for number, handler in handlers.items():
            if callable(handler) and threading.current_thread() is threading.main_thread():
                signal.signal(number, notice)
                signal.siginterrupt(number, False)  # As the event loop had it.

    @contextmanager
    def _contained(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            if not self._has_faulted:
                log.exception("The DLB agent's counts may be wrong. Requests are not affected.")
            self._has_faulted = True


def _natural(text: str | None) -> int | None:
    return int(text) if text and len(text) < 20 and text.isascii() and text.isdigit() else None


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode(errors="backslashreplace")).digest()


def _path(scope: Message) -> str:
    return str(scope["path"]).removeprefix(scope.get("root_path", "").rstrip("/"))


def _header(scope: Message, name: str) -> str | None:
    wanted = name.encode()
    return next((value.decode("latin-1") for key, value in scope["headers"] if key == wanted), None)


def _vllm_argument(scope: Message, name: str) -> Any:
    state = getattr(scope.get("app"), "state", None)
    return getattr(getattr(state, "args", None), name, None)


def _vllm_max_num_seqs(scope: Message) -> int | None:
    """From its settings, since the flag's default depends on the GPU. It holds for each engine."""
    with suppress(AttributeError, KeyError, TypeError):
        config = scope["app"].state.vllm_config
        if config.parallel_config.data_parallel_size == 1:
            return int(config.scheduler_config.max_num_seqs)
    return None


def _vllm_keys(scope: Message) -> list[str]:
    return [key for key in _vllm_argument(scope, "api_key") or [os.environ.get("VLLM_API_KEY")] if key]


def _is_not_probe(record: logging.LogRecord) -> bool:
    """Ten probes a second from each leaf would drown the access log."""
    return PROBE_PATH not in str(record.args)


async def _refuse(scope: Message, send: Send) -> None:
    if scope["type"] == "websocket":
        await send({"type": "websocket.close"})
    else:
        await _reply(send, 401, b'{"error":"Unauthorized"}')


async def _reply(send: Send, status: int, body: bytes) -> None:
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})
