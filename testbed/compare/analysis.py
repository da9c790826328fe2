"""From finished runs to results: estimates, differences, warnings and the answer."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from testbed.compare import search
from testbed.compare.answer import answer, best_of, clear_winner, standing
from testbed.compare.cpu_pressure import pressure_warning
from testbed.compare.figures import CAPACITY, ERRORS, Metric, metrics_of
from testbed.compare.intervals import change, estimate
from testbed.compare.record import Change, Comparison, Figures, Results, Settings, Trial
from testbed.run.formatting import counted, duration, percent


def analyse(comparison: Comparison) -> Results:
    settings = comparison.settings
    groups = counted_runs(comparison)
    samples = {policy: [_figures(runs, settings) for runs in repeats] for policy, repeats in groups.items()}
    metrics = metrics_of(settings)
    results = Results(repeats=min(map(len, samples.values()), default=0))
    for policy, own in samples.items():
        results.policies[policy] = {
            metric.name: estimate(values, is_share=metric.is_share)
            for metric in metrics
            if (values := _values(own, metric))
        }
        results.changes[policy] = {
            other: dict(_changes(own, theirs, metrics, alike=_are_alike(policy, other, settings)))
            for other, theirs in samples.items()
            if other != policy
        }
    results.best = best_of(results.policies, settings, results)
    results.warnings = list(dict.fromkeys(_warnings(comparison, results, groups)))
    if unsent := _unsent(groups, settings):
        results.answer = unsent
    else:
        results.answer, results.winner = answer(comparison, results), clear_winner(settings, results)
        results.standing = standing(settings, results)
    return results


def counted_runs(comparison: Comparison) -> dict[str, list[list[Trial]]]:
    """For each policy that finished a repeat, its runs in each repeat that all of them finished."""
    settings = comparison.settings
    runs: dict[str, dict[int, list[Trial]]] = {policy: defaultdict(list) for policy in settings.policies}
    for trial in comparison.runs:
        if trial.policy in runs:
            runs[trial.policy][trial.repeat].append(trial)
    finished = {
        policy: whole
        for policy, repeats in runs.items()
        if (whole := {repeat for repeat, trials in repeats.items() if _is_whole(trials, settings)})
    }
    shared = sorted(set.intersection(*finished.values())) if finished else []
    return {policy: [runs[policy][repeat] for repeat in shared] for policy in finished if shared}


def _is_whole(trials: Sequence[Trial], settings: Settings) -> bool:
    return not settings.hold_p90_s or search.next_load(trials, settings.hold_p90_s) is None


def _figures(trials: Sequence[Trial], settings: Settings) -> Figures:
    return (
        {CAPACITY.name: search.capacity_rps(trials, settings)} if settings.hold_p90_s else trials[0].figures
    )


def _values(repeats: Sequence[Figures], metric: Metric) -> list[float]:
    """None at all unless every repeat has one, since those that lack it are not a fair sample."""
    values = [value for figures in repeats if (value := figures.get(metric.name)) is not None]
    return values if len(values) == len(repeats) else []


def _changes(
    own: Sequence[Figures], theirs: Sequence[Figures], metrics: Sequence[Metric], *, alike: bool
) -> Iterator[tuple[str, Change]]:
    """One interval in twenty leaves out the truth, so what is known to be noise is called so."""
    for metric in metrics:
        values, others = _values(own, metric), _values(theirs, metric)
        if values and others and all(values + others) and not metric.is_share:
            found = change(values, others)
            yield metric.name, replace(found, within_noise=found.within_noise or alike)


def _unsent(groups: dict[str, list[list[Trial]]], settings: Settings) -> str | None:
    """Requests that never left the generator count as failures, and are no contender's fault."""
    if settings.hold_p90_s or len(groups) < 2:  # A search overloads on purpose, and one alone wins nothing.
        return None
    for trial, *_ in itertools.chain(*groups.values()):
        unsent, requests = (trial.figures.get(name) or 0 for name in ("unsent", "requests"))
        if unsent > search.TOLERATED_ERROR_RATE * requests:
            return (
                f"No clear winner: the generator could not send {percent(unsent / requests)} of the requests "
                f"of {trial.folder}, so the contenders did not meet the same load."
            )
    return None


def _are_alike(policy: str, other: str, settings: Settings) -> bool:
    return any(policy in names and other in names for names in settings.alike)


def _warnings(
    comparison: Comparison, results: Results, groups: dict[str, list[list[Trial]]]
) -> Iterator[str]:
    settings = comparison.settings
    if not comparison.finished:
        left_out = [policy for policy in settings.policies if policy not in groups]
        yield (
            f"The comparison was cut short after {counted(len(comparison.runs), 'run')}. "
            f"The figures are of {results.repeats} of its {counted(settings.repeats, 'repeat')}"
            + (f", without {', '.join(left_out)}." if left_out and groups else ".")
        )
    yield from settings.caveats
    yield from _unequal_lengths(comparison.runs)
    if warning := pressure_warning(comparison.runs):
        yield warning
    for policy, own in results.policies.items():
        if settings.hold_p90_s and CAPACITY.name not in own:
            yield _unbounded(policy, groups[policy], settings.hold_p90_s)
        elif ERRORS.name in own and own[ERRORS.name].value > search.TOLERATED_ERROR_RATE:
            share = percent(own[ERRORS.name].value)
            yield f"{share} of requests failed under {policy}. Its latencies are of the others alone."
    if warned := [trial for trial in comparison.runs if trial.warnings]:
        more = f" ({counted(len(warned) - 1, 'other run')} had warnings too.)" if len(warned) > 1 else ""
        yield f"In {warned[0].folder}: {' '.join(warned[0].warnings)}{more}"


def _unequal_lengths(trials: Sequence[Trial]) -> Iterator[str]:
    """The generator shrinks requests to fit the context that is listed, and not every router lists one."""
    for one, other in itertools.product([trial for trial in trials if trial.shrunk_to], trials):
        same_arrivals = (one.repeat, one.load) == (other.repeat, other.load)
        if same_arrivals and one.shrunk_to and one.shrunk_to < (other.shrunk_to or math.inf):
            yield (
                f"The longest requests were shorter for {one.policy} than for {other.policy}, to fit the "
                f"context of {one.shrunk_to:,} tokens that it lists. A lower `load.scale` makes them equal."
            )
            return


def _unbounded(policy: str, repeats: Sequence[Sequence[Trial]], p90_s: float) -> str:
    opening = f"In a repeat, {policy} held a p90 of {duration(p90_s)}"
    if all(search.best_load(trials, p90_s) for trials in repeats):
        return f"{opening} at every load tried: start from a higher one."
    return f"{opening} at no load tried: allow a longer p90."
