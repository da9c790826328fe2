"""A server's KV memory, as a count of blocks: what running requests hold, and what stays cached after them.

Blocks are known by runs. A run is some consecutive blocks under one key, which stands for their tokens and
all that come before. A live server has a run for each block. A simulator knows where its prompts part ways,
and has one for a whole document, so that a request costs it no more for being long.
"""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Protocol

from servers.prefix_cache import PrefixCache
from servers.timing import Timing

Run = tuple[int, int]  # A key, which is not negative, and a number of blocks.


@dataclass(slots=True)
class BlockTable:
    """One request's part of the memory."""

    runs: Sequence[Run]  # Of its prompt, and then of its output. With none, it shares nothing.
    shared: dict[int, int] = field(default_factory=dict)  # How much of each run it holds in the cache.


class KvMemory(Protocol):
    @property
    def free_blocks(self) -> float:
        """Those that no running request holds, whether or not something is cached in them."""

    def allocate(self, table: BlockTable, tokens: int) -> int | None:
        """Makes room for a prompt, and returns its cached tokens. None if it does not fit."""

    def grow(self, blocks: int) -> None:
        """Takes free blocks for decoding. Each is given back by the request whose tokens are in it."""

    def scheduled(self, table: BlockTable, tokens: int) -> None:
        """The step that is about to run completes the prompt."""

    def prefilled(self, table: BlockTable, tokens: int) -> None:
        """That step has ended."""

    def free(self, table: BlockTable, held_tokens: int, computed_tokens: int) -> None: ...


def kv_memory(timing: Timing) -> KvMemory:
    return (PagedMemory if timing.paged else UnboundedMemory)(timing.cache_tokens, timing.block_tokens)


class PagedMemory:
    """vLLM's: requests and the prefix cache share one pool. A freed block stays cached until it is needed."""

    def __init__(self, tokens: int, block_tokens: int) -> None:
        self.free_blocks = tokens // block_tokens
        self._block_tokens = block_tokens
        self._held: dict[int, int] = {}  # The length of each run that running requests share,
        self._holders: dict[int, int] = {}  # and how many of them do.
        self._evictable: OrderedDict[int, int] = OrderedDict()  # The other cached runs, next to go first.
        self._evictable_blocks = 0
        self._unique_keys = count(-1, -1)

    def allocate(self, table: BlockTable, tokens: int) -> int | None:
        self._evict()
        # What nobody else will ask for still takes its turn in the cache, and serves after a preemption.
        table.runs = table.runs or [(next(self._unique_keys), 2**62)]
        hit = already_held = 0
        for key, length in _leading(table.runs, (tokens - 1) // self._block_tokens):
            held = min(self._held.get(key, 0), length)
            cached = held or min(self._evictable.get(key, 0), length)
            hit, already_held = hit + cached, already_held + held
            if cached < length:
                break
        blocks = self._blocks(tokens)
        if blocks - already_held > self.free_blocks:
            return None
        self.free_blocks -= blocks
        self._share(table, hit)
        return hit * self._block_tokens

    def grow(self, blocks: int) -> None:
        self.free_blocks -= blocks

    def scheduled(self, table: BlockTable, tokens: int) -> None:
        """Even a request that is admitted to the same step can use these blocks."""
        self._evict()
        self._share(table, tokens // self._block_tokens)

    def prefilled(self, table: BlockTable, tokens: int) -> None:
        pass

    def free(self, table: BlockTable, held_tokens: int, computed_tokens: int) -> None:
        self._evict()
        self._share(table, computed_tokens // self._block_tokens)
        self.free_blocks += self._blocks(held_tokens) - sum(table.shared.values())
        # Last run first, so that a sequence is evicted from its tail and what stays is still a prefix.
        for key in reversed(table.shared):
            self._holders[key] -= 1
            if not self._holders[key]:
                del self._holders[key]
                length = self._evictable[key] = self._held.pop(key)
                self._evictable_blocks += length
                self.free_blocks += length
        table.shared.clear()

    def _share(self, table: BlockTable, blocks: int) -> None:
        """Moves a request's first blocks into the cache. Where that has them already, its own go free."""
        for key, length in _leading(table.runs, blocks):
            own = length - table.shared.get(key, 0)
            if not own:
                continue
            if key not in table.shared:
                self._holders[key] = self._holders.get(key, 0) + 1
                self._evictable_blocks -= self._evictable.pop(key, 0)
            held = self._held.get(key, 0)
            self._held[key], table.shared[key] = max(held, length), length
            self.free_blocks += own - max(length - held, 0)

    def _evict(self) -> None:
        """Drops what has been written over. That is put off until the cache is next read or added to."""
        while (excess := self._evictable_blocks - self.free_blocks) > 0:
            key, length = next(iter(self._evictable.items()))
            if length > excess:
                self._evictable[key] = length - excess
            else:
                del self._evictable[key]
            self._evictable_blocks -= min(length, excess)

    def _blocks(self, tokens: int) -> int:
        return -(-tokens // self._block_tokens)


class UnboundedMemory:
    """Running requests always fit, and leave a copy of their blocks in a cache of the given size."""

    free_blocks = float("inf")

    def __init__(self, tokens: int, block_tokens: int) -> None:
        self._cache = PrefixCache[None](tokens, block_tokens)

    def allocate(self, table: BlockTable, tokens: int) -> int:
        return len(self._cache.match(self._keys(table, tokens), tokens)) * self._cache.block_tokens

    def grow(self, blocks: int) -> None:
        pass

    def scheduled(self, table: BlockTable, tokens: int) -> None:
        pass

    def prefilled(self, table: BlockTable, tokens: int) -> None:
        if keys := self._keys(table, tokens):
            self._cache.store(keys, [None] * len(keys))

    def free(self, table: BlockTable, held_tokens: int, computed_tokens: int) -> None:
        self.prefilled(table, computed_tokens)

    def _keys(self, table: BlockTable, tokens: int) -> list[int]:
        runs = _leading(table.runs, tokens // self._cache.block_tokens)
        return [key << 32 | index for key, length in runs for index in range(length)]


def _leading(runs: Sequence[Run], blocks: int) -> Iterator[Run]:
    """The runs that make up the first so many blocks."""
    for key, length in runs:
        if length >= blocks:
            if blocks:
                yield key, blocks
            return
        yield key, length
        blocks -= length
