"""A root's view of one cell: which of its leaves live, how far away it is, and the load on its pools."""

import math
from collections import OrderedDict
from collections.abc import Collection, Mapping

from router.core.aversion import ErrorRate
from router.core.catalog import Card
from router.core.demand import Demand
from router.core.liveness import Health, Liveness
from router.core.messages import PoolReport, Probe, Report
from router.core.settings import Tuning

_FULL_REPORT_INTERVAL_S = 1.0
_RTT_WINDOW_S = 5.0
_MAX_UNANSWERED = 512
_MODEL_MEMORY_S = 600.0  # A model that lost its servers is "unavailable" for this long, and then unknown.
_TRIES_THROUGH_A_BALANCER = 3
_HERD = 1.5  # Roots in other cells have the same news, and make some of the same choices.


class RoundTrip:
    """The least of the last two windows. Queueing only ever adds to a measurement."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._current = math.inf
        self._previous = math.inf
        self._window_at = -math.inf

    def record(self, now: float, rtt_s: float) -> None:
        if now - self._window_at > _RTT_WINDOW_S:
            self._previous, self._current, self._window_at = self._current, math.inf, now
        if rtt_s < self._current:
            self._current, self.seconds = rtt_s, min(rtt_s, self._previous)


class Door:
    """An address at which the cell's leaves answer: one leaf, or a balancer before several."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.liveness = Liveness()
        self.health = Health.BARRED
        self.verified = False  # It has named the right cell. Until then no request may go there.
        self.listed = True  # Once it is not, it is still watched until its requests end.
        self.in_flight = 0
        self.unanswered: OrderedDict[int, float] = OrderedDict()


class Target:
    """One of a cell's pools, as somewhere to send a request."""

    def __init__(self, cell: "Cell", report: PoolReport) -> None:
        self.cell = cell
        self.name = cell.name
        self.report = report
        self.errors = ErrorRate()
        self.in_flight = 0
        self.probed_load = 0.0
        self.load = 0.0  # What a request sent now would meet. See `_reckon`.
        # Requests sent after the last answered probe, which therefore cannot have counted them.
        self._unseen: OrderedDict[object, float] = OrderedDict()
        self._gone = 0  # Requests that it did count, and that have ended or are about to.
        self._reckon()

    def hold(self, now: float, trip: object) -> None:
        self.in_flight += 1
        self._unseen[trip] = now
        self._reckon()

    def release(self, trip: object) -> None:
        self.in_flight -= 1
        if self._unseen.pop(trip, None) is None:
            self._gone += 1
        self._reckon()

    def health(self, tried: Mapping[str, int]) -> Health:
        health = self.cell.health_after(tried) if tried else self.cell.health
        return health if self.report.servers else max(health, Health.SILENT)

    def update(self, now: float, report: PoolReport, probed_at: float) -> None:
        self.report = report
        if report.error_rate:
            self.errors.raise_to(now, report.error_rate)
        unseen = self._unseen
        while unseen and next(iter(unseen.values())) < probed_at:
            unseen.popitem(last=False)
        ending = min((now - probed_at) / report.estimate.model.base_s, 1) / 2 if report.estimate else 0
        self._gone = round(ending * (self.in_flight - len(unseen)))
        self._reckon()

    def _reckon(self) -> None:
        """A probe is a round trip old. What this root has changed since, its replicas have changed too."""
        rif, servers = self.report.rif, self.report.servers or 1
        expected = rif + _HERD * self.cell.roots * (len(self._unseen) - self._gone)
        self.probed_load, self.load = rif / servers, expected / servers if expected > 0 else 0.0


class Cell:
    def __init__(self, name: str) -> None:
        self.name = name
        self.doors: dict[str, Door] = {}
        self.drained = False
        self.gateway = False
        self.roots = 1  # This root and its replicas.
        self.health = Health.BARRED
        self.rtt = RoundTrip()
        self.probed_at = -math.inf  # When the probe behind the newest report was sent.
        self.cards: dict[str, Card] = {}
        self.targets: dict[str, Target] = {}  # By model.
        self.demands: tuple[Demand, ...] = ()  # To go with the next probe.
        self._pools: dict[str, Target] = {}
        self._missed_at: dict[str, float] = {}
        self._full_at = -math.inf
        self._replaced_at = -math.inf
        self._probes = 0
        self._turns = 0

    @property
    def balanced(self) -> bool:
        """Whether a door may lead to a different leaf on each connection."""
        return self.gateway or len(self.doors) == 1

    def list_doors(self, now: float, urls: Collection[str]) -> None:
        if urls and self.doors and self.doors.keys().isdisjoint(urls):
            self._replaced_at = now
        self.doors |= {url: Door(url) for url in urls if url not in self.doors}
        for url, door in self.doors.items():
            door.listed = url in urls

    def refresh(self, now: float, tuning: Tuning) -> bool:
        """Judges each door again. True if that changed the cell's health."""
        best = barred = Health.BARRED
        # When all the doors are replaced at once, the old ones serve until a new one has answered.
        overlap = now - self._replaced_at < tuning.silence_s and not any(
            door.listed and door.verified for door in self.doors.values()
        )
        for door in [*self.doors.values()]:
            listed = door.listed or overlap
            usable = door.verified and listed and door.liveness.silent_s(now) <= tuning.give_up_s
            door.health = door.liveness.health(now, tuning) if usable and not self.drained else barred
            if door.health < best:
                best = door.health
            if not (listed or door.in_flight):
                del self.doors[door.url]
        changed, self.health = best is not self.health, best
        return changed

    def health_after(self, tried: Mapping[str, int]) -> Health:
        return min((self._door_health(door, tried) for door in self.doors.values()), default=Health.BARRED)

    def next_door(self, tried: Mapping[str, int]) -> Door:
        """Takes the healthiest doors in rotation."""
        if len(self.doors) == 1:
            return next(iter(self.doors.values()))
        best = self.health_after(tried) if tried else self.health
        doors = [door for door in self.doors.values() if self._door_health(door, tried) is best]
        self._turns += 1
        return doors[self._turns % len(doors)]

    def probe(self, now: float, door: Door) -> Probe:
        self._probes += 1
        door.liveness.asked(now)
        door.unanswered[self._probes] = now
        if len(door.unanswered) > _MAX_UNANSWERED:
            door.unanswered.popitem(last=False)
        full = not self.cards or now - self._full_at >= _FULL_REPORT_INTERVAL_S
        if full:
            self._full_at = now
        demands, self.demands = self.demands, ()
        return Probe(id=self._probes, full=full, demands=demands)

    def doors_to_probe(self) -> list[Door]:
        """The next door in rotation, and one more for each that may not answer, so no turn is wasted."""
        doors = [door for door in self.doors.values() if door.verified]
        if len(doors) == 1:
            return doors
        chosen = []
        for step in range(len(doors)):
            chosen.append(door := doors[(self._probes + step) % len(doors)])
            if door.health <= Health.DRAINING or self.drained:
                break
        return chosen

    def on_answer(self, now: float, door: Door, report: Report) -> float | None:
        """When the report's probe was sent, or None if the report must be ignored."""
        door.verified = report.cell == self.name
        probed_at = door.unanswered.pop(report.probe, None)
        if not door.verified or probed_at is None:
            return None
        door.liveness.answered(draining=report.draining and not (self.balanced and report.siblings))
        self.rtt.record(now, now - probed_at)
        return probed_at

    def apply(self, now: float, report: Report, probed_at: float) -> bool:
        """Takes in a report, this root's or a peer's. True if it changed which models can be served here."""
        fresh, changed = probed_at >= self.probed_at, False
        if fresh:
            self.probed_at = probed_at
        for pool in report.pools:
            if target := self._pools.get(pool.name):
                if fresh:
                    changed |= (not pool.servers) != (not target.report.servers)
                    target.update(now, pool, probed_at)
            elif report.full:
                self._pools[pool.name] = Target(self, pool)
            else:
                self._full_at = -math.inf
        if not report.full:
            return changed
        self._full_at = max(self._full_at, probed_at)
        return self._relist(now, report) or changed

    def _relist(self, now: float, report: Report) -> bool:
        cards = {card.id: card for pool in report.pools for card in pool.cards}
        targets = {card.id: self._pools[pool.name] for pool in report.pools for card in pool.cards}
        self._missed_at = {name: self._missed_at.get(name, now) for name in self.targets if name not in cards}
        for name, missed_at in self._missed_at.items():
            if now - missed_at < _MODEL_MEMORY_S:
                targets[name] = Target(self, PoolReport(name)) if name in self.cards else self.targets[name]
        self._pools = {pool.name: self._pools[pool.name] for pool in report.pools}
        changed = targets != self.targets or cards.keys() != self.cards.keys()
        self.cards, self.targets = cards, targets
        return changed

    def _door_health(self, door: Door, tried: Mapping[str, int]) -> Health:
        tries = tried.get(door.url, 0)
        if not tries:
            return door.health
        again = self.balanced and tries < _TRIES_THROUGH_A_BALANCER
        return max(door.health, Health.DOWN) if again else Health.BARRED
