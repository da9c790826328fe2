"""A run against its service-level objectives: how they are stored with it, and judged."""

from collections.abc import Mapping, Sequence

from testbed.run.columns import Requests
from testbed.slo import Measure, Objective, Verdict, judge, parse_objectives


def limits_of(objectives: Sequence[Objective]) -> dict[str, float]:
    """As `run.json` has them: seconds, by name."""
    return {objective.name: objective.limit_s for objective in objectives}


def objectives_of(limits_s: Mapping[str, float]) -> tuple[Objective, ...]:
    return parse_objectives(f"{name}={limit_s!r}" for name, limit_s in limits_s.items())


def judge_requests(objectives: Sequence[Objective], requests: Requests) -> Verdict:
    times = {
        Measure.TTFT: requests.ttft_s,
        Measure.TPOT: requests.time_per_token_s,
        Measure.LATENCY: requests.latency_s,
    }
    return judge(objectives, times, requests.failed)
