"""What one request would cost on one server: its own latency, plus the delay that it causes others.

This is the paper's gradient cost, taken from a cell's average request down to the one in hand. There is no
rule for affinity: a cache hit is less work, and takes no more of the fleet's cache. Nor is there one for long
prompts. They cost least where few requests would be stalled, so they gather on some servers and spare the
rest.
"""

from enum import StrEnum

from router.core.load import Job, Load, Reuse
from router.core.model.steps import StepCosts, overflow

_FIRST_TOKEN_URGENCY = 50.0
_TAIL_PER_S = 0.25  # A long wait counts by its square, so that no request is sacrificed to the mean.
_CROWDING = (
    0.3  # Once half of a server's slots are taken, holding another begins to make later requests wait.
)
# A second copy of a prefix pushes another out, whose requests then miss, move, and push out more.
_EVICTION = 15.0


class Objective(StrEnum):
    LATENCY = "latency"
    FIRST_TOKEN = "first-token"

    @property
    def urgency(self) -> float:
        """How much a second before the first token counts, beside one after it."""
        return 1.0 if self is Objective.LATENCY else _FIRST_TOKEN_URGENCY


def price(
    costs: StepCosts, load: Load, memory_tokens: float, job: Job, reuse: Reuse, urgency: float
) -> float:
    """In seconds."""
    rif, context, work = load.rif, job.context, costs.work(job.prompt, job.prompt * reuse.cached)
    prefill_s = costs.prefill_s * work
    queue_s = costs.queue_s * load.backlog
    admission_s = costs.slot_wait_s(rif) + costs.overflow_s * overflow(load, context, memory_tokens)
    decode_s = job.output * costs.step_s(rif + 1, load.held + context)

    # Prefill counts twice: the prompts that come next will wait behind it.
    first_token = urgency * (2 * (prefill_s + queue_s) + admission_s)
    own = first_token + _TAIL_PER_S * (queue_s + admission_s) ** 2 + decode_s
    running = rif * (costs.stall_s * work + job.output * (costs.request_s + costs.context_s * context))
    crowded = (rif + 1) * costs.slot_share - 0.5
    coming = _CROWDING * crowded * (prefill_s + decode_s) if crowded > 0 else 0.0
    evicted = _EVICTION * job.prompt * reuse.duplicated * (2 * costs.prefill_s + rif * costs.stall_s)
    return own + running + coming + evicted
