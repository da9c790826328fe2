"""Writes Prometheus's text a few series at a time, so that a large page never holds up the loop."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate
from operator import add
from typing import Any, Self

from prometheus_client import generate_latest
from prometheus_client.core import HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
Labels = tuple[str, ...]

_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 80, 160, 320, 640, 1280, 2560)
_BOUNDS = [*map(floatToGoString, _BUCKETS_S), "+Inf"]
_SERIES_AT_ONCE = 10


class Histogram:
    """Plain numbers, since the library's take a lock for each count."""

    __slots__ = ("counts", "total_s")

    def __init__(self) -> None:
        self.counts, self.total_s = [0] * len(_BOUNDS), 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(_BUCKETS_S, seconds)] += 1
        self.total_s += seconds

    def __iadd__(self, other: Self) -> Self:
        self.counts = [*map(add, self.counts, other.counts)]
        self.total_s += other.total_s
        return self


class _Only(Collector):
    def __init__(self, family: Metric) -> None:
        self._family = family

    def collect(self) -> list[Metric]:
        return [self._family]


def write(new_family: Callable[[], Any], series: Mapping[Labels, Any]) -> Iterator[bytes]:
    items = [*series.items()]
    for start in range(0, len(items) or 1, _SERIES_AT_ONCE):
        family = new_family()
        for labels, value in items[start : start + _SERIES_AT_ONCE]:
            if isinstance(family, HistogramMetricFamily):
                family.add_metric(
                    labels, [*zip(_BOUNDS, accumulate(value.counts), strict=True)], value.total_s
                )
            else:
                family.add_metric(labels, value)
        text = generate_latest(_Only(family))
        yield text.split(b"\n", 2)[2] if start else text  # Its HELP and TYPE lines come once.
