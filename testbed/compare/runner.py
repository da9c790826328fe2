"""Conducts a comparison: which run comes next, and what is kept of it.

Every policy has its turn before any has another, and the order rotates, so that a machine or a fleet that
drifts favours none. Within a repeat the seed, and so the arrivals, are the same. Each run salts its prompts
anew, so none finds another's cache.
"""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from msgspec.structs import replace

from testbed.compare import search
from testbed.compare.contender import Contender
from testbed.compare.folder import add_figures, save, write_comparison
from testbed.compare.record import Comparison, Settings, Trial
from testbed.compare.target import Target
from testbed.fleet.demand import load_plan, marks, origin_names, with_warmup
from testbed.fleet.describe import describe_events, describe_load
from testbed.fleet.launch import say
from testbed.fleet.spec import TestbedSpec
from testbed.run.formatting import counted, duration, percent, rate


def run_comparison(
    target: Target, contenders: Sequence[Contender], repeats: int, warmup_s: float, hold_p90_s: float | None
) -> Comparison:
    """However it ends, the folder has a report of the runs that finished."""
    settings = Settings(
        policies=[contender.name for contender in contenders],
        repeats=repeats,
        warmup_s=warmup_s,
        duration_s=target.spec.load.duration_s,
        hold_p90_s=hold_p90_s,
        events=marks(target.spec),
        homes={name: cell for cell, names in origin_names(target.roots).items() for name in names},
        facts=_facts(target),
    )
    comparison = Comparison(started=datetime.now(UTC).isoformat(timespec="seconds"), settings=settings)
    say(_outlook(settings))
    try:
        for contender, repeat, load in turns(contenders, comparison):
            comparison.runs.append(_run(target, comparison, contender, repeat, load))
            save(target.folder, comparison)
        comparison.finished = True
    finally:
        if comparison.runs:
            page = write_comparison(target.folder, comparison)
            say(f"Report: {page}" if comparison.finished else f"Cut short. What finished is in {page}")
    return comparison


def turns(contenders: Sequence[Contender], comparison: Comparison) -> Iterator[tuple[Contender, int, float]]:
    """Each run's policy, repeat and load. A search reads the runs that the caller has added meanwhile."""
    for repeat in range(1, comparison.settings.repeats + 1):
        first = (repeat - 1) % len(contenders)
        waiting = [*contenders[first:], *contenders[:first]]
        while waiting:
            contender = waiting.pop(0)
            if load := _next_load(comparison, contender.name, repeat):
                yield contender, repeat, load
                waiting.append(contender)


def _next_load(comparison: Comparison, policy: str, repeat: int) -> float | None:
    now, before = (
        [trial for trial in comparison.runs if (trial.policy, trial.repeat) == (policy, number)]
        for number in (repeat, repeat - 1)
    )
    if (p90_s := comparison.settings.hold_p90_s) is None:
        return None if now else 1.0
    return search.next_load(now, p90_s, first=search.best_load(before, p90_s) or 1.0)


def _run(target: Target, comparison: Comparison, contender: Contender, repeat: int, load: float) -> Trial:
    settings, number = comparison.settings, len(comparison.runs) + 1
    spec = with_warmup(_varied(target.spec, repeat, load), settings.warmup_s)
    plan = load_plan(spec, target.roots, load * target.sized.rate_rps, target.sized.scale)
    trial = Trial(
        policy=contender.name,
        repeat=repeat,
        load=load,
        rate_rps=load * target.sized.rate_rps or None,
        folder=f"{number:03}-{contender.name.replace(':', '-')}",
    )
    size = f", {rate(trial.rate_rps)} requests a second" if trial.rate_rps else f", speed × {load:.3g}"
    say(f"Run {number}: {contender.name}, repeat {repeat} of {settings.repeats}{size}")
    trial.cpu_pressure = target.run(contender, spec, plan, settings.warmup_s, target.folder / trial.folder)
    add_figures(target.folder, comparison, trial)
    mean_s, p90_s, errors = map(trial.figures.get, ("mean_s", "p90_s", "error_rate"))
    say(f"  mean {duration(mean_s)}, p90 {duration(p90_s)}, errors {percent(errors)}")
    return trial


def _varied(spec: TestbedSpec, repeat: int, load: float) -> TestbedSpec:
    trace = spec.load.trace
    faster = trace.faster(load) if trace else None
    return replace(spec, load=replace(spec.load, seed=spec.load.seed + repeat - 1, trace=faster))


def _facts(target: Target) -> dict[str, str]:
    facts = {"load": describe_load(target.spec).removeprefix("Load: ")}
    facts |= {f"event {number}": line for number, line in enumerate(describe_events(target.spec), start=1)}
    return facts | target.facts


def _outlook(settings: Settings) -> str:
    runs = settings.repeats * len(settings.policies)
    each_s = settings.warmup_s + settings.duration_s
    if settings.hold_p90_s:
        return f"Searching: {3 * runs} to {search.MAX_RUNS * runs} runs of {each_s:g} s"
    return f"Comparing: {counted(runs, 'run')} of {each_s:g} s, so at least {runs * each_s / 60:.1f} minutes"
