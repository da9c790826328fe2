"""A leaf router's state: its cell's servers, grouped into pools, and what the cell's leaves share.

Each leaf tells the others all of its counts whenever they change, so a lost message is made good by the
next, and a probe is answered from what is already here. Samples go to every leaf, and the leaves take
turns to fit them.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from random import Random

from msgspec import Struct

from router.core.catalog import Card, base_model
from router.core.demand import Board
from router.core.leaf.pool import ModelStats, Pool
from router.core.leaf.server import Server, ServerGroup
from router.core.liveness import Health
from router.core.messages import LeafGossip, Probe, Report, Sample
from router.core.model.estimator import History
from router.core.model.latency import Estimate
from router.core.router import BUSY_S, MAX_NEWS, Router, take_all
from router.core.settings import Settings
from router.protocol.keys import Keys

_SWEEP_INTERVAL_S = 0.1
_HANDOVER_INTERVAL_S = 10.0
_ACTIVE_S = 3.0  # A pool is in every report for this long after a change. Full reports cover the rest.


class Suspicion(Struct):
    """Servers that failed a request which another server now has. They are blamed unless it fails too."""

    servers: list[Server]
    patience_s: float


class Leaf(Router[LeafGossip]):
    def __init__(self, now: float, cell: str, settings: Settings, rng: Random) -> None:
        super().__init__(now, cell, settings, rng)
        self.servers: dict[str, Server] = {}
        self.pools: dict[str, Pool] = {}  # By model.
        self.suspicions: dict[object, Suspicion] = {}  # By trip.
        self._stats: dict[str, ModelStats] = {}
        self._capacity_rps = 0.0
        self._board = Board()
        self._wanted: frozenset[str] = frozenset()
        self._overlap_until: float | None = None
        self._regroup_due = False
        self._active_at: dict[Pool, float] = {}
        self._last_used: dict[
            ServerGroup, Pool
        ] = {}  # The last of its pools to get a request, which its load wakes.
        self._busy: dict[str, Server] = {}  # Those with requests from this leaf.
        self._peers: dict[str, LeafGossip] = {}
        self._counts_changed = False
        self._samples: deque[Sample] = deque(maxlen=MAX_NEWS)
        self._fitted: dict[str, Estimate] = {}
        self._swept_at = self._handover_at = now

    @property
    def ready(self) -> bool:
        return any(group.ready for group in self._last_used)

    def configure(
        self, now: float, settings: Settings, urls: Collection[str], capacity_rps: float | None = None
    ) -> None:
        self.settings, self._capacity_rps = settings, capacity_rps or 0.0
        if urls and self._wanted and self._wanted.isdisjoint(urls):
            self._overlap_until = now + settings.tuning.silence_s
        self._wanted = frozenset(urls)
        self.servers |= {url: Server(url) for url in urls if url not in self.servers}
        self._relist(now)

    def on_models(self, now: float, server: Server, cards: tuple[Card, ...]) -> None:
        """vLLM dates its cards afresh on every call, so only a change in their names counts."""
        if [(c.id, c.root, c.parent) for c in cards] != [(c.id, c.root, c.parent) for c in server.cards]:
            server.cards, self._regroup_due = cards, True
            if len(self.servers) <= self.settings.tuning.choices:
                self._regroup(now)  # In a large cell it waits for the tick, when many have answered.

    def on_alive(self, now: float, server: Server) -> None:
        """A server passed a health check. One that was down is taken to have restarted."""
        if server.liveness.down:
            server.cold_at = now
        server.liveness.answered(draining=server.liveness.draining and not server.liveness.down)
        self._check(now, server)
        if self._overlap_until is not None and server.name in self._wanted and server.cards:
            self._overlap_until = None
            self._relist(now)

    def on_down(self, now: float, server: Server) -> None:
        server.liveness.refused()
        server.set_total(0, 0)
        self._check(now, server)

    def on_load(self, now: float, server: Server, rif: int, waiting: int) -> None:
        """The server's own count of what it holds."""
        before = server.rif
        server.set_total(rif, waiting)
        if server.rif != before:
            self._mark_active(now, server)

    def on_agent(
        self,
        now: float,
        server: Server,
        uptime_s: float,
        draining: bool,
        served: Iterable[tuple[Keys, float]],
    ) -> None:
        """What only the server knows: when its cache began, and the keys that it has served, and when."""
        server.cold_at, server.liveness.draining = now - uptime_s, draining
        self._check(now, server)
        for keys, age_s in served:
            self.affinity.record(now, keys, server.name, age_s)

    def use(self, model: str) -> Pool:
        """The pool for a new request."""
        pool = self.pools[model]
        self._last_used[pool.group] = pool
        return pool

    def count(self, now: float, server: Server, rif: int, waiting: int) -> None:
        """Changes this leaf's own share of a server's load."""
        server.add_own(rif, waiting)
        if server.own_rif:
            self._busy[server.name] = server
        else:
            self._busy.pop(server.name, None)
        self._counts_changed = True
        self.busy_until = now + BUSY_S
        self._mark_active(now, server)

    def sample(self, now: float, stats: ModelStats, load: float, latency_s: float) -> None:
        stats.estimator.add(now, load, latency_s)
        if len(self.replicas) > 1:
            self._samples.append(Sample(stats.name, load, latency_s))

    def tick(self, now: float) -> list[tuple[ModelStats, History]]:
        """Moves everything that time moves, and returns the fits that it is this leaf's turn to run."""
        if now - self._swept_at < _SWEEP_INTERVAL_S:
            return []
        since, self._swept_at = self._swept_at, now
        self._expire_replicas(now)
        if self._overlap_until is not None and now > self._overlap_until:
            self._overlap_until = None
            self._relist(now)
        if self._regroup_due or not all(server.listed or server.own_rif for server in self.servers.values()):
            self._regroup(now)
        stood_still = now - since > self.tick_interval_s(now) + self.settings.tuning.silence_s
        for server in self.servers.values():
            self._check(now, server)
            if stood_still or server.health is Health.SILENT:
                server.stalled_at = now
        for suspicion in self.suspicions.values():
            suspicion.patience_s -= _SWEEP_INTERVAL_S  # Not the time that passed, which may be our own stall.
            while suspicion.patience_s < 0 and suspicion.servers:
                suspicion.servers.pop().errors.record(now, failed=True)
        self._active_at = {pool: at for pool, at in self._active_at.items() if now - at < _ACTIVE_S}
        for pool in self._active_at:
            pool.review(now)
        return [
            (stats, stats.history(now, len(self.replicas)))
            for stats in self._stats.values()
            if (stats.estimator.stale or stats.running)
            and self.replicas.had_turn(since, now, stats.estimator.fit_interval_s)
        ]

    def on_fit(self, stats: ModelStats, estimate: Estimate | None) -> None:
        if estimate:
            stats.estimator.estimate = self._fitted[stats.name] = estimate

    def report(self, now: float, probe: Probe) -> Report:
        pools = dict.fromkeys(self.pools.values()) if probe.full else self._active_at
        if probe.demands:
            self._board.post(now, probe.demands)
        return Report(
            probe=probe.id,
            cell=self.cell,
            pools=tuple([pool.report(now, full=probe.full) for pool in pools]),
            full=probe.full,
            draining=self.draining,
            siblings=sum(not peer.draining for peer in self._peers.values()) if self._peers else 0,
            demands=self._board.read(now) if probe.demands else (),
        )

    def gossip(self, now: float) -> LeafGossip | None:
        handover = now >= self._handover_at
        if not (self._counts_changed or self._fitted or handover or self._gossip_due(now)):
            return None
        estimates, self._fitted, self._counts_changed = self._fitted, {}, False
        histories = {}
        if handover:
            self._handover_at = now + _HANDOVER_INTERVAL_S
            for name, stats in self._stats.items():
                if stats.estimator.estimate:
                    estimates[name], histories[name] = stats.estimator.estimate, stats.estimator.history()
        return LeafGossip(
            **self._envelope(now),
            draining=self.draining,
            counts={url: (server.own_rif, server.own_waiting) for url, server in self._busy.items()},
            samples=take_all(self._samples),
            estimates=estimates,
            histories=histories,
        )

    def forget(self, sender: str) -> None:
        super().forget(sender)
        if last := self._peers.pop(sender, None):
            for url in last.counts.keys() & self.servers.keys():
                self.servers[url].set_share(sender, 0, 0)

    def _take_gossip(self, now: float, gossip: LeafGossip, *, newcomer: bool) -> None:
        last = self._peers.get(gossip.sender)
        self._peers[gossip.sender] = gossip
        for url in (*gossip.counts, *(last.counts if last else ())):
            if server := self.servers.get(url):
                server.set_share(gossip.sender, *gossip.counts.get(url, (0, 0)))
                self._mark_active(now, server)
        for sample in gossip.samples:
            if stats := self._stats.get(sample.model):
                stats.estimator.add(now, sample.load, sample.latency_s)
        for name, history in gossip.histories.items():
            if stats := self._stats.get(name):
                stats.estimator.adopt(history)
        for name, estimate in gossip.estimates.items():
            # A replica that has only just started knows too little to overrule the others.
            if (stats := self._stats.get(name)) and 2 * estimate.samples >= stats.estimator.samples:
                stats.estimator.estimate = estimate
        if newcomer:  # Late enough that it has had time to find the servers, and to dial us.
            self._handover_at = min(self._handover_at, now + 0.5)

    def _mark_active(self, now: float, server: Server) -> None:
        for group in server.groups:
            self._active_at[self._last_used[group]] = now

    def _check(self, now: float, server: Server) -> None:
        health = server.liveness.health(now, self.settings.tuning) if server.listed else Health.BARRED
        if health is not server.health:
            server.health = health
            for group in server.groups:
                group.recount()
            self._active_at |= {pool: now for pool in self.pools.values() if pool.group in server.groups}

    def _relist(self, now: float) -> None:
        """When all the servers are replaced at once, the old ones serve until a new one has answered."""
        for url, server in self.servers.items():
            server.listed = url in self._wanted or (server.listed and self._overlap_until is not None)
        self._regroup(now)

    def _regroup(self, now: float) -> None:
        """Sorts the names into pools again, keeping what has been learned."""
        self.servers = {url: s for url, s in self.servers.items() if s.listed or s.own_rif}
        self.cards, self._regroup_due = {}, False
        bases: dict[str, str] = {}
        offered: dict[str, list[Server]] = defaultdict(list)
        for server in self.servers.values():
            server.groups = []
            self._check(now, server)
            for card in server.cards if server.listed else ():
                self.cards.setdefault(card.id, card)
                bases.setdefault(card.id, base_model(card, server.cards))
                offered[card.id].append(server)
        names_of: dict[tuple[str, tuple[Server, ...]], list[str]] = defaultdict(list)
        for name in sorted(offered):
            names_of[bases[name], tuple(offered[name])].append(name)

        self._stats = {name: self._stats.get(name) or ModelStats(now, name) for name in bases.values()}
        old = {pool.name: pool for pool in self.pools.values()}
        groups = {
            servers: ServerGroup(now, servers)
            for servers in dict.fromkeys(servers for _, servers in names_of)
        }
        self.pools, self._active_at, self._last_used = {}, {}, {}
        for (base, servers), names in names_of.items():
            group = groups[servers]
            pool = old.pop(names[0], None) or Pool(now, names[0], self._stats[base], group)
            group.aversion.chances = {**group.aversion.chances, **pool.group.aversion.chances}
            pool.stats, pool.group = self._stats[base], group
            pool.server_rps = self._capacity_rps / len(servers)
            pool.cards = tuple(self.cards[name] for name in names)
            self.pools |= dict.fromkeys(names, pool)
            self._active_at[pool], self._last_used[group] = now, pool
        for pool in old.values():
            pool.group = ServerGroup(now)  # It is dropped, but a request may still be holding it.
        for group in groups.values():
            for server in group.servers:
                server.groups.append(group)
