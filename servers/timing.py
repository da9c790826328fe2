"""The emulated engine's timing model: continuous batching, chunked prefill and a prefix cache.

It does no I/O and reads no clock, so a live server and a simulator can drive the same object. As in vLLM,
work is done in steps. Each gives a token to every job that is decoding, and spends what is left of its
token budget on prompts, oldest first. A job's first token comes with the last chunk of its prompt.

    step time = 1 / decode_rate + jobs decoding / batch_rate + prompt tokens / prefill_rate

Steps in which nothing starts or ends are all alike, and are taken as one span, so the cost of a job does
not grow with its length. Time comes only from the spans: a caller that is late changes nothing.

To drive it, call `advance(now_s)` at `next_event_s`, and before each `submit` or `cancel`.
"""

import heapq
import math
from collections import OrderedDict, deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import count, takewhile
from typing import Generic, Self, TypeVar

Value = TypeVar("Value")


@dataclass(frozen=True, slots=True)
class Timing:
    """Rates are tokens a second. The defaults are round figures for a mid-size model on one GPU."""

    decode_rate: float = 80  # The limit for one request.
    batch_rate: float = 5_000  # The limit for the whole batch.
    prefill_rate: float = 10_000
    max_num_seqs: int = 64
    max_num_batched_tokens: int = 2_048
    cache_tokens: int = 262_144
    block_tokens: int = 16

    def faster(self, speed: float) -> Self:
        return replace(
            self,
            decode_rate=self.decode_rate * speed,
            batch_rate=self.batch_rate * speed,
            prefill_rate=self.prefill_rate * speed,
        )

    def step_s(self, decoding: int, prompt_tokens: int = 0) -> float:
        return 1 / self.decode_rate + decoding / self.batch_rate + prompt_tokens / self.prefill_rate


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


@dataclass(eq=False, slots=True)
class Job:
    prompt_tokens: int
    output_tokens: int
    blocks: Sequence[Hashable] = ()  # A key for each whole block of the prompt and then the output.

    # The model fills in the rest.
    cached_tokens: int = 0
    computed_tokens: int = 0
    first_step: int = 0
    first_token_s: float | None = None
    finished_s: float | None = None


class Batcher:
    """One server's queue, batch and cache. Whoever submits jobs bounds the queue."""

    def __init__(self, timing: Timing) -> None:
        self.timing = timing
        self.waiting: deque[Job] = deque()
        self.next_event_s = math.inf  # When the span ends. No job starts, or ends, before then.
        self._cache = PrefixCache[None](timing.cache_tokens, timing.block_tokens)
        self._prefilling: deque[Job] = deque()
        self._decoding: list[tuple[int, int, Job]] = []  # A heap, by the step of the last token.
        self._tiebreak = count()
        self._steps = 0  # Taken before this span.
        self._span_start_s = 0.0
        self._span_steps = 0
        self._step_s = 0.0

    @property
    def running(self) -> list[Job]:
        return [*self._prefilling, *(job for _, _, job in self._decoding)]

    def submit(self, job: Job, now_s: float) -> None:
        self.waiting.append(job)
        if self.next_event_s == math.inf:
            self._begin_span(now_s)
        elif len(self._prefilling) + len(self._decoding) < self.timing.max_num_seqs:
            self._cut_span(now_s)

    def cancel(self, job: Job, now_s: float) -> None:
        """Drops a job that has not finished. What it computed stays in the cache."""
        if job.first_token_s is not None:
            self._store(job, job.prompt_tokens + self.generated(job, now_s) - 1)
            self._decoding = [entry for entry in self._decoding if entry[2] is not job]
            heapq.heapify(self._decoding)
            self._cut_span(now_s)
        elif job in self._prefilling:
            self._store(job, job.computed_tokens)
            self._prefilling.remove(job)
        else:
            self.waiting.remove(job)

    def retime(self, timing: Timing, now_s: float) -> None:
        """New rates, from the next step on. Call `advance` first."""
        self.timing = timing
        if self.next_event_s != math.inf:
            self._cut_span(now_s)

    def advance(self, now_s: float) -> list[Job]:
        """Runs up to `now_s`, and returns the jobs that finished."""
        finished: list[Job] = []
        while (end_s := self.next_event_s) <= now_s:
            self._steps += self._span_steps
            while self._prefilling and (job := self._prefilling[0]).computed_tokens == job.prompt_tokens:
                self._prefilling.popleft()
                job.first_step, job.first_token_s = self._steps, end_s
                self._store(job, job.prompt_tokens)
                last_step = self._steps + job.output_tokens - 1
                heapq.heappush(self._decoding, (last_step, next(self._tiebreak), job))
            while self._decoding and self._decoding[0][0] <= self._steps:
                job = heapq.heappop(self._decoding)[2]
                job.finished_s = end_s
                self._store(job, job.prompt_tokens + job.output_tokens - 1)
                finished.append(job)
            self._begin_span(end_s)
        return finished

    def generated(self, job: Job, now_s: float) -> int:
        """How many tokens the job has produced."""
        if job.finished_s is not None:
            return job.output_tokens
        if job.first_token_s is None:
            return 0
        return self._steps + self._steps_into_span(now_s) - job.first_step + 1

    def step_end_s(self, now_s: float) -> float:
        """When the step in progress ends."""
        return self._span_start_s + (self._steps_into_span(now_s) + 1) * self._step_s

    def _begin_span(self, start_s: float) -> None:
        prompt_tokens = self._schedule_prompts()
        if not prompt_tokens and not self._decoding:
            self.next_event_s = math.inf
            return
        self._span_start_s = start_s
        self._span_steps = 1 if prompt_tokens else self._decoding[0][0] - self._steps
        self._step_s = self.timing.step_s(len(self._decoding), prompt_tokens)
        self.next_event_s = start_s + self._span_steps * self._step_s

    def _schedule_prompts(self) -> int:
        """Spends one step's budget on prompts. Only the newest can be left unfinished."""
        budget = left = max(1, self.timing.max_num_batched_tokens - len(self._decoding))
        job = self._prefilling[0] if self._prefilling else None
        while left and (job := job or self._admit()):
            chunk = min(left, job.prompt_tokens - job.computed_tokens)
            job.computed_tokens += chunk
            left -= chunk
            job = None
        return budget - left

    def _admit(self) -> Job | None:
        if not self.waiting or len(self._prefilling) + len(self._decoding) >= self.timing.max_num_seqs:
            return None
        job = self.waiting.popleft()
        if job.blocks:
            hits = self._cache.match(job.blocks, job.prompt_tokens)
            job.cached_tokens = job.computed_tokens = len(hits) * self.timing.block_tokens
        self._prefilling.append(job)
        return job

    def _store(self, job: Job, tokens: int) -> None:
        if keys := job.blocks[: tokens // self.timing.block_tokens]:
            self._cache.store(keys, [None] * len(keys))

    def _steps_into_span(self, now_s: float) -> int:
        return min(int((now_s - self._span_start_s) / self._step_s), self._span_steps - 1)

    def _cut_span(self, now_s: float) -> None:
        """Ends the span with the step in progress, because the batch is about to change."""
        self._span_steps = self._steps_into_span(now_s) + 1
        self.next_event_s = self._span_start_s + self._span_steps * self._step_s
