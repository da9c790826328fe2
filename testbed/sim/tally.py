"""What one run measured. Latencies go into a histogram, so memory does not grow with a run's length."""

import math
from collections import Counter, defaultdict

from msgspec import Struct

_BINS_PER_E = 200  # A bin is half a percent wide.
_SHORTEST_S = 1e-9


class Group(Struct):
    """The successes of one workload."""

    requests: int = 0
    total_s: float = 0.0
    travelled: int = 0  # Those served outside the cell at which they arrived.


class Result(Struct, frozen=True, kw_only=True):
    """Latencies are of successes, from end to end, and 0 if there were none."""

    version: int = 1
    requests: int
    errors: int
    mean_s: float
    p90_s: float
    p99_s: float
    cache_hit_rate: float
    cells: dict[str, int]
    workloads: dict[str, Group]


class Tally:
    def __init__(self) -> None:
        self.errors = self.prompt_tokens = self.cached_tokens = 0
        self._bins: defaultdict[int, int] = defaultdict(int)
        self._cells: Counter[str] = Counter()
        self._workloads: defaultdict[str, Group] = defaultdict(Group)

    def served(self, workload: str, cell: str, origin: str, latency_s: float) -> None:
        self._bins[round(_BINS_PER_E * math.log(latency_s + _SHORTEST_S))] += 1
        self._cells[cell] += 1
        group = self._workloads[workload]
        group.requests += 1
        group.total_s += latency_s
        group.travelled += cell != origin

    def result(self) -> Result:
        served = self._cells.total()
        return Result(
            requests=served + self.errors,
            errors=self.errors,
            mean_s=sum(group.total_s for group in self._workloads.values()) / (served or 1),
            p90_s=self._quantile_s(0.9 * served),
            p99_s=self._quantile_s(0.99 * served),
            cache_hit_rate=self.cached_tokens / (self.prompt_tokens or 1),
            cells=dict(self._cells),
            workloads=dict(self._workloads),
        )

    def _quantile_s(self, rank: float) -> float:
        for index in sorted(self._bins):
            rank -= self._bins[index]
            if rank <= 0:
                return math.exp(index / _BINS_PER_E)
        return 0.0
