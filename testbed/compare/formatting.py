"""A comparison as people read it, the same in the terminal and on the page."""

from testbed.compare.figures import CAPACITY, MEAN, P90, Metric
from testbed.compare.record import Change, Comparison, Estimate, Results, Settings
from testbed.run.formatting import UNKNOWN, counted, duration, rate

EMULATED = "Emulated servers answered: these figures come from a timing model, not from a real model."


def answer(settings: Settings, results: Results) -> str:
    if (best := results.best) is None:
        return "No policy has a result." if results.repeats else "No repeat was finished."
    metric = CAPACITY if settings.hold_p90_s else MEAN
    value = results.policies[best][metric.name].value
    rivals = {
        name: found[metric.name] for name, found in results.changes[best].items() if metric.name in found
    }
    if settings.hold_p90_s:
        lead = f"{best} holds a p90 of {duration(settings.hold_p90_s)} up to {rate(value)} requests a second"
    elif rivals:
        lead = f"{best} has the lowest mean latency, {duration(value)}"
    else:
        lead = f"{best} has a mean latency of {duration(value)}"
    if not rivals:
        return f"{lead}."
    if results.repeats < 2:
        gaps = _listed([_gap(name, change) for name, change in rivals.items()])
        return f"{lead}: {gaps}. One repeat cannot tell that from noise."
    parts = [_gap(name, change) for name, change in rivals.items() if not change.within_noise]
    if tied := [name for name, change in rivals.items() if change.within_noise]:
        if not parts:
            return f"No clear winner: {lead}, but that is within noise of {_listed(tied)}."
        return f"{lead}: {_listed(parts)}, but within noise of {_listed(tied)}."
    return f"{lead}: {_listed(parts)}."


def tail(results: Results) -> str:
    """A note where the tail tells another story than the mean."""
    p90s_s = {name: own[P90.name].value for name, own in results.policies.items() if P90.name in own}
    best = min(p90s_s, key=p90s_s.__getitem__, default=None)
    if best is None or results.best in (None, best):
        return ""
    change = results.changes[best][str(results.best)].get(P90.name)
    if change is None or change.within_noise:
        return ""
    return f"By p90, {best} is best: {_gap(str(results.best), change)}."


def subject(comparison: Comparison) -> str:
    settings = comparison.settings
    runs = f"runs of {settings.duration_s:g} s after {settings.warmup_s:g} s of warm-up"
    repeats = comparison.results.repeats
    return f"{counted(repeats, 'repeat')} · {runs}" + " · 95% confidence intervals" * (repeats > 1)


def value(metric: Metric, found: Estimate | None) -> str:
    return UNKNOWN if found is None else metric.show(found.value)


def interval(metric: Metric, found: Estimate | None) -> str:
    if found is None or found.low is None or found.high is None:
        return ""
    return f"{metric.show(found.low)} to {metric.show(found.high)}"


def signed(share: float) -> str:
    return f"{100 * share:+,.1f}%" if abs(share) < 0.1 else f"{100 * share:+,.0f}%"


def change_interval(change: Change) -> str:
    return (
        "" if change.low is None or change.high is None else f"{signed(change.low)} to {signed(change.high)}"
    )


def _gap(rival: str, change: Change) -> str:
    return f"{signed(change.value)[1:]} {'below' if change.value < 0 else 'above'} {rival}"


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
