"""Holds what a leaf expected of one server's prompts against what the server says of them.

A reply's `usage` says it exactly. Most streams have none, and then the server's own counters say it for a
batch of requests. Those count other leaves' requests too, so it is the averages that are compared.
"""

import operator
from collections.abc import Sequence
from itertools import starmap, zip_longest
from typing import NamedTuple

from router.protocol.gauges import Counters

_BATCH = 16
_HIT_MEMORY = 0.998


class Batch(NamedTuple):
    """So many requests, and the average one."""

    requests: int
    amounts: list[float]
    matched: float
    prompt_tokens: float
    cached_tokens: float


class Audit:
    def __init__(self) -> None:
        # Over recent requests whose hits were reported.
        self.prompt_tokens = self.predicted_tokens = self.cached_tokens = 0.0
        self._since: Counters | None = None
        self._is_needed = False  # Some reply of the batch has had no `usage`.
        self._requests = 0  # Those of the batch, and their sums.
        self._amounts: list[float] = []
        self._matched = self._predicted = 0.0

    def on_reported(
        self, prompt_tokens: float, predicted: float, cached_tokens: float, times: int = 1
    ) -> None:
        keep = _HIT_MEMORY**times
        self.prompt_tokens = keep * self.prompt_tokens + times * prompt_tokens
        self.predicted_tokens = keep * self.predicted_tokens + times * predicted
        self.cached_tokens = keep * self.cached_tokens + times * cached_tokens

    def on_served(
        self, amounts: Sequence[float], matched: float, predicted: float, *, reported: bool
    ) -> None:
        self._is_needed |= not reported
        self._requests += 1
        self._amounts = [*starmap(operator.add, zip_longest(self._amounts, amounts, fillvalue=0.0))]
        self._matched += matched
        self._predicted += predicted

    def on_counters(self, counters: Counters, *, is_clean: bool) -> Batch | None:
        """A batch, once there is one. It is not clean if the server has traffic from outside."""
        since, count, batch = self._since, self._requests, None
        if self._is_needed and since and is_clean and all(map(operator.ge, counters, since)):
            if min(count, served := counters.requests - since.requests) < _BATCH:
                return None
            prompt_tokens = (counters.prompt_tokens - since.prompt_tokens) / served
            cached_tokens = (counters.cached_tokens - since.cached_tokens) / served
            amounts = [amount / count for amount in self._amounts]
            batch = Batch(count, amounts, self._matched / count, prompt_tokens, cached_tokens)
            self.on_reported(prompt_tokens, self._predicted / count, cached_tokens, count)
        self._since, self._is_needed, self._requests, self._amounts = counters, False, 0, []
        self._matched = self._predicted = 0.0
        return batch
