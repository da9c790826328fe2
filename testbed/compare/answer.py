"""What a comparison found, in the sentences with which its table and its page open.

The first says who won, by how much, and how sure that is. With rivals, it is of DLB's best policy and the
best of them, since that is what was asked.
"""

from collections.abc import Iterable, Iterator

from testbed.compare.figures import ERRORS, P90, Metric, metrics_of
from testbed.compare.formatting import interval, listed, signed
from testbed.compare.record import Change, Comparison, Results, Settings, Standing
from testbed.compare.search import TOLERATED_ERROR_RATE
from testbed.run.formatting import counted, duration, percent, rate

_NO_WINNER = "no clear winner"


def best_of(names: Iterable[str], settings: Settings, results: Results) -> str | None:
    """Failures are quick, so where there are rivals, one cannot come first by failing more than another."""
    metric, names = metrics_of(settings)[0], list(names)
    if settings.against:
        names = [name for name in names if not any(_fails_more(name, other, results) for other in names)]
    sign = -1 if settings.hold_p90_s else 1
    found = {name: results.policies[name].get(metric.name) for name in names}
    scores = {name: sign * estimate.value for name, estimate in found.items() if estimate}
    return min(scores, key=scores.__getitem__, default=None)


def clear_winner(settings: Settings, results: Results) -> str | None:
    """The best, if it is beyond noise of every rival of DLB's, or of every other policy if there are none."""
    if (best := results.best) is None:
        return None
    others = [name for name in results.policies if name != best]
    if settings.against and best not in settings.against:
        others = [name for name in others if name in settings.against]
    return best if others and all(_beats(best, other, settings, results) for other in others) else None


def standing(settings: Settings, results: Results) -> Standing | None:
    own = best_of((name for name in results.policies if name not in settings.against), settings, results)
    rival = best_of((name for name in results.policies if name in settings.against), settings, results)
    if own is None or rival is None:
        return None
    if best_of([own, rival], settings, results) == own:
        return "ahead" if _beats(own, rival, settings, results) else "level"
    return "behind" if _beats(rival, own, settings, results) else "level"


def answer(comparison: Comparison, results: Results) -> str:
    settings = comparison.settings
    if results.best is None:
        return "No policy has a result." if results.repeats else "No repeat was finished."
    ours = [name for name in results.policies if name not in settings.against]
    theirs = [name for name in results.policies if name in settings.against]
    if ours and theirs:
        first, *more = _against(ours, theirs, settings, results)
        first = f"With emulated servers, {first}" if comparison.emulated else _opening(first)
        return " ".join([first, *more, *on_one_cell(settings)])
    if settings.alike == [settings.policies]:
        return " ".join([*on_one_cell(settings), "Any gap between them below is noise."])
    return " ".join([_opening(_among_policies(results.best, settings, results)), *on_one_cell(settings)])


def tail(results: Results) -> str:
    """A note where the tail tells another story than the mean."""
    p90s_s = {name: own[P90.name].value for name, own in results.policies.items() if P90.name in own}
    best = min(p90s_s, key=p90s_s.__getitem__, default=None)
    if best is None or results.best in (None, best) or _fails_more(best, str(results.best), results):
        return ""
    change = results.changes[best][str(results.best)].get(P90.name)
    if change is None or change.within_noise:
        return ""
    return f"By p90, {best} is best: {_gap(str(results.best), change)}."


def on_one_cell(settings: Settings) -> Iterator[str]:
    why = "each request has only one cell to go to"
    for names in settings.alike:
        yield f"{listed(names)} cannot differ here: they are ways to choose a cell, and {why}."
    if settings.one_cell and not settings.alike and len(settings.policies) - len(settings.against) > 1:
        yield f"The policies cannot differ in the cell that they choose, only in the server: {why}."


def _among_policies(best: str, settings: Settings, results: Results) -> str:
    metric = metrics_of(settings)[0]
    value = results.policies[best][metric.name].value
    others = _changes(best, results.changes[best], metric, results)
    if settings.hold_p90_s:
        lead = f"{best} holds a p90 of {duration(settings.hold_p90_s)} up to {rate(value)} requests a second"
    elif others:
        lead = f"{best} has the lowest mean latency, {duration(value)}"
    else:
        lead = f"{best} has a mean latency of {duration(value)}"
    if not others:
        return f"{lead}."
    if results.repeats < 2:
        gaps = listed([_gap(name, change) for name, change in others.items()])
        return f"{lead}: {gaps}. One repeat cannot tell that from noise."
    if all(change.within_noise for change in others.values()):
        return f"{_NO_WINNER}: {lead}, but that is within noise of {listed([*others])}."
    return f"{lead}: {_gaps(others)}."


def _against(ours: list[str], theirs: list[str], settings: Settings, results: Results) -> Iterator[str]:
    own, rival = (best_of(names, settings, results) or names[0] for names in (ours, theirs))
    titles = {own: f"DLB ({own})", rival: rival}
    ahead, behind = (own, rival) if best_of(titles, settings, results) == own else (rival, own)
    metric = metrics_of(settings)[0]
    change = results.changes[ahead][behind].get(metric.name)
    if _fails_more(behind, ahead, results):
        found = results.policies[behind][ERRORS.name]
        share, against = percent(found.value), percent(results.policies[ahead][ERRORS.name].value)
        evidence = f"{titles[behind]} failed {share} of its requests, against {against}"
        bounds = interval(ERRORS, found)
    elif change:
        values = [metric.show(results.policies[name][metric.name].value) for name in (ahead, behind)]
        what = (
            f"capacity at a p90 of {duration(settings.hold_p90_s)}" if settings.hold_p90_s else "mean latency"
        )
        evidence = f"its {what} is {_more_or_less(change.value)}, {' against '.join(values)}"
        bounds = _range(change)
    else:
        yield f"{_NO_WINNER}: {titles[behind]} has no result to set against that of {titles[ahead]}."
        return
    sureness = f"(95% confidence interval over {counted(results.repeats, 'repeat')}: {bounds})"
    if _beats(ahead, behind, settings, results):
        yield f"{titles[ahead]} beats {titles[behind]}: {evidence} {sureness}."
    else:
        doubt = f"that is within noise {sureness}" if bounds else "one repeat cannot tell that from noise"
        yield f"{_NO_WINNER}: {titles[ahead]} leads {titles[behind]}, as {evidence}, but {doubt}."
    rest = [name for name in theirs if name != rival and not _fails_more(name, own, results)]
    if (others := _changes(own, rest, metric, results)) and results.repeats > 1:
        yield f"{titles[own]} is {_gaps(others)}."


def _beats(name: str, other: str, settings: Settings, results: Results) -> bool:
    """Whether the lead that `name` has is beyond noise."""
    if settings.against and _fails_more(other, name, results):
        low = results.policies[other][ERRORS.name].low
        return low is not None and low > results.policies[name][ERRORS.name].value
    change = results.changes[name][other].get(metrics_of(settings)[0].name)
    return change is not None and not change.within_noise


def _fails_more(name: str, other: str, results: Results) -> bool:
    own, theirs = (results.policies[each].get(ERRORS.name) for each in (name, other))
    return bool(own and theirs and own.value > theirs.value + TOLERATED_ERROR_RATE)


def _changes(name: str, others: Iterable[str], metric: Metric, results: Results) -> dict[str, Change]:
    return {other: change for other in others if (change := results.changes[name][other].get(metric.name))}


def _gaps(changes: dict[str, Change]) -> str:
    clear = listed([_gap(name, change) for name, change in changes.items() if not change.within_noise])
    tied = listed([name for name, change in changes.items() if change.within_noise])
    return ", but ".join(filter(None, [clear, tied and f"within noise of {tied}"]))


def _gap(other: str, change: Change) -> str:
    return f"{signed(change.value)[1:]} {'below' if change.value < 0 else 'above'} {other}"


def _more_or_less(share: float) -> str:
    return f"{signed(share)[1:]} {'lower' if share < 0 else 'higher'}"


def _range(change: Change) -> str:
    if change.low is None or change.high is None:
        return ""
    if change.low <= 0 <= change.high:
        return f"{_more_or_less(change.low)} to {_more_or_less(change.high)}"
    least, most = sorted([change.low, change.high], key=abs)
    return f"{signed(least)[1:]} to {_more_or_less(most)}"


def _opening(sentence: str) -> str:
    """A name keeps its letter case, even at the start."""
    return f"N{sentence[1:]}" if sentence.startswith(_NO_WINNER) else sentence
