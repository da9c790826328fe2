"""The HTTP routes."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import closing, suppress
from functools import partial

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST

from servers.agent import OPEN_PATHS, PROBE_PATH, ApiKeys, Entry, Ledger, server_api_keys
from servers.emulated import EmulatedEngine
from servers.engine import Engine, Generation
from servers.front import requests
from servers.front.errors import ApiError
from servers.front.fault import FAULT_PATH, FaultSwitch
from servers.front.metrics import Metrics
from servers.front.replies import DONE, Reply, event
from servers.front.requests import ChatRequest, CompletionRequest, DetokenizeRequest, TokenizeRequest
from servers.front.transcript import Transcript
from servers.settings import Settings

MAX_BODY_BYTES = 128 << 20
MAX_NUM_QUEUED_REQS = 1_024

_BUSY = "The engine is currently busy and cannot accept new requests. Please try again later."


class Front:
    def __init__(self, engine: Engine, settings: Settings) -> None:
        self.ledger = Ledger(engine.max_num_seqs)
        self.generations: set[Generation] = set()
        self._engine = engine
        self._settings = settings
        self._keys = ApiKeys(server_api_keys())
        self._metrics = Metrics(engine, settings.names[0])
        self._fault = FaultSwitch()
        self._created = int(time.time())

    def application(self) -> web.Application:
        app = web.Application(middlewares=[self._guard], client_max_size=MAX_BODY_BYTES)
        app.router.add_post("/v1/chat/completions", partial(self._infer, ChatRequest))
        app.router.add_post("/v1/completions", partial(self._infer, CompletionRequest))
        app.router.add_post("/v1/chat/completions/render", self._render)
        app.router.add_post("/tokenize", self._tokenize)
        app.router.add_post("/detokenize", self._detokenize)
        app.router.add_get("/v1/models", self._models)
        app.router.add_get("/health", self._health)
        app.router.add_get("/health_generate", self._health_generate)
        app.router.add_get("/metrics", self._metrics_page)
        if self._settings.agent:
            app.router.add_get(PROBE_PATH, self._probe)
        if isinstance(self._engine, EmulatedEngine):
            app.router.add_put(FAULT_PATH, partial(self._fault.set, self._engine))
        return app

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        is_refused = self._fault.fault.refuses_key and request.path != FAULT_PATH
        if request.path not in OPEN_PATHS and (
            is_refused or not self._keys.accept(request.headers.get("authorization"))
        ):
            return _json({"error": "Unauthorized"}, 401)
        try:
            return await handler(request)
        except ApiError as error:
            return _json(error.body(), error.status)
        except web.HTTPError as error:
            return _json(ApiError(error.status, error.reason).body(), error.status)

    async def _infer(
        self, kind: type[ChatRequest] | type[CompletionRequest], http: web.Request
    ) -> web.StreamResponse:
        with closing(self.ledger.open(http.headers.get)) as entry:
            request = requests.parse(
                await http.read(), kind, (*self._settings.names, *self._fault.fault.adapters)
            )
            assert isinstance(request, ChatRequest | CompletionRequest)
            self._check_room()
            await self._fault.check()
            generation = requests.plan(request, self._engine)
            transcript = Transcript(generation, request, self._engine.tokenizer)
            reply = Reply(request, transcript, self._settings.names[0], self._engine.name)
            self._engine.submit(generation)
            self.generations.add(generation)
            try:
                if request.stream:
                    return await self._stream(http, transcript, reply, entry)
                text = "".join(["".join(iter(transcript.read, None)) async for _ in self._follow(transcript)])
                entry.answer(succeeded=True)
                return _json(reply.whole(text))
            finally:
                self.generations.remove(generation)
                self._engine.cancel(generation)

    def _check_room(self) -> None:
        if self.ledger.draining:
            raise ApiError(503, "The server is shutting down.")
        if len(self.generations) >= (self._settings.max_num_queued_reqs or MAX_NUM_QUEUED_REQS):
            raise ApiError(503, _BUSY)

    async def _stream(
        self, http: web.Request, transcript: Transcript, reply: Reply, entry: Entry
    ) -> web.StreamResponse:
        response = web.StreamResponse(headers={"content-type": "text/event-stream; charset=utf-8"})
        with suppress(ConnectionError):
            await response.prepare(http)  # As in vLLM, the headers leave while the request still queues.
            try:
                async for _ in self._follow(transcript):
                    opening = reply.opening() if entry.waiting else b""
                    entry.answer(succeeded=True)
                    await response.write(opening + b"".join(map(reply.delta, iter(transcript.read, None))))
                await response.write(reply.closing())
            except ApiError as error:
                await response.write(event(error.body()) + DONE)
        return response

    async def _follow(self, transcript: Transcript) -> AsyncIterator[None]:
        """Yields whenever there are tokens to read, until the caller has read the last."""
        generation, started_s = transcript.generation, time.monotonic()
        while not transcript.finish_reason:
            await generation.progress.wait()
            generation.progress.clear()
            if generation.error:
                raise ApiError(500, generation.error)
            if not (tokens := transcript.tokens):
                self._metrics.first_token(generation, time.monotonic() - started_s)
            yield
            self._metrics.generation_tokens.inc(transcript.tokens - tokens)
        self._metrics.finished(transcript.finish_reason, time.monotonic() - started_s)

    async def _render(self, http: web.Request) -> web.Response:
        """Only the prompt's tokens, which is the part that vllm-router's default policy asks for."""
        request = requests.parse(await http.read(), ChatRequest, self._settings.names)
        tokens = requests.encode_chat(request.messages, request.add_generation_prompt, self._engine)
        # It refuses ids beyond 32 bits, which the emulated engine's long words have.
        return _json({"token_ids": [token % (2**31 - 1) for token in tokens]})

    async def _tokenize(self, http: web.Request) -> web.Response:
        request = requests.parse(await http.read(), TokenizeRequest, self._settings.names)
        if request.messages:
            tokens = requests.encode_chat(request.messages, request.add_generation_prompt, self._engine)
        elif request.prompt is not None:
            tokens = requests.encode_text(request.prompt, request.add_special_tokens, self._engine)
        else:
            raise ApiError(400, "Give a `prompt` or `messages`.")
        return _json({"count": len(tokens), "max_model_len": self._engine.max_model_len, "tokens": tokens})

    async def _detokenize(self, http: web.Request) -> web.Response:
        request = requests.parse(await http.read(), DetokenizeRequest, self._settings.names)
        tokens = requests.checked_tokens(request.tokens, self._engine)
        return _json({"prompt": self._engine.tokenizer.decode(tokens, skip_special_tokens=False)})

    async def _models(self, _: web.Request) -> web.Response:
        card = {
            "object": "model",
            "created": self._created,
            "owned_by": self._engine.name,
            "root": self._settings.model,
            "parent": None,
            "max_model_len": self._engine.max_model_len,
        }
        names, adapters = self._settings.names, self._fault.fault.adapters
        cards = [{"id": name, **card} for name in names]
        cards += [{"id": name, **card, "root": name, "parent": names[0]} for name in adapters]
        return _json({"object": "list", "data": cards})

    async def _health(self, _: web.Request) -> web.Response:
        await asyncio.sleep(self._fault.fault.health_delay_s)
        return web.Response()

    async def _health_generate(self, _: web.Request) -> web.Response:
        return _json({"status": "not_ready"}, 503) if self._fault.fault.hung else web.Response()

    async def _metrics_page(self, _: web.Request) -> web.Response:
        return web.Response(body=self._metrics.page(), headers={"content-type": CONTENT_TYPE_LATEST})

    async def _probe(self, http: web.Request) -> web.Response:
        return _json(self.ledger.probe(http.rel_url.raw_query_string))


def _json(body: object, status: int = 200) -> web.Response:
    encoded = body if isinstance(body, bytes) else msgspec.json.encode(body)
    return web.Response(body=encoded, status=status, content_type="application/json")
