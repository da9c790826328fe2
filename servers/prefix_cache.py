"""A prefix cache with memory of its own, apart from that of running requests."""

from collections import OrderedDict
from collections.abc import Hashable, Sequence
from itertools import takewhile
from typing import Generic, TypeVar

Value = TypeVar("Value")


class PrefixCache(Generic[Value]):
    """The most recently used blocks. A block's key stands for its tokens and all that come before them."""

    def __init__(self, capacity_tokens: int, block_tokens: int) -> None:
        self.block_tokens = block_tokens
        self.blocks: OrderedDict[Hashable, Value] = OrderedDict()
        self._capacity = capacity_tokens // block_tokens

    def match(self, keys: Sequence[Hashable], prompt_tokens: int) -> list[Hashable]:
        """The leading blocks that a prompt can reuse. Its last token is always computed, to sample from."""
        return list(takewhile(self.blocks.__contains__, keys[: (prompt_tokens - 1) // self.block_tokens]))

    def store(self, keys: Sequence[Hashable], values: Sequence[Value]) -> None:
        # Last block first, so that a sequence is evicted from its tail and what stays is still a prefix.
        blocks = self.blocks
        for key, value in zip(reversed(keys), reversed(values), strict=True):
            blocks[key] = value
            blocks.move_to_end(key)
        while len(blocks) > self._capacity:
            blocks.popitem(last=False)
