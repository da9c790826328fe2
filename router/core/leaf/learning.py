"""What a leaf learns from a request that has ended."""

from router.core.leaf.lease import ServerLease
from router.core.leaf.router import Leaf
from router.core.model.forecast import TokenRates
from router.core.model.stats import ModelStats
from router.core.model.step_fit import STEPS_TO_FIRST_TOKEN, Observation
from router.core.model.steps import overflow
from router.core.record import Ending

_MIN_TIMED_TOKENS = 256  # With fewer, the time to a first token is mostly overhead.
_MIN_TELLING_STEPS = 4  # A prefill must take this many for its absence to show.
_LEAST_S = 1e-6
_MOST_STALLED = 0.8  # Of a request's decoding, that others' prefill can be thought to take.


def learn_from_success(now: float, leaf: Leaf, lease: ServerLease, ending: Ending) -> None:
    prompt = ending.prompt_tokens or lease.job.prompt
    hit = _learn_hit(lease, ending, prompt)
    lease.server.slots.on_accepted(lease.found.rif, lease.sent_at)
    if lease.request.whole and lease.request.timed:
        lease.server.slots.on_ended_first(lease.overtaken)
    if (latency_s := lease.sample_s(now)) and not ending.paced:
        leaf.sample(now, lease.stats, lease.load, latency_s)
    if not (latency_s and lease.stats.steps.wants(lease.url)):
        return
    lease.stats.forecast.learn(lease.request, ending)
    if not ending.paced:
        latency_s, steps = max(latency_s - lease.queued_s, _LEAST_S), ending.steps(lease.request.choices)
        leaf.observe(lease.stats, _whole(now, lease, latency_s, steps, prompt, hit))
        if not steps:
            lease.server.delay.on_tried(lease.found.backlog + lease.stats.steps.pool.work(prompt, hit))
    if (prefill_s := _unqueued_first_token_s(lease, ending)) and prompt - hit >= _MIN_TIMED_TOKENS:
        found = lease.found
        prefill = Observation(lease.url, prefill_s, STEPS_TO_FIRST_TOKEN, found.rif, found.held, prompt, hit)
        leaf.observe(lease.stats, prefill)


def learn_from_departure(now: float, leaf: Leaf, stats: ModelStats, load: float, so_far_s: float) -> None:
    """Where clients time out, only the quickest requests of a slow cell would otherwise count."""
    if bound_s := stats.estimator.bound_s(load, so_far_s):
        leaf.sample(now, stats, load, bound_s)


def _learn_hit(lease: ServerLease, ending: Ending, prompt: float) -> float:
    """Returns the tokens that were cached, as well as they are known."""
    claim, audit, cached = lease.claim, lease.server.audit, ending.cached_tokens
    matched, predicted = (claim.matched, claim.predicted) if claim else (0, 0)
    if cached is not None:
        audit.on_reported(prompt, predicted, cached)
    if lease.request.timed:
        audit.on_served(TokenRates.amounts(lease.request), matched, predicted, reported=cached is not None)
    if claim and cached is not None:
        claim.on_reported(cached, prompt)
    elif claim and (timed := _timed_hit(lease, ending, prompt)) is not None:
        lease.server.cache.resize(matched, timed)
    return min(predicted if cached is None else cached, prompt)


def _timed_hit(lease: ServerLease, ending: Ending, prompt: float) -> float | None:
    """What the time to its first token says was cached, if that is plain."""
    first_token_s, steps = _unqueued_first_token_s(lease, ending), lease.stats.steps
    if not (first_token_s and steps.samples):
        return None
    costs = steps.costs(lease.url)
    step_s, miss_s = costs.step_s(lease.found.rif, lease.found.held), costs.prefill_s * costs.work(prompt, 0)
    if miss_s < _MIN_TELLING_STEPS * step_s:
        return None
    return prompt * min(max(1 - (first_token_s - STEPS_TO_FIRST_TOKEN * step_s) / miss_s, 0), 1)


def _unqueued_first_token_s(lease: ServerLease, ending: Ending) -> float | None:
    found, server = lease.found, lease.server
    if not ending.streamed or server.stalled_at > lease.sent_at:
        return None
    queued = (
        found.waiting
        or overflow(found, lease.job.context, server.memory_tokens)
        or lease.stats.steps.costs(lease.url).slot_wait_s(found.rif) > (lease.first_token_s or 0) / 10
    )
    return None if queued else lease.first_token_s


def _whole(
    now: float, lease: ServerLease, latency_s: float, steps: float, prompt: float, hit: float
) -> Observation:
    """`steps` is 0 if unknown. `max_tokens` is then no guide, for the fit would blame its errors on load."""
    server, found, start = lease.server, lease.found, lease.decoding_from
    implies_first_token = lease.request.whole and steps > 0
    steps = steps or lease.stats.forecast.lengths.usual
    rif, held, stalled = server.load.rif, server.load.held, 0.0
    if start and (decode_s := now - start.at) > 0:
        end = server.reading(now)
        rif = (end.request_seconds - start.request_seconds) / decode_s
        held = (end.held_seconds - start.held_seconds) / decode_s
        rate, costs = (end.prefilled - start.prefilled) / decode_s, lease.stats.steps.costs(lease.url)
        # Any other delay lets more prefill go by meanwhile, which must not be taken for its cause.
        explained_s = steps * costs.step_s(rif, held) / max(1 - costs.stall_s * rate, 1 - _MOST_STALLED)
        stalled = rate * min(decode_s, explained_s)
    lacking = overflow(found, lease.job.context, server.memory_tokens)
    return Observation(
        lease.url,
        latency_s,
        steps,
        rif,
        max(held, 0),
        prompt,
        hit,
        stalled,
        found.backlog,
        lacking,
        found.rif,
        implies_first_token,
    )
