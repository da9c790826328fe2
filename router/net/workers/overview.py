"""The supervisor's answers about the whole address: whether it is ready, its status, metrics and records."""

import asyncio
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain

from prometheus_client import ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from router.core.combining import combined
from router.core.status import Status, WorkerStatus
from router.net.admin.metrics import Metrics
from router.net.inquiry import Answer
from router.net.pressure import in_slices
from router.net.workers.child import Child, State
from router.net.workers.messages import (
    Beat,
    GetLegacy,
    GetMetrics,
    GetRecords,
    GetStatus,
    IsReady,
    Legacy,
    Reading,
)

_LEARNING_S = 10.0  # A worker may take so long to find every model.


class Overview(Collector):
    """Workers hand their counts over as they go, so the totals outlive them."""

    def __init__(self, children: Mapping[int, Child]) -> None:
        self.restarts = Counter[int]()
        self.is_draining = False
        self._children = children
        self._metrics = Metrics(process=self)
        self._is_ready = False

    def hear(self, beat: Beat) -> None:
        if beat.counts:
            self._metrics.add(beat.counts)
        self._review_readiness()

    def forget_the_gone(self) -> None:
        """Drops the series that no worker has a use for, unless one is too new to say."""
        children = self._children.values()
        labels = [child.beat.labels for child in children if child.beat]
        is_one_new = any(self.restarts[child.number] and child.age_s < _LEARNING_S for child in children)
        if len(labels) == len(children) and not is_one_new:
            self._metrics.keep_only(*(frozenset().union(*kind) for kind in zip(*labels, strict=True)))

    async def answer(self, question: object) -> object:
        match question:
            case IsReady():
                self._review_readiness()
                return self._is_ready
            case GetStatus():
                return whole.status if (whole := await self._read()) else None
            case GetMetrics():
                return await self._page()
            case GetRecords():
                return await self._records(question)
            case GetLegacy():
                return await self._legacy()
        raise ValueError(question)

    def collect(self) -> Iterator[Metric]:
        """In place of one process's own metrics: the same, for all of them together."""
        states = [child.state for child in self._children.values()]
        running = sum(state < State.SILENT for state in states)
        yield GaugeMetricFamily("dlb_workers", "Workers that run and answer.", running)
        yield CounterMetricFamily("dlb_worker_restarts", "Workers that were replaced.", self.restarts.total())
        totals, times = Counter[str](), os.times()
        for pid in filter(None, (child.pid for child in self._children.values())):
            for family in ProcessCollector(pid=partial(int, pid), registry=None).collect():
                totals[family.name] += family.samples[0].value  # type: ignore[assignment]
        totals["process_cpu_seconds"] += times.children_user + times.children_system  # type: ignore[assignment]
        del totals["process_start_time_seconds"]
        for family in ProcessCollector(registry=None).collect():
            family.samples = [
                each._replace(value=each.value + totals[family.name]) for each in family.samples
            ]
            yield family

    def _review_readiness(self) -> None:
        """It becomes ready when all are, so that the first clients are spread, and stays so while any is."""
        children = [child for child in self._children.values() if child.state is not State.DOWN]
        ready = [bool(child.beat and child.beat.is_ready) for child in children]
        self._is_ready = any(ready) and (self._is_ready or all(ready))

    async def _read(self) -> Reading | None:
        children = [*self._children.values()]
        readings: list[Reading | None] = await asyncio.gather(*(each.ask(GetStatus()) for each in children))
        if not (given := [*filter(None, readings)]):
            return None
        status = combined([each.status for each in given])
        status.draining = self.is_draining
        status.workers = [
            self._describe(child, reading.status if reading else None)
            for child, reading in zip(children, readings, strict=True)
        ]
        return Reading(status, sum(each.buffered_bytes for each in given))

    def _describe(self, child: Child, status: Status | None) -> WorkerStatus:
        state = child.state.name.lower().replace("_", " ")
        worker = WorkerStatus(child.number, child.pid, state, self.restarts[child.number])
        if status:
            worker.connections = child.open_connections
            worker.id, worker.in_flight, worker.lag_s = status.id, status.in_flight, status.lag_s
        return worker

    async def _page(self) -> bytes | None:
        """A worker beats before it answers, so the counts are up to date."""
        if not (whole := await self._read()):
            return None
        self.forget_the_gone()
        return b"".join(await in_slices(self._metrics.page(whole.status, whole.buffered_bytes)))

    async def _records(self, question: GetRecords) -> Answer:
        children = [child for child in self._children.values() if child.state < State.STARTING]
        found = await asyncio.gather(*(child.ask(question) for child in children))
        silent = (f"worker {child.number}" for child, own in zip(children, found, strict=True) if own is None)
        return Answer((*chain.from_iterable(filter(None, found)),), (*silent,))

    async def _legacy(self) -> Legacy | None:
        for child in sorted(self._children.values(), key=lambda child: -child.age_s):
            legacy: Legacy | None = await child.ask(GetLegacy())
            if legacy:
                return legacy
        return None
