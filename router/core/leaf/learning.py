"""What a leaf learns from a request that has ended."""

from router.core.leaf.lease import ServerLease
from router.core.leaf.pool import Pool
from router.core.leaf.router import Leaf
from router.core.record import Ending

_MIN_PACED_TOKENS = 4
_MIN_TIMED_TOKENS = 32  # With fewer, the time to a first token is mostly overhead.


def learn_from_success(
    now: float, leaf: Leaf, pool: Pool, lease: ServerLease, ending: Ending, cached: int
) -> None:
    """`cached` is the most that the leaf expected the server to have, for a reply that does not say."""
    if (latency_s := lease.sample_s(now)) is None:
        return
    prefill, estimated = lease.stats.prefill, lease.request.tokens
    first_token_s = lease.first_token_s if ending.streamed else None
    if not ending.paced:
        leaf.sample(now, lease.stats, lease.load, latency_s)
        _learn_pace(now, pool, lease, ending.output_tokens or 0, first_token_s)
    if ending.prompt_tokens and estimated:
        prefill.counted(estimated, ending.prompt_tokens)
    if first_token_s is not None and lease.unqueued:
        tokens = ending.prompt_tokens or estimated * prefill.scale
        tokens -= cached if ending.cached_tokens is None else ending.cached_tokens
        if tokens >= _MIN_TIMED_TOKENS:
            prefill.timed(tokens, first_token_s)


def learn_from_departure(now: float, leaf: Leaf, lease: ServerLease) -> None:
    """Where clients time out, only the quickest requests of a slow cell would otherwise count."""
    so_far_s = lease.sample_s(now)
    if so_far_s and (bound_s := lease.stats.estimator.bound_s(lease.load, so_far_s)):
        leaf.sample(now, lease.stats, lease.load, bound_s)


def _learn_pace(now: float, pool: Pool, lease: ServerLease, tokens: int, first_token_s: float | None) -> None:
    """A reply that comes whole hides how long it queued, so it counts only if its server had room."""
    streamed, decode_s = first_token_s is not None, now - lease.sent_at - (first_token_s or 0)
    if tokens >= _MIN_PACED_TOKENS and decode_s > 0 and (streamed or lease.unqueued):
        pool.paces.record(lease.server, decode_s / (tokens - streamed))
