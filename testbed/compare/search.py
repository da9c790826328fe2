"""The search for the highest load at which a policy holds a p90.

It steps up or down until one load holds and another misses, and then halves the gap. Each step follows from
the runs so far, so the searches of several policies can take turns, and a result can be worked out again.
"""

import math
from collections.abc import Sequence

from testbed.compare.record import Settings, Trial

MAX_RUNS = 8
TOLERATED_ERROR_RATE = 0.01  # Latency is of the successes, so a policy must not hold it by failing.
_FIRST_STEP = 1.15
_RESOLUTION = 1.08


def holds(trial: Trial, p90_s: float) -> bool:
    found_s = trial.figures.get("p90_s")
    return found_s is not None and found_s <= p90_s and not _failed(trial)


def next_load(trials: Sequence[Trial], p90_s: float, first: float = 1.0) -> float | None:
    """None when the search is over."""
    if not trials:
        return first
    if len(trials) >= MAX_RUNS:
        return None
    held, missed = _bracket(trials, p90_s)
    if held and missed:
        return math.sqrt(held.load * missed.load) if missed.load / held.load > _RESOLUTION else None
    step = _FIRST_STEP ** min(len(trials), 4)
    return trials[-1].load * (step if held else 1 / step)


def best_load(trials: Sequence[Trial], p90_s: float) -> float | None:
    held, _ = _bracket(trials, p90_s)
    return held.load if held else None


def capacity_rps(trials: Sequence[Trial], settings: Settings) -> float | None:
    """Where the p90 crosses its limit, between the two nearest runs. None if no two runs enclose that."""
    assert settings.hold_p90_s
    held, missed = _bracket(trials, settings.hold_p90_s)
    if not (held and missed):
        return None
    low_rps, high_rps = offered_rps(held, settings), offered_rps(missed, settings)
    low_s, high_s = held.figures["p90_s"], missed.figures.get("p90_s")
    if not (low_s and high_s) or _failed(missed):
        return low_rps
    return low_rps + (high_rps - low_rps) * math.log(settings.hold_p90_s / low_s) / math.log(high_s / low_s)


def offered_rps(trial: Trial, settings: Settings) -> float:
    return trial.rate_rps or (trial.figures.get("requests") or 0) / settings.duration_s


def _bracket(trials: Sequence[Trial], p90_s: float) -> tuple[Trial | None, Trial | None]:
    """The heaviest run that held, and the lightest that missed."""
    return (
        max((trial for trial in trials if holds(trial, p90_s)), key=_load, default=None),
        min((trial for trial in trials if not holds(trial, p90_s)), key=_load, default=None),
    )


def _failed(trial: Trial) -> bool:
    return (trial.figures.get("error_rate") or 0) > TOLERATED_ERROR_RATE


def _load(trial: Trial) -> float:
    return trial.load
