"""Servers that cost next to nothing, so that only the routers are measured.

    python -m benchmarks.routers.canned MODELS HAS_AGENT PORT...

A plain request is answered at once. A stream gets a chunk of vLLM's shape on every tick until the client
leaves, or only its first if the request says `"user":"idle"`. With `"user":"brief"` it waits a few ticks for
its first token, and ends a second later.
"""

import asyncio
import itertools
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import httptools
import uvloop
import xxhash

from benchmarks.routers.contenders import wait_for_answer, workspace
from tests.support.waiting import free_port

TICK_S = 0.025
_PREFILL_TICKS, BRIEF_CHUNKS = 4, 40

_HEAD = {"id": "chatcmpl-8cdeebe83cc9a0b0", "created": 1798166873, "model": "m"}
_CHOICE = {"index": 0, "logprobs": None, "finish_reason": None, "token_ids": None}
_EVENT = (
    b"data: %b\n\n"
    % json.dumps(
        _HEAD | {"object": "chat.completion.chunk", "choices": [_CHOICE | {"delta": {"content": " word"}}]}
    ).encode()
)
_CHUNK = b"%x\r\n%b\r\n" % (len(_EVENT), _EVENT)
_STREAM = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"
_BRIEF = [b""] * _PREFILL_TICKS + [_CHUNK] * BRIEF_CHUNKS + [b"e\r\ndata: [DONE]\n\n\r\n0\r\n\r\n"]


def _reply(body: bytes, status: bytes = b"200 OK") -> bytes:
    return b"HTTP/1.1 %b\r\ncontent-type: application/json\r\ncontent-length: %d\r\n\r\n%b" % (
        status,
        len(body),
        body,
    )


_MESSAGE = {"message": {"role": "assistant", "content": "word " * 50}, "finish_reason": "stop"}
_USAGE = {"prompt_tokens": 250, "completion_tokens": 50, "total_tokens": 300}
_COMPLETION = _reply(
    json.dumps(
        _HEAD | {"object": "chat.completion", "choices": [_CHOICE | _MESSAGE], "usage": _USAGE}
    ).encode()
)
_MISSING = _reply(b"{}", b"404 Not Found")
_PROBE = _reply(b'{"boot":"a","uptime_s":1e6,"rif":0,"waiting_tokens":0,"draining":false,"cursor":0}')

_Streams = dict[asyncio.Transport, Iterator[bytes]]  # What each has yet to be sent, tick by tick.


class _Connection(asyncio.Protocol):
    def __init__(self, pages: dict[bytes, bytes], streams: _Streams) -> None:
        self._pages, self._streams = pages, streams
        self._parser = httptools.HttpRequestParser(self)
        self._url = self._start = b""
        self._length = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._streams.pop(self._transport, None)

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_url(self, url: bytes) -> None:
        self._url, self._start, self._length = url, b"", 0

    def on_body(self, data: bytes) -> None:
        self._start += data[: 2048 - len(self._start)]
        self._length += len(data)

    def on_message_complete(self) -> None:
        if self._url.endswith(b"/render"):  # vllm-router's default policy has the server tokenize for it.
            ids = b"%d" % (xxhash.xxh32_intdigest(self._start) % 50_000) + b",1234" * (self._length // 4)
            self._transport.write(_reply(b'{"token_ids":[%b]}' % ids))
        elif self._url != b"/v1/chat/completions":
            self._transport.write(self._pages.get(self._url.partition(b"?")[0], _MISSING))
        elif b'"user":"brief"' in self._start:
            self._transport.write(_STREAM)
            self._streams[self._transport] = iter(_BRIEF)
        elif b'"stream":true' in self._start:
            self._transport.write(_STREAM + _CHUNK)
            if b'"user":"idle"' not in self._start:
                self._streams[self._transport] = itertools.repeat(_CHUNK)
        else:
            self._transport.write(_COMPLETION)


async def _serve(models: int, has_agent: int, *ports: int) -> None:
    cards = [{"id": "m" + str(index or ""), "object": "model", "owned_by": "vllm"} for index in range(models)]
    listing = _reply(json.dumps({"object": "list", "data": cards}).encode())
    pages = {
        b"/health": _reply(b""),
        b"/v1/models": listing,
        b"/dlb/probe": _PROBE if has_agent else _MISSING,
    }
    streams: _Streams = {}
    for port in reversed(ports):
        await asyncio.get_running_loop().create_server(
            lambda: _Connection(pages, streams), "127.0.0.1", port, backlog=4096
        )
    while True:
        await asyncio.sleep(TICK_S)
        for transport, chunks in streams.items():
            if not transport.is_closing() and (chunk := next(chunks, b"")):
                transport.write(chunk)


@contextmanager
def canned_servers(count: int, models: int = 1, *, has_agent: bool = False) -> Iterator[list[str]]:
    ports = [free_port() for _ in range(count)]
    with workspace() as (processes, _):
        processes.start(
            "canned", [sys.executable, "-m", __name__, *map(str, (models, int(has_agent), *ports))]
        )
        wait_for_answer(f"http://127.0.0.1:{ports[0]}", "m", processes)
        yield [f"http://127.0.0.1:{port}" for port in ports]


if __name__ == "__main__":
    uvloop.run(_serve(*map(int, sys.argv[1:])))
