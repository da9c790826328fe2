"""`timeline.json`: what the routers said of the run's model while the run lasted.

Users keep this file, so fields may be added but never renamed or given another meaning.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated

from msgspec import Meta, Struct

from router.core.model.latency import LatencyModel
from router.core.status import Measured, PoolStatus, Status
from router.protocol.bounds import Amount, Count, Fraction

TIMELINE_FILE = "timeline.json"
TIMELINE_VERSION = 1
FIRST_INTERVAL_S = 0.5
MAX_MOMENTS = 1_200

_HEARD = ("ready", "draining", "drained")  # Of any other cell, a root has only old news.


class Mark(Struct, frozen=True):
    """An event, on the run's time axis. A length of 0 is an instant, and None lasts until the end."""

    at_s: Amount
    for_s: Amount | None
    label: str


class Reading(Struct, omit_defaults=True):
    """One cell at one moment."""

    rif: Count
    servers: Count  # Those that are ready.
    aversion: Fraction = 0.0  # The highest that any root has for it.


class Moment(Struct):
    at_s: Amount
    cells: dict[str, Reading]  # A cell that no router had news of is left out.
    policies: dict[str, str] = {}  # The one in force, by origin.


class Curve(Struct):
    """A cell's latency model when it was last seen, with what it was fitted to if a leaf was asked."""

    model: LatencyModel
    samples: Count
    measured: list[Measured] = []


class Timeline(Struct, kw_only=True):
    version: int = TIMELINE_VERSION
    interval_s: Annotated[float, Meta(gt=0)] = FIRST_INTERVAL_S
    marks: list[Mark] = []
    moments: list[Moment] = []
    curves: dict[str, Curve] = {}

    def add(self, at_s: float, model: str, statuses: Sequence[Status]) -> None:
        """Takes in the answers of one round. When it is full, every other moment goes."""
        moment = Moment(round(at_s, 3), {})
        for _, cell, pool in sorted(_sightings(model, statuses), key=lambda sighting: sighting[0]):
            if cell not in moment.cells:
                moment.cells[cell] = Reading(pool.rif, pool.servers)
                self._learn(cell, pool)
        for status in statuses:
            if endpoint := status.endpoints.get(model):
                moment.policies[status.cell] = endpoint.in_force
                for cell, route in endpoint.cells.items():
                    if reading := moment.cells.get(cell):
                        reading.aversion = max(reading.aversion, round(route.aversion, 3))
        self.moments.append(moment)
        if len(self.moments) > MAX_MOMENTS:
            self.moments = self.moments[::2]
            self.interval_s *= 2

    def _learn(self, cell: str, pool: PoolStatus) -> None:
        # A root's copy has no samples, so it does not replace that of a leaf which was late this once.
        known = self.curves.get(cell)
        if pool.model and (pool.measured or not (known and known.measured)):
            self.curves[cell] = Curve(pool.model, pool.samples, pool.measured)


def _sightings(model: str, statuses: Sequence[Status]) -> Iterator[tuple[float, str, PoolStatus]]:
    """What each router says of each cell, after the age of that news. A leaf has it at first hand."""
    for status in statuses:
        if pool := status.pools.get(model):
            yield -math.inf, status.cell, pool
        if endpoint := status.endpoints.get(model):
            for name, route in endpoint.cells.items():
                cell = status.cells.get(name)
                if cell and cell.probe_age_s is not None and cell.health in _HEARD:
                    yield cell.probe_age_s, name, route.pool
