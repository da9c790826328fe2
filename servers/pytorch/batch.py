"""Continuous batching with chunked prefill and a prefix cache: as in `scheduler`, with no limit on memory."""

from collections import deque
from dataclasses import dataclass
from typing import Literal

import torch

from servers.engine import Generation, Load, block_keys
from servers.prefix_cache import PrefixCache
from servers.pytorch.model import Chunk, History, PackedModel, sample

BLOCK_TOKENS = 16


@dataclass(frozen=True, slots=True)
class Token:
    generation: Generation
    id: int
    cached_tokens: int
    finish_reason: Literal["stop", "length"] | None


@dataclass(slots=True)
class _Sequence:
    tokens: list[int]  # The prompt, and then the output so far.
    history: History
    cached_tokens: int
    generator: torch.Generator


class Batch:
    """Reads a generation's request and never writes to it, so it can run on a thread of its own."""

    def __init__(self, model: PackedModel, max_num_seqs: int, step_tokens: int, cache_tokens: int) -> None:
        self.waiting: deque[Generation] = deque()
        self.running: dict[Generation, _Sequence] = {}
        self.load = Load()
        self._model = model
        self._max_num_seqs = max_num_seqs
        self._step_tokens = step_tokens
        self._cache_tokens = cache_tokens
        self._cache = PrefixCache[torch.Tensor](cache_tokens, BLOCK_TOKENS)

    def cancel(self, generation: Generation) -> None:
        if sequence := self.running.pop(generation, None):
            self._store(generation, sequence)
        elif generation in self.waiting:
            self.waiting.remove(generation)

    def step(self) -> list[Token]:
        chunks = self._schedule()
        self.measure()
        if not chunks:
            return []
        tokens = []
        for generation, logits in zip(chunks, self._model.advance(list(chunks.values())), strict=True):
            sequence = self.running[generation]
            if sequence.history.length == len(sequence.tokens):
                tokens.append(self._emit(generation, sequence, logits))
        self.measure()
        return tokens

    def measure(self) -> None:
        tokens = sum(sequence.history.length for sequence in self.running.values())
        self.load = Load(len(self.running), len(self.waiting), min(1.0, tokens / max(1, self._cache_tokens)))

    def _schedule(self) -> dict[Generation, Chunk]:
        """In order of admission, so the only prompt that is partly done comes after all that are decoding."""
        chunks = {}
        budget = self._step_tokens
        running = deque(self.running)
        while generation := running.popleft() if running else budget > 0 and self._admit():
            sequence = self.running[generation]
            done = sequence.history.length
            chunks[generation] = Chunk(sequence.history, sequence.tokens[done : done + max(1, budget)])
            budget -= len(chunks[generation].tokens)
        return chunks

    def _admit(self) -> Generation | None:
        if not self.waiting or len(self.running) >= self._max_num_seqs:
            return None
        generation = self.waiting[0]
        history = self._model.new_history()
        generator = torch.Generator()
        seed = generation.sampling.seed
        generator.manual_seed(generator.seed() if seed is None else seed)
        # Running before anything is allocated, so that a lack of memory fails it and is not retried for ever.
        sequence = _Sequence(list(generation.prompt), history, 0, generator)
        self.running[self.waiting.popleft()] = sequence
        history.reserve(len(generation.prompt))
        keys = block_keys(generation.prompt, generation.cache_salt, BLOCK_TOKENS)
        for key in self._cache.match(keys, len(generation.prompt)):
            history.extend(self._cache.blocks[key])
        sequence.cached_tokens = history.length
        return generation

    def _emit(self, generation: Generation, sequence: _Sequence, logits: torch.Tensor) -> Token:
        token = sample(logits, generation.sampling, sequence.generator)
        sequence.tokens.append(token)
        generated = len(sequence.tokens) - len(generation.prompt)
        reason: Literal["stop", "length"] | None = None
        if token in self._model.end_tokens and not generation.ignore_eos:
            reason = "stop"
        elif generated == generation.max_tokens:
            reason = "length"
        if reason or generated == 1:
            self._store(generation, sequence)
        if reason:
            del self.running[generation]
        return Token(generation, token, sequence.cached_tokens, reason)

    def _store(self, generation: Generation, sequence: _Sequence) -> None:
        computed = sequence.tokens[: min(sequence.history.length, self._cache_tokens)]
        keys = block_keys(computed, generation.cache_salt, BLOCK_TOKENS)
        known = self._cache.blocks
        blocks = [
            known[key] if key in known else sequence.history.copy(index * BLOCK_TOKENS, BLOCK_TOKENS)
            for index, key in enumerate(keys)
        ]
        self._cache.store(keys, blocks)
