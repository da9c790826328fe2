"""What a server's work costs, in seconds.

An engine works in steps. In each, every request that is decoding gets a token, and prompts are prefilled
beside them. So each request slows all the others. A server with fixed slots is the same with other numbers:
its requests slow each other little, and queue once the slots are full.
"""

from typing import Annotated

from msgspec import Meta, Struct

from router.core.load import Job, Load
from router.protocol.bounds import Amount, Count, Positive

MAX_KNEES = 16


class StepCosts(Struct, frozen=True, array_like=True, gc=False):
    base_s: Amount  # A step,
    request_s: Amount  # and what it takes more for each request in it,
    context_s: Amount  # and for each token of their contexts.
    prefill_s: Amount  # A prompt token, to its own request,
    stall_s: Amount  # to each request that is decoding,
    queue_s: Amount  # and to each prompt behind it.
    attention: Amount  # A prompt token weighs this much more for each token before it.
    overflow_s: Amount  # The wait for KV memory, if as much again is wanted as there is.
    # Past each of these numbers of requests, every further one makes the wait for a slot this much longer.
    knees: Annotated[tuple[tuple[Positive, Amount], ...], Meta(max_length=MAX_KNEES)] = ()
    slot_share: Amount = 0.0  # One over its number of slots, if it has been seen to have any.
    slots: Count = 0  # How many, if requests have been seen to do nothing but wait beyond them.

    def step_s(self, rif: float, held: float) -> float:
        return self.base_s + self.request_s * rif + self.context_s * held

    def work(self, prompt: float, hit: float) -> float:
        """The tokens that are not cached, each weighed by the attention that it needs."""
        return (prompt - hit) * (1 + self.attention * (prompt + hit) / 2)

    def load_of(self, job: Job, hit: float, shared: float = 0) -> Load:
        """`shared` is the part of its prompt that other running requests hold too."""
        work, context = self.work(job.prompt, hit), round(job.context)
        return Load(1, round(job.prompt - hit), round(work), context, max(context - round(shared), 0), 1)

    def first_token_s(self, found: Load, own: Load) -> float:
        waits_s = self.queue_s * found.backlog + self.slot_wait_s(found.rif)
        return waits_s + self.prefill_s * own.backlog + self.step_s(found.rif, found.held)

    def slot_wait_s(self, rif: float) -> float:
        """Of a request that finds so many before it."""
        wait_s = 0.0
        for slots, each_s in self.knees:
            if slots > rif + 1:
                break
            wait_s += (rif + 1 - slots) * each_s
        return wait_s

    def scaled(self, factor: float) -> "StepCosts":
        """Those of a server that takes `factor` times as long."""
        times_s = self.base_s, self.request_s, self.context_s, self.prefill_s, self.stall_s, self.queue_s
        base_s, request_s, context_s, prefill_s, stall_s, queue_s = (factor * each for each in times_s)
        knees = tuple((slots, factor * each_s) for slots, each_s in self.knees)
        return StepCosts(
            base_s,
            request_s,
            context_s,
            prefill_s,
            stall_s,
            queue_s,
            self.attention,
            factor * self.overflow_s,
            knees,
            self.slot_share,
            self.slots,
        )


def overflow(load: Load, context: float, memory_tokens: float) -> float:
    """How much more KV memory would be wanted than there is, as a share of it."""
    share = (load.memory + context) / memory_tokens - 1
    return share if share > 0 else 0.0
