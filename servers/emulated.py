"""The emulated engine: the model of vLLM's scheduler on the real clock, with filler words for output.

A reply is fixed by the prompt and the `seed`, so it hits the cache when it is sent back in the next turn.
A busy host delays delivery but not the schedule: tokens that are overdue come at once.
"""

import asyncio
import random
import time
from dataclasses import dataclass

from servers.engine import Generation, Load, block_keys
from servers.scheduler import Job, Scheduler
from servers.timing import Timing
from servers.words import WordTokenizer, token_of

OPEN_ENDED_TOKENS = 64  # Where a reply ends when the client sets no limit.

# Steps shorter than this reach a stream in groups, which bounds the CPU that a fast engine uses.
_MIN_TICK_S = 0.01
_FILLER = WordTokenizer().encode(
    " the tide moves sand over old stone while wind and rain shape each hill by slow turns"
    " a river finds its way down to open sea under clear night sky"
)


@dataclass(slots=True)
class _Reply:
    job: Job
    tokens: list[int]


class EmulatedEngine:
    name = "emulated"
    tokenizer = WordTokenizer()

    def __init__(self, timing: Timing) -> None:
        self.max_model_len, self.max_num_seqs = timing.max_model_len, timing.max_num_seqs
        self.cache_tokens, self.block_tokens = timing.cache_tokens, timing.block_tokens
        self._timing = timing
        self._scheduler = Scheduler(timing)
        self._replies: dict[Generation, _Reply] = {}
        self._timer: asyncio.TimerHandle | None = None

    def submit(self, generation: Generation) -> None:
        tokens = _write_reply(generation)
        keys = block_keys(generation.prompt + tokens, generation.cache_salt, self.block_tokens)
        job = Job(len(generation.prompt), len(tokens), [(key, 1) for key in keys])
        now_s = self._catch_up()
        self._replies[generation] = _Reply(job, tokens)
        self._scheduler.submit(job, now_s)
        self._set_timer(now_s)

    def cancel(self, generation: Generation) -> None:
        if generation in self._replies:
            now_s = self._catch_up()
            if reply := self._replies.pop(generation, None):
                self._scheduler.cancel(reply.job, now_s)
            self._set_timer(now_s)

    def slow_down(self, factor: float) -> None:
        """From now on a step takes this many times its usual length."""
        now_s = self._catch_up()
        self._scheduler.retime(self._timing.faster(1 / factor), now_s)
        self._set_timer(now_s)

    def load(self) -> Load:
        now_s, scheduler = self._tick(), self._scheduler
        running, waiting = len(scheduler.running), len(scheduler.waiting)
        return Load(running, waiting, scheduler.cache_usage(now_s), scheduler.preemptions)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _tick(self) -> float:
        now_s = self._catch_up()
        self._set_timer(now_s)
        return now_s

    def _catch_up(self) -> float:
        """Hands over the tokens that are due, and returns the time."""
        now_s = time.monotonic()
        self._scheduler.advance(now_s)
        for generation, reply in list(self._replies.items()):
            job, output = reply.job, generation.output
            if job.first_token_s is None:
                break  # Jobs start in order, so the rest have nothing either.
            if job.finished_s is not None:
                generation.finish_reason = "length" if job.output_tokens == generation.max_tokens else "stop"
                del self._replies[generation]
            elif output and not generation.watched:
                continue
            if due := reply.tokens[len(output) : self._scheduler.generated(job, now_s)]:
                output += due
                generation.cached_tokens = job.cached_tokens or 0
                generation.progress.set()
        return now_s

    def _set_timer(self, now_s: float) -> None:
        self.close()
        if not self._replies:
            return
        due_s = self._scheduler.next_event_s
        if any(generation.watched for generation in self._replies):
            due_s = min(due_s, max(self._scheduler.step_end_s(now_s), now_s + _MIN_TICK_S))
        # The loop rounds to milliseconds: without the extra half it would wake early, and spin.
        self._timer = asyncio.get_running_loop().call_later(due_s - now_s + 0.0005, self._tick)


def _write_reply(generation: Generation) -> list[int]:
    """The whole output, which depends only on the prompt and, when sampling, the request's seed."""
    length = generation.max_tokens
    if generation.open_ended and not generation.ignore_eos:
        length = min(length, OPEN_ENDED_TOKENS)
    sampling = generation.sampling
    seed = (sampling.seed or 0) if sampling.temperature else 0
    words = random.Random(hash((seed, *generation.prompt))).choices(_FILLER, k=length - 1)
    starts_line = generation.prompt[-1] == token_of("\n")
    return [token_of("emulated" if starts_line else " emulated"), *words]
