"""Runs every contender on every scenario, and compares each with the reference.

A finished run is kept on disk, so a study that is stopped resumes. It is known by a digest of all that
decides the run, the source code included, so a result is never reused after the routers have changed.
"""

import hashlib
import statistics
from collections.abc import Callable, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import msgspec
from joblib import Memory, Parallel, delayed
from msgspec import Struct
from msgspec.structs import asdict, replace

from loadgen.plan import LoadError
from loadgen.traces.files import trace_files
from router.core.policy import COSTS, Policy
from router.core.settings import Settings
from testbed.confidence import margin_of
from testbed.errors import UserError, user_errors
from testbed.sim.baselines import Baseline
from testbed.sim.experiments import Case
from testbed.sim.run import simulate
from testbed.sim.scenario import Scenario, floor_s
from testbed.sim.tally import Figures, Result

_SOURCES = ("router", "servers", "loadgen", "testbed")


class Run(Struct, frozen=True):
    scenario: Scenario
    settings: Settings | Baseline
    seed: int

    @property
    def digest(self) -> str:
        digest = hashlib.sha256(_source_hash() + msgspec.json.encode(self))
        if (plan := self.scenario.plan) and plan.trace:
            for path in trace_files(Path(plan.trace.path)):
                digest.update(b"%d" % path.stat().st_mtime_ns)
        return digest.hexdigest()


class Sample(Struct, frozen=True):
    """A case and the seeds of its trials. Confidence intervals are over samples."""

    case: Case
    seeds: tuple[int, ...]

    def runs(self, contender: str) -> list[Run]:
        scenario, settings = self.case.scenario, self.case.contenders[contender]
        if not _reads_models(settings):  # So one run serves for every level of noise.
            scenario = replace(scenario, cells=tuple(replace(c, model_error=1.0) for c in scenario.cells))
        return [Run(scenario, settings, seed) for seed in self.seeds]


class WorkloadScore(Struct, frozen=True, kw_only=True):
    """Each is the mean over runs."""

    errors: float
    mean_s: float
    p90_s: float
    ttft_p50_s: float
    ttft_p99_s: float
    cache_hit_rate: float


class Score(WorkloadScore, frozen=True, kw_only=True):
    """`mean` and `p90` are relative to the reference. Each `_ci` is half of a 95% interval, or None."""

    mean: float
    p90: float
    mean_ci: float | None
    p90_ci: float | None
    errors_ci: float | None
    workloads: dict[str, WorkloadScore]


class Comparison(Struct, frozen=True):
    floor: float | None
    policies: dict[str, Score]
    reference: str


def run_all(
    samples: Sequence[Sample], store: Path, jobs: int, progress: Callable[[int, int], None]
) -> dict[str, Result]:
    """The result of every run of the samples, by its digest."""
    runs = {run.digest: run for s in samples for name in s.case.contenders for run in s.runs(name)}
    finish = Memory(store, verbose=0).cache(_finish, ignore=["run"])
    # The longest go first, so that none is left to run alone at the end.
    digests = sorted(runs, key=lambda digest: (-_requests(runs[digest]), digest))
    results: dict[str, Result] = {}
    progress(0, len(runs))
    parallel = Parallel(n_jobs=jobs, return_as="generator_unordered", batch_size=1)
    for digest, result in parallel(delayed(finish)(digest, runs[digest]) for digest in digests):
        results[digest] = result
        progress(len(results), len(runs))
    return results


def compare(samples: Sequence[Sample], results: dict[str, Result]) -> Comparison:
    reference = samples[0].case.reference

    def measured(contender: str, measure: Callable[[Result], float]) -> list[float]:
        """For each sample, the mean over its trials."""
        return [statistics.fmean(measure(results[r.digest]) for r in s.runs(contender)) for s in samples]

    def relative(contender: str, measure: Callable[[Result], float]) -> list[float]:
        pairs = zip(measured(contender, measure), measured(reference, measure), strict=True)
        return [own / other for own, other in pairs]

    def score(contender: str) -> Score:
        means = relative(contender, lambda result: result.mean_s)
        p90s = relative(contender, lambda result: result.p90_s)
        errors = measured(contender, _error_rate)
        runs = [results[run.digest] for sample in samples for run in sample.runs(contender)]
        names = sorted({name for run in runs for name in run.workloads})
        return Score(
            **asdict(_averaged(runs)),
            mean=statistics.fmean(means),
            p90=statistics.fmean(p90s),
            mean_ci=margin_of(means),
            p90_ci=margin_of(p90s),
            errors_ci=margin_of(errors),
            workloads={n: _averaged([run.workloads[n] for run in runs if n in run.workloads]) for n in names},
        )

    references_s = measured(reference, lambda result: result.mean_s)
    if not all(references_s):
        raise UserError("no request was served after the warm-up: give the load more time or a higher rate")
    floors = [
        least_s / reference_s
        for sample, reference_s in zip(samples, references_s, strict=True)
        if (least_s := floor_s(sample.case.scenario))
    ]
    floor = statistics.fmean(floors) if len(floors) == len(samples) else None
    return Comparison(floor, {name: score(name) for name in samples[0].case.contenders}, reference)


def _averaged(runs: Sequence[Figures]) -> WorkloadScore:
    fields = [field for field in WorkloadScore.__struct_fields__ if field != "errors"]
    means = {field: statistics.fmean(getattr(run, field) for run in runs) for field in fields}
    return WorkloadScore(errors=statistics.fmean(map(_error_rate, runs)), **means)


def _error_rate(figures: Figures) -> float:
    return figures.errors / (figures.requests or 1)


def _reads_models(settings: Settings | Baseline) -> bool:
    if isinstance(settings, Baseline):
        return False
    return settings.policy is Policy.AUTO or COSTS[settings.policy].is_modelled or settings.affinity


def _requests(run: Run) -> float:
    return run.scenario.demand_rps * run.scenario.duration_s


def _finish(digest: str, run: Run) -> tuple[str, Result]:
    with user_errors(LoadError):
        return digest, simulate(run.scenario, run.settings, run.seed)


@cache
def _source_hash() -> bytes:
    digest = hashlib.sha256()
    for spec in map(find_spec, _SOURCES):
        assert spec and spec.origin
        for path in sorted(Path(spec.origin).parent.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()
