"""A root's view of one cell: which of its leaves live, how far away it is, and the load on its pools."""

import math
from collections import OrderedDict
from collections.abc import Collection, Mapping

from msgspec.structs import replace

from router.core.aversion import ErrorRate
from router.core.catalog import Card
from router.core.demand import Demand
from router.core.liveness import Health, Liveness
from router.core.load import IDLE, Load
from router.core.messages import PoolReport, Probe, Report
from router.core.priority import Priority
from router.core.settings import Tuning
from router.core.tally import Outcomes, Tally, worst
from router.protocol.keys import name_key

_FULL_REPORT_INTERVAL_S = 1.0
_RTT_WINDOW_S = 5.0
_MAX_UNANSWERED = 512
_NEWS_OVERLAP = 2  # Probes take uneven times, and gossip between leaves takes some too.
_MODEL_MEMORY_S = 600.0  # A model that lost its servers is "unavailable" for this long, and then unknown.
_RELISTING_S = 1.0  # Once one leaf has found a new model, the others may take this long to list it.
_TRIES_THROUGH_A_BALANCER = 3
_OLD_LEAF_MEMORY_S = 5.0
_HELD_AGE_S = 2.0  # The most that a list of held requests may be older than its report.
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


class LeafAddress:
    """An address at which the cell's leaves answer: one leaf, or a balancer before several."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.liveness = Liveness()
        self.health = Health.BARRED
        self.verified = False  # It has named the right cell. Until then no request may go there.
        self.listed = True  # Once it is not, it is still watched until its requests end.
        self.in_flight = 0
        self.unanswered: OrderedDict[int, float] = OrderedDict()


class _Unseen:
    def __init__(self) -> None:
        self.load = IDLE
        self._shares: OrderedDict[object, tuple[float, Load]] = OrderedDict()

    def add(self, now: float, lease: object, share: Load) -> None:
        self._shares[lease] = now, share
        self.load = self.load.plus(share)

    def drop(self, lease: object) -> bool:
        if found := self._shares.pop(lease, None):
            self.load = self.load.plus(found[1], -1)
        return found is not None

    def drop_before(self, instant: float) -> None:
        shares = self._shares
        while shares and next(iter(shares.values()))[0] < instant:
            self.load = self.load.plus(shares.popitem(last=False)[1][1], -1)


class RemotePool:
    """One of a cell's pools, as somewhere to send a request."""

    def __init__(self, cell: "Cell", report: PoolReport) -> None:
        self.cell = cell
        self.name = cell.name
        self.report = report
        self.errors = ErrorRate()
        self.sent = Tally()
        self.in_flight = 0
        self.probed_load = 0.0
        self.load = 0.0  # What an ordinary request sent now would meet. See `_estimate_load`.
        # Requests sent after the last answered probe, which therefore cannot have counted them.
        self._unseen, self._unseen_low = _Unseen(), _Unseen()
        self._low_in_flight = 0
        self._unpriced_until = -math.inf
        self._gone = 0  # Requests that it did count, and that have ended or are about to.
        self._told: Outcomes | None = None  # By a leaf,
        self._told_at = 0.0  # and when.
        self._estimate_load()

    def hold(self, now: float, lease: object, share: Load, priority: Priority) -> None:
        is_low = priority is Priority.LOW
        self.sent.add(now)
        self.in_flight += 1
        self._low_in_flight += is_low
        (self._unseen_low if is_low else self._unseen).add(now, lease, share)
        self._estimate_load()

    def release(self, lease: object, priority: Priority) -> None:
        self.in_flight -= 1
        if (
            priority is Priority.LOW
        ):  # It may only have waited, and if not, another that waits takes its place.
            self._low_in_flight -= 1
            self._unseen_low.drop(lease)
        elif not self._unseen.drop(lease):
            self._gone += 1
        self._estimate_load()

    def context_tokens(self) -> float:
        return self.report.context_tokens or math.inf

    def can_be_priced(self, now: float) -> bool:
        """Leaves of an earlier release report too little, and in an upgrade they take turns with new ones."""
        return self.report.memory_tokens > 0 and now >= self._unpriced_until

    def queued(self, priority: Priority) -> float:
        """The requests for each server that would be ahead of one at the leaves."""
        return sum([load.rif for load in self.report.queued[: priority.rank + 1]]) / (
            self.report.servers or 1
        )

    def expected(self, priority: Priority) -> Load:
        """What a request sent now would meet on the average server. See `_estimate_load`."""
        probed, herd, each = self.report.load, _HERD * self.cell.roots, 1 / (self.report.servers or 1)
        for queued in self.report.queued[: priority.rank + 1]:
            probed = probed.plus(queued)
        left = max(1 - herd * self._gone / probed.rif, 0) if probed.rif else 0
        load = IDLE.plus(probed, left * each).plus(self._unseen.load, herd * each)
        return load.plus(self._unseen_low.load, herd * each) if priority is Priority.LOW else load

    def health(self, tried: Mapping[str, int]) -> Health:
        health = self.cell.health_after(tried) if tried else self.cell.health
        return health if self.report.servers else max(health, Health.SILENT)

    def outcomes(self, now: float) -> Outcomes | None:
        """A leaf also sees the other origins' requests, but only a root sees those that fail on the way."""
        told = self._told and replace(self._told, age_s=self._told.age_s + now - self._told_at)
        return worst(self.errors.tally.outcomes(now), told)

    def update(self, now: float, report: PoolReport, probed_at: float) -> None:
        self.report = report
        if not report.memory_tokens:
            self._unpriced_until = now + _OLD_LEAF_MEMORY_S
        if report.error_rate:
            self.errors.raise_to(now, report.error_rate)
        if report.outcomes:
            self._told, self._told_at = report.outcomes, now
        self._unseen.drop_before(probed_at)
        self._unseen_low.drop_before(probed_at)
        ending = min((now - probed_at) / report.estimate.model.base_s, 1) / 2 if report.estimate else 0
        running = report.load.rif / report.rif if report.queued and report.rif else 1
        self._gone = round(ending * running * (self.in_flight - self._low_in_flight - self._unseen.load.rif))
        self._estimate_load()

    def _estimate_load(self) -> None:
        """A probe is a round trip old. What this root has changed since, its replicas have changed too."""
        rif, servers = self.report.rif, self.report.servers or 1
        expected = rif + _HERD * self.cell.roots * (self._unseen.load.rif - self._gone)
        self.probed_load, self.load = rif / servers, expected / servers if expected > 0 else 0.0


class Cell:
    def __init__(self, name: str, origin: str) -> None:
        self.name, self._origin = name, origin
        self.leaves: dict[str, LeafAddress] = {}
        self.drained = False
        self.gateway = False
        self.roots = 1  # This root and its replicas.
        self.health = Health.BARRED
        self.rtt = RoundTrip()
        self.probed_at = -math.inf  # When the probe behind the newest report was sent.
        self.cards: dict[str, Card] = {}
        self.pools: dict[str, RemotePool] = {}  # By model.
        self._held: frozenset[int] = frozenset()  # See `Report.held`.
        self._held_at = -math.inf
        self.demands: tuple[Demand, ...] = ()  # To go with the next probe.
        self._by_name: dict[str, RemotePool] = {}
        self._missed_at: dict[str, float] = {}
        self._full_at = self._asked_at = self._listed_at = -math.inf
        self._replaced_at = -math.inf
        self._probes = 0
        self._turns = 0

    @property
    def balanced(self) -> bool:
        """Whether an address may lead to a different leaf on each connection."""
        return self.gateway or len(self.leaves) == 1

    def list_leaves(self, now: float, urls: Collection[str]) -> None:
        if urls and self.leaves and self.leaves.keys().isdisjoint(urls):
            self._replaced_at = now
        self.leaves |= {url: LeafAddress(url) for url in urls if url not in self.leaves}
        for url, leaf in self.leaves.items():
            leaf.listed = url in urls

    def refresh(self, now: float, tuning: Tuning) -> bool:
        """Judges each leaf again. True if that changed the cell's health."""
        best = barred = Health.BARRED
        # When all the leaves are replaced at once, the old ones serve until a new one has answered.
        overlap = now - self._replaced_at < tuning.silence_s and not any(
            leaf.listed and leaf.verified for leaf in self.leaves.values()
        )
        for leaf in [*self.leaves.values()]:
            listed = leaf.listed or overlap
            usable = leaf.verified and listed and leaf.liveness.silent_s(now) <= tuning.give_up_s
            leaf.health = leaf.liveness.health(now, tuning) if usable and not self.drained else barred
            if leaf.health < best:
                best = leaf.health
            if not (listed or leaf.in_flight):
                del self.leaves[leaf.url]
        changed, self.health = best is not self.health, best
        return changed

    def health_after(self, tried: Mapping[str, int]) -> Health:
        return min((self._leaf_health(leaf, tried) for leaf in self.leaves.values()), default=Health.BARRED)

    def next_leaf(self, tried: Mapping[str, int]) -> LeafAddress:
        """Takes the healthiest leaves in rotation."""
        if len(self.leaves) == 1:
            return next(iter(self.leaves.values()))
        best = self.health_after(tried) if tried else self.health
        leaves = [leaf for leaf in self.leaves.values() if self._leaf_health(leaf, tried) is best]
        self._turns += 1
        return leaves[self._turns % len(leaves)]

    def probe(self, now: float, leaf: LeafAddress) -> Probe:
        self._probes += 1
        leaf.liveness.asked(now)
        leaf.unanswered[self._probes] = now
        if len(leaf.unanswered) > _MAX_UNANSWERED:
            leaf.unanswered.popitem(last=False)
        full = not self.cards or now - self._full_at >= _FULL_REPORT_INTERVAL_S
        if full:
            self._full_at = now
        demands, self.demands = self.demands, ()
        since_s, self._asked_at = _NEWS_OVERLAP * min(now - self._asked_at, _RTT_WINDOW_S), now
        return Probe(id=self._probes, full=full, demands=demands, origin=self._origin, since_s=since_s)

    def leaves_to_probe(self) -> list[LeafAddress]:
        """The next leaf in rotation, and one more for each that may not answer, so no turn is wasted."""
        leaves = [leaf for leaf in self.leaves.values() if leaf.verified]
        if len(leaves) == 1:
            return leaves
        chosen = []
        for step in range(len(leaves)):
            chosen.append(leaf := leaves[(self._probes + step) % len(leaves)])
            if leaf.health <= Health.DRAINING or self.drained:
                break
        return chosen

    def on_answer(self, now: float, leaf: LeafAddress, report: Report) -> float | None:
        """When the report's probe was sent, or None if the report must be ignored."""
        leaf.verified = report.cell == self.name
        probed_at = leaf.unanswered.pop(report.probe, None)
        if not leaf.verified or probed_at is None:
            return None
        leaf.liveness.answered(draining=report.prefers_another and not (self.balanced and report.siblings))
        self.rtt.record(now, now - probed_at)
        return probed_at

    def apply(self, now: float, report: Report, probed_at: float, *, is_look_up: bool = False) -> bool:
        """Takes in a report, this root's or a peer's. True if it changed which models can be served here."""
        if report.partial and self.cards:
            self._full_at = -math.inf if report.full else self._full_at
            return False
        fresh, changed = probed_at >= self.probed_at, False
        if fresh:
            self.probed_at = probed_at
        for news in report.pools:
            if pool := self._by_name.get(news.name):
                if fresh:
                    changed |= (not news.servers) != (not pool.report.servers)
                    pool.update(now, news, probed_at)
            elif report.full:
                self._by_name[news.name] = RemotePool(self, news)
            else:
                self._full_at = -math.inf
        if not report.full:
            return changed
        self._full_at = max(self._full_at, probed_at)
        self._held, self._held_at = (
            frozenset(report.held or ()),
            -math.inf if report.held is None else probed_at,
        )
        if (listed_at := probed_at + is_look_up * _RELISTING_S) < self._listed_at:
            return changed
        self._listed_at = listed_at
        return self._relist(now, report) or changed

    def has_stranded(self, request_id: str, sent_by: float) -> bool:
        """Whether a request that was at a leaf by then is at one that has fallen silent."""
        return (
            self.balanced and self._held_at > sent_by + _HELD_AGE_S and name_key(request_id) not in self._held
        )

    def _relist(self, now: float, report: Report) -> bool:
        cards = {card.id: card for news in report.pools for card in news.cards}
        pools = {card.id: self._by_name[news.name] for news in report.pools for card in news.cards}
        self._missed_at = {name: self._missed_at.get(name, now) for name in self._lost(cards)}
        for name, missed_at in self._missed_at.items():
            if now - missed_at < _MODEL_MEMORY_S:
                pools[name] = RemotePool(self, PoolReport(name)) if name in self.cards else self.pools[name]
        self._by_name = {news.name: self._by_name[news.name] for news in report.pools}
        changed = pools != self.pools or cards != self.cards
        self.cards, self.pools = cards, pools
        return changed

    def _lost(self, cards: Mapping[str, Card]) -> list[str]:
        """The names that have lost their servers. One that was unloaded from them is simply forgotten."""
        kept = {pool for name, pool in self.pools.items() if name in cards}
        return [
            name
            for name, pool in self.pools.items()
            if pool not in kept and not (name in self.cards and self.cards[name].parent in cards)
        ]

    def _leaf_health(self, leaf: LeafAddress, tried: Mapping[str, int]) -> Health:
        tries = tried.get(leaf.url, 0)
        if not tries:
            return leaf.health
        again = self.balanced and tries < _TRIES_THROUGH_A_BALANCER
        return max(leaf.health, Health.DOWN) if again else Health.BARRED
