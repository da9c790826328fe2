"""The workloads, by name."""

from collections.abc import Iterator, Sequence
from random import Random

from loadgen.sessions import Lengths, Session
from loadgen.workloads.production import PRODUCTION
from loadgen.workloads.synthetic import SYNTHETIC

WORKLOADS = SYNTHETIC | PRODUCTION


def sessions(
    workload: str, rate_rps: float, weights: Sequence[float], scale: float = 1.0, seed: int = 0
) -> Iterator[Session]:
    """The workload's sessions for ever. The rate counts requests, so a conversation counts once a turn."""
    return WORKLOADS[workload].source(rate_rps, weights, scale, Random(seed))


def mean_lengths(workload: str, scale: float = 1.0) -> Lengths:
    """The mean request, with the whole of its prompt, cached or not."""
    parts = WORKLOADS[workload].parts.values()
    return Lengths(
        scale * sum(share * mean.prompt_tokens for share, mean in parts),
        scale * sum(share * mean.output_tokens for share, mean in parts),
    )
