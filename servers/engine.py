"""What the OpenAI front asks of an engine."""

import asyncio
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import xxhash


@dataclass(frozen=True, slots=True)
class Sampling:
    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0  # 0 is no limit.
    seed: int | None = None


@dataclass(eq=False, slots=True)
class Generation:
    """One request in an engine. The engine reports progress on the event loop's thread."""

    prompt: list[int]
    max_tokens: int
    open_ended: bool = False  # The client set no limit, so `max_tokens` is the rest of the context.
    ignore_eos: bool = False
    sampling: Sampling = field(default_factory=Sampling)
    cache_salt: str = ""
    watched: bool = True  # Someone needs each token as it comes, and not only the whole output.

    output: list[int] = field(default_factory=list)
    cached_tokens: int = 0
    finish_reason: Literal["stop", "length"] | None = None
    error: str | None = None
    progress: asyncio.Event = field(default_factory=asyncio.Event)

    def fail(self, error: str) -> None:
        self.error = error
        self.progress.set()


@dataclass(frozen=True, slots=True)
class Load:
    running: int = 0
    waiting: int = 0
    cache_usage: float = 0.0  # The tokens of running requests, as a share of the cache's size.
    preemptions: int = 0  # Since the engine started.


class Tokenizer(Protocol):
    vocabulary_size: int

    def encode(self, text: str, add_special_tokens: bool) -> list[int]: ...

    def encode_chat(self, messages: list[dict[str, str]], add_generation_prompt: bool) -> list[int]:
        """Raises ValueError for a conversation that the model's template refuses."""

    def decode(self, tokens: Sequence[int], skip_special_tokens: bool) -> str: ...


class Engine(Protocol):
    name: str
    max_model_len: int
    max_num_seqs: int
    cache_tokens: int
    block_tokens: int

    @property
    def tokenizer(self) -> Tokenizer: ...

    def submit(self, generation: Generation) -> None: ...

    def cancel(self, generation: Generation) -> None:
        """Does nothing to a generation that has ended."""

    def load(self) -> Load: ...

    def close(self) -> None: ...


def block_keys(tokens: Sequence[int], salt: str, block_tokens: int) -> list[int]:
    """A cache key for each whole block, which depends on the salt and on every token up to its end."""
    digest = xxhash.xxh3_128(xxhash.xxh3_128_digest(salt.encode()))
    packed = array("q", tokens)
    keys = []
    for end in range(block_tokens, len(packed) + 1, block_tokens):
        digest.update(packed[end - block_tokens : end].tobytes())
        keys.append(digest.intdigest())
    return keys
