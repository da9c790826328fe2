"""A leaf router's state: its cell's servers, their load, and what the cell's leaves share.

Each leaf tells the others all of its counts when they have changed, so a lost message is made good by the
next, and a probe is answered from what is already here. Samples go to every leaf, and the leaves take
turns to fit them.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from heapq import heappop, heappush
from itertools import count
from random import Random

from msgspec.structs import astuple

from router.core.catalog import Card
from router.core.demand import Board
from router.core.effects import Compute, Effect
from router.core.leaf.arrivals import Arrivals
from router.core.leaf.blame import Suspicion
from router.core.leaf.membership import Membership
from router.core.leaf.pool import Pool
from router.core.leaf.queue.granting import Round, clear_out, let_go
from router.core.leaf.queue.waiting import Waiting
from router.core.leaf.server import Server, ServerGroup
from router.core.leaf.siblings import Siblings
from router.core.load import IDLE, Load
from router.core.messages import MAX_SHARE, LeafGossip, PoolReport, Probe, Report, Sample, Sent
from router.core.model.estimator import fit
from router.core.model.latency import Estimate
from router.core.model.stats import ModelStats
from router.core.model.step_fit import Observation
from router.core.priority import Priority
from router.core.router import BUSY_S, MAX_NEWS, Router, take_all
from router.core.settings import Settings
from router.protocol.gauges import Counters
from router.protocol.keys import Keys

_SWEEP_INTERVAL_S = 0.1
_HANDOVER_INTERVAL_S = 10.0
_PROGRESS_INTERVAL_S = 0.5
_SPOILING_LAG_S = 0.5  # Latencies that include so much of our own lag are no samples.


class Leaf(Router[LeafGossip]):
    def __init__(self, now: float, cell: str, settings: Settings, rng: Random) -> None:
        super().__init__(now, cell, settings, rng)
        self.members = Membership(now, settings.tuning, self.index)
        self.waiting = Waiting(self.members)
        self.hold_overrides: dict[str, bool] = {}  # By the cell whose roots have one.
        self.suspicions: dict[Suspicion, None] = {}  # Those whose request another server now has.
        self._board, self._arrivals = Board(), Arrivals()
        self._busy: dict[str, Server] = {}  # Those with requests from this leaf.
        self._siblings = Siblings()
        self._progressed: set[str] = set()
        self._counts_changed = False
        self._samples: deque[Sample] = deque(maxlen=MAX_NEWS)
        self._observations: deque[tuple[str, Observation]] = deque(maxlen=MAX_NEWS)
        self._untold: dict[Server, None] = {}
        self._timers: list[tuple[float, int, Callable[[float], None]]] = []  # A heap.
        self._timer_order = count()
        self._fitted: dict[str, Estimate] = {}
        self._swept_at = self._handover_at = self._progress_told_at = now

    @property
    def cards(self) -> Mapping[str, Card]:
        return self.members.cards

    @property
    def ready(self) -> bool:
        return self.members.ready

    def configure(
        self, now: float, settings: Settings, urls: Collection[str], capacity_rps: float | None = None
    ) -> None:
        self.settings = settings
        self.sides.configure(settings.endpoints)
        self.members.configure(now, settings.tuning, urls, capacity_rps or 0.0)
        let_go(now, self.waiting)

    def grant(self, now: float, *, is_first_to_know: bool = False) -> None:
        """There may be room for a request that waits. The other leaves may not have heard of it yet."""
        if self.waiting.lanes:
            Round(now, self.waiting, self.settings.queue, self.rng, is_first_to_know).run()

    def on_hold_override(self, now: float, origin: str, hold: bool | None) -> None:
        """A request from that cell's roots has said what their operator wants."""
        if hold is self.hold_overrides.get(origin):
            return
        if hold is None:
            del self.hold_overrides[origin]
        else:
            self.hold_overrides[origin] = hold
        let_go(now, self.waiting)

    def load_ahead(self, group: ServerGroup, priority: Priority) -> float:
        """The requests for each server that a new one would find, running or waiting."""
        queued = sum([load.rif for load in self.waiting.loads(group)[: priority.rank + 1]])
        return (group.total.rif + queued) / (len(group.ready) or 1)

    def on_agent(
        self, now: float, server: Server, uptime_s: float, draining: bool, served: Iterable[Keys]
    ) -> None:
        """What only the server knows: when its cache began, and the keys that it has served."""
        if now - uptime_s > server.cache.first_written_at:
            server.cache.clear()
        server.liveness.heard()
        server.liveness.draining = draining
        self.members.check(now, server)
        for keys in served:
            if not server.cache.has_all(keys):
                self.index.write(now, keys, server.cache)

    def on_progress(self, now: float, server: Server) -> None:
        self.members.on_progress(now, server)
        self._progressed.add(server.name)

    def on_counters(self, server: Server, counters: Counters) -> None:
        batch = server.audit.on_counters(counters, is_clean=not server.has_outside_load)
        if batch and (pool := self.members.pool_of(server)):
            rates = pool.stats.forecast.rates
            expected = rates.count(batch.amounts) or 1
            server.cache.tally(
                batch.matched / expected * batch.prompt_tokens, batch.cached_tokens, batch.requests
            )
            rates.correct(batch.amounts, batch.prompt_tokens)

    def count(self, now: float, server: Server, change: Load, times: int) -> None:
        """Adds to this leaf's own share of a server's load, or takes from it."""
        server.add_own(now, change, times)
        if server.own.rif:
            self._busy[server.name] = server
        else:
            self._busy.pop(server.name, None)
        if times > 0 and len(self.replicas) > 1:
            server.untold, self._untold[server] = server.untold.plus(change), None
            self._has_urgent_news = True
        self._counts_changed = True
        self.busy_until = now + BUSY_S
        self.members.mark_active(now, server)

    def at(self, when: float, action: Callable[[float], None]) -> None:
        """Has `catch_up` call it."""
        heappush(self._timers, (when, next(self._timer_order), action))

    def catch_up(self, now: float) -> None:
        while self._timers and self._timers[0][0] <= now:
            heappop(self._timers)[2](now)

    def observe(self, stats: ModelStats, observation: Observation) -> None:
        self._learn(stats, observation)
        if len(self.replicas) > 1:
            self._observations.append((stats.name, observation))

    def sample(self, now: float, stats: ModelStats, load: float, latency_s: float) -> None:
        stats.estimator.add(now, load, latency_s)
        if len(self.replicas) > 1:
            self._samples.append(Sample(stats.name, load, latency_s))

    def on_fit(self, stats: ModelStats, estimate: Estimate | None) -> None:
        if estimate:
            stats.estimator.estimate = self._fitted[stats.name] = estimate

    def report(self, now: float, probe: Probe) -> Report:
        pools = dict.fromkeys(self.members.pools.values()) if probe.full else self.members.active_at
        usable = self.members.usable
        if probe.demands:
            self._board.post(now, probe.demands)
        return Report(
            probe=probe.id,
            cell=self.cell,
            pools=tuple([self.pool_report(now, pool, full=probe.full) for pool in pools]),
            full=probe.full,
            draining=self.draining,
            partial=self.members.is_starting(now) or self._siblings.see_more(usable),
            siblings=self._siblings.count_useful(usable),
            held=self._siblings.all_held(self.request_ids.values()) if probe.full else None,
            demands=self._board.read(now) if probe.demands else (),
            sent=self._arrivals.news_for(now, probe),
        )

    def pool_report(self, now: float, pool: Pool, *, full: bool = False) -> PoolReport:
        return pool.report(now, self.waiting.loads(pool.group), full=full)

    def gossip(self, now: float) -> LeafGossip | None:
        handover = now >= self._handover_at
        is_awaited = self.waiting.has_news or (self._counts_changed and not self.waiting.is_empty)
        has_news = self._counts_changed or bool(self._fitted or self.members.relisted)
        if not (handover or is_awaited or self._gossip_due(now, has_news=has_news)):
            return None
        estimates, self._fitted, self._counts_changed = self._fitted, {}, False
        for server in self._untold:
            server.untold = IDLE
        self._untold.clear()
        loads = {url: [min(int(n), MAX_SHARE) for n in astuple(s.own)] for url, s in self._busy.items()}
        histories = {}
        if handover:
            self._handover_at = now + _HANDOVER_INTERVAL_S
            for name, stats in self.members.stats.items():
                if stats.estimator.estimate:
                    estimates[name], histories[name] = stats.estimator.estimate, stats.estimator.history()
        progressed: tuple[str, ...] = ()
        if now - self._progress_told_at >= _PROGRESS_INTERVAL_S:
            self._progress_told_at, progressed = now, take_all(self._progressed)
        return LeafGossip(
            **self._envelope(now),
            **self.waiting.news(now),
            **self._siblings.news(now, self.request_ids.values()),
            draining=self.draining,
            sees=self.members.usable,
            progressed=progressed,
            relisted=take_all(self.members.relisted),
            counts={url: (rif, waiting) for url, (rif, waiting, *_) in loads.items()},
            contexts={
                url: (backlog, held, memory, n) for url, (*_, backlog, held, memory, n) in loads.items()
            },
            slots={url: server.slots.news() for url, server in self._busy.items() if server.slots.has_news},
            observations=take_all(self._observations),
            samples=take_all(self._samples),
            estimates=estimates,
            histories=histories,
        )

    def forget(self, sender: str) -> None:
        super().forget(sender)
        self.waiting.forget(sender)
        if last := self._siblings.forget(sender):
            for url in last.counts.keys() & self.members.servers.keys():
                self.members.servers[url].drop_share(sender)

    def _advance(self, now: float) -> Iterator[Effect]:
        self.catch_up(now)
        if now - self._swept_at >= _SWEEP_INTERVAL_S:
            yield from self._sweep(now)
        if self.waiting.lanes:
            self.busy_until = now + BUSY_S
            clear_out(now, self.waiting, self.settings.queue)
            self.grant(now)

    def _excuse(self, now: float, late_s: float) -> None:
        for server in self.members.servers.values():
            server.liveness.excuse(now, late_s)
            if late_s > _SPOILING_LAG_S:
                server.stalled_at = now

    def _sweep(self, now: float) -> Iterator[Effect]:
        since, self._swept_at = self._swept_at, now
        for sender in self._expire_replicas(now):
            self._siblings.on_silent(now, sender)
        due_s = _SWEEP_INTERVAL_S + self.poll_interval_s(now)
        stood_still = now - since > due_s + self.settings.tuning.silence_s
        self.members.sweep(now, min(now - since, due_s), stood_still=stood_still)
        self.waiting.sweep(now)
        for model in self.waiting.models() & self.members.pools.keys():
            self.members.active_at[self.members.pools[model]] = now
        for suspicion in self.suspicions:
            suspicion.on_kept(now, _SWEEP_INTERVAL_S)  # Not the time that passed, which may be our own stall.
        for pool in self.members.active_at:
            pool.review(now)
        for stats in self.members.stats.values():
            estimator = stats.estimator
            if (estimator.stale or stats.running) and self.replicas.had_turn(
                since, now, estimator.fit_interval_s
            ):
                history = stats.history(now, len(self.replicas))
                yield Compute(stats, partial(fit, history), partial(self.on_fit, stats))
            if work := stats.steps.due_fit(now, self.members.servers, stats.forecast.lengths.usual):
                yield Compute(stats.steps, work, stats.steps.on_fit)

    def _learn(self, stats: ModelStats, observation: Observation) -> None:
        if server := self.members.servers.get(observation.server):
            stats.steps.add(observation)
            if observation.implies_first_token:
                server.delay.infer(stats.steps.costs(server.name), observation)

    def _write(self, now: float, sent: Sent) -> None:
        if server := self.members.servers.get(sent.place):
            self.index.note(now, sent, server.cache)
            self._arrivals.note(now, sent)

    def _take_gossip(self, now: float, gossip: LeafGossip, *, newcomer: bool) -> None:
        last, servers = self._siblings.last.get(gossip.sender), self.members.servers
        self._siblings.hear(gossip)
        self.members.stale.update(servers[url] for url in gossip.relisted if url in servers)
        for url in servers.keys() & gossip.progressed:
            self.members.on_progress(now, servers[url])
        for url in gossip.counts | (last.counts if last else {}):
            if server := servers.get(url):
                counts, contexts = gossip.counts.get(url, (0, 0)), gossip.contexts.get(url)
                server.set_share(
                    now, gossip.sender, Load(*counts, *contexts) if contexts else server.guess(*counts)
                )
                self.members.mark_active(now, server)
        for url in gossip.slots.keys() & self.members.servers.keys():
            self.members.servers[url].slots.hear(*gossip.slots[url])
        for sample in gossip.samples:
            if stats := self.members.stats.get(sample.model):
                stats.estimator.add(now, sample.load, sample.latency_s)
        for name, observation in gossip.observations:
            if stats := self.members.stats.get(name):
                self._learn(stats, observation)
        for name, history in gossip.histories.items():
            if stats := self.members.stats.get(name):
                stats.estimator.adopt(history)
        for name, estimate in gossip.estimates.items():
            # A replica that has only just started knows too little to overrule the others.
            if (stats := self.members.stats.get(name)) and 2 * estimate.samples >= stats.estimator.samples:
                stats.estimator.estimate = estimate
        if newcomer:  # Late enough that it has had time to find the servers, and to dial us.
            self._handover_at = min(self._handover_at, now + 0.5)
        self.waiting.hear(now, gossip)
        self.grant(now)
