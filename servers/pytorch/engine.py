"""Runs the batch on a thread, so that the event loop answers probes and streams during a long pass."""

import asyncio
import logging
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from queue import SimpleQueue

import torch
from transformers.utils.logging import disable_progress_bar

from servers.engine import Generation, Load
from servers.pytorch.batch import BLOCK_TOKENS, Batch, Token
from servers.pytorch.model import PackedModel
from servers.pytorch.tokenizer import ModelTokenizer
from servers.settings import Settings, StartError

# Sequences in the batch, tokens in a step, and bytes of prefix cache.
_DEFAULTS = {"cpu": (8, 256, 512 << 20), "cuda": (32, 2_048, 2 << 30)}

log = logging.getLogger("dlb.server")


class TorchEngine:
    name = "torch"

    def __init__(self, settings: Settings) -> None:
        device = _choose_device(settings)
        model, self.tokenizer = _load(settings, device)
        self.max_model_len = settings.max_model_len or model.max_positions
        if self.max_model_len > model.max_positions:
            raise StartError(f"--max-model-len is over the {model.max_positions} tokens of {settings.model}")
        max_num_seqs, step_tokens, cache_bytes = _DEFAULTS[device]
        self.max_num_seqs = settings.max_num_seqs or max_num_seqs
        given_tokens, self.block_tokens = settings.cache_tokens, BLOCK_TOKENS
        self.cache_tokens = cache_bytes // model.token_bytes if given_tokens is None else given_tokens
        self._batch = Batch(
            model,
            self.max_num_seqs,
            settings.max_num_batched_tokens or step_tokens,
            self.cache_tokens,
        )
        self._unfinished: set[Generation] = set()
        self._orders: SimpleQueue[Callable[[], None] | None] = SimpleQueue()  # Two for a request, at most.
        self._thread: threading.Thread | None = None

    def submit(self, generation: Generation) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._work, args=[asyncio.get_running_loop()])
            self._thread.start()
        self._unfinished.add(generation)
        self._orders.put(partial(self._batch.waiting.append, generation))

    def cancel(self, generation: Generation) -> None:
        if generation in self._unfinished:
            self._unfinished.remove(generation)
            self._orders.put(partial(self._batch.cancel, generation))

    def load(self) -> Load:
        load = self._batch.load  # As of the last step, which knows nothing of newer arrivals.
        return replace(load, waiting=max(0, len(self._unfinished) - load.running))

    def close(self) -> None:
        if self._thread:
            self._orders.put(None)
            self._thread.join()

    @torch.inference_mode()
    def _work(self, loop: asyncio.AbstractEventLoop) -> None:
        torch.set_num_threads(torch.get_num_threads())  # The maths libraries keep the limit for each thread.
        batch = self._batch
        while True:
            try:
                if self._orders.empty() and (batch.running or batch.waiting):
                    report = partial(self._deliver, batch.step())
                elif order := self._orders.get():
                    order()
                    batch.measure()
                    continue
                else:
                    return
            except Exception as error:
                log.exception("A step failed, and with it the requests in the batch")
                report = partial(
                    self._fail, list(batch.running), f"The engine failed: {type(error).__name__}"
                )
                batch.running.clear()
                batch.measure()
            with suppress(RuntimeError):  # The loop has closed, and the order to stop is on its way.
                loop.call_soon_threadsafe(report)

    def _deliver(self, tokens: list[Token]) -> None:
        for token in tokens:
            generation = token.generation
            generation.output.append(token.id)
            generation.cached_tokens = token.cached_tokens
            generation.finish_reason = token.finish_reason
            generation.progress.set()
            if token.finish_reason:
                self._unfinished.discard(generation)

    def _fail(self, generations: list[Generation], error: str) -> None:
        for generation in generations:
            generation.fail(error)


def _choose_device(settings: Settings) -> str:
    if settings.device == "cuda" and not torch.cuda.is_available():
        raise StartError(f"--device cuda: torch {torch.__version__} finds no GPU")
    return "cuda" if settings.device != "cpu" and torch.cuda.is_available() else "cpu"


def _load(settings: Settings, device: str) -> tuple[PackedModel, ModelTokenizer]:
    if settings.threads:
        torch.set_num_threads(settings.threads)
    if not sys.stderr.isatty():
        disable_progress_bar()  # type: ignore[no-untyped-call]
    log.info("The torch engine is loading %s on %s", settings.model, device)
    try:
        model = PackedModel(settings.model, device)
        return model, ModelTokenizer(settings.model, model.vocabulary_size)
    except (OSError, ValueError, torch.OutOfMemoryError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise StartError(f"cannot load {settings.model}: {cause}") from None
