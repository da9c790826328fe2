"""`--slo` in a comparison: which contenders met the objectives, and whose miss fails the command."""

from testbed.compare.record import Comparison, Settings
from testbed.errors import RunError
from testbed.run.columns import Requests
from testbed.run.formatting import duration
from testbed.run.objectives import judge_requests, objectives_of
from testbed.slo import Attainment, Verdict


def verdict_on(requests: Requests, settings: Settings) -> Verdict:
    return judge_requests(objectives_of(settings.slo), requests)


def require_objectives(comparison: Comparison) -> None:
    """Only the first policy is held to them. The others are there to be beaten, and may well miss."""
    first = comparison.settings.policies[0]
    if (verdict := comparison.results.slo.get(first)) and not verdict.met:
        misses = (f"{name} is {reached(it)}" for name, it in verdict.objectives.items() if not it.met)
        raise RunError(f"{first} missed its objectives: {', '.join(misses)}")


def reached(attainment: Attainment) -> str:
    if attainment.reached_s is None:
        return "endless or unknown"
    rounded = duration(attainment.reached_s)
    return f"{attainment.reached_s:g} s" if rounded == duration(attainment.limit_s) else rounded
