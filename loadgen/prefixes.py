"""Which prompts a cache of some size would still hold, if it kept the most recently used."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence

from loadgen.sessions import Block


class RecentPrefixes:
    def __init__(self, capacity_tokens: int) -> None:
        self._free_tokens = capacity_tokens
        self._tokens: OrderedDict[int, int] = OrderedDict()  # By block, the next to go first.

    def match(self, prompt: Iterable[Block]) -> int:
        """How many of its first tokens are held."""
        matched = 0
        for key, tokens in prompt:
            held = self._tokens.get(key, 0)
            matched += min(held, tokens)
            if held < tokens:
                break
        return matched

    def add(self, prompt: Sequence[Block]) -> None:
        # Last block first, so that a prompt is evicted from its tail and what stays is still a prefix.
        for key, tokens in reversed(prompt):
            held = self._tokens.pop(key, 0)
            self._tokens[key] = max(held, tokens)
            self._free_tokens -= max(tokens - held, 0)
        while self._free_tokens < 0:
            self._free_tokens += self._tokens.popitem(last=False)[1]
