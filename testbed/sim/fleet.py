"""The simulated fleet: real roots and leaves, and what `router.net` does for them when they are live.

Messages pass as objects, after half a round trip between cells and at once within one. Fits and linear
programs take no time.
"""

import itertools
from functools import partial
from random import Random
from typing import Any

from msgspec.structs import replace

from router.core.catalog import Card
from router.core.effects import SendGossip, SendProbe
from router.core.leaf.router import Leaf
from router.core.messages import Gossip, PoolReport, Probe, Report
from router.core.model.latency import LatencyModel
from router.core.model.steps import StepCosts
from router.core.root.router import Destination, Root
from router.core.router import Router
from router.core.settings import Settings
from testbed.run.callers import asked_priority
from testbed.sim.clock import Clock
from testbed.sim.engines import Batched
from testbed.sim.scenario import Scenario
from testbed.sim.sites import Site, Wire

MODEL = "simulated"

_BOOT_S = 1.0  # Routers start this long before the first request, and longer still by their round trips.
_LEAF_POLL_S = 0.125  # A leaf with no queue and no peers has work to do only about this often.


class Link:
    """From a root to a leaf."""

    def __init__(self, root: Root, site: Site, url: str, leaf: Leaf, wire: Wire) -> None:
        self.site, self.leaf, self.wire = site, leaf, wire
        self._root = root
        self._cell = root.cells[site.cell.name]
        self._address = self._cell.leaves[url]
        self.replicas: list[Root] = []  # The root's peers.

    def dial(self, now: float) -> None:
        self.send(now, self._cell.probe(now, self._address))

    def send(self, now: float, probe: Probe) -> None:
        self.wire.cross(now, partial(self._answer, probe))

    def _answer(self, probe: Probe, now: float) -> None:
        report = self.leaf.report(now, probe)
        if (error := self.site.cell.model_error) != 1:
            report = replace(report, pools=tuple(_distorted(pool, error) for pool in report.pools))
        self.wire.cross(now, partial(self._take, report))

    def _take(self, report: Report, now: float) -> None:
        self._root.on_report(now, self._cell, self._address, report)
        if self.replicas and (gossip := self._root.gossip(now)):
            _tell(now, gossip, self.replicas)


class _PacedLeaf(Leaf):
    """Looks for room for its waiting requests at most so often, where a live leaf does at every event.

    In a large cell with a queue those rounds take most of a run's time. This can only delay a request.
    """

    def __init__(
        self, clock: Clock, interval_s: float, now: float, cell: str, settings: Settings, rng: Random
    ) -> None:
        super().__init__(now, cell, settings, rng)
        self._clock, self._interval_s = clock, interval_s
        self._next_round_at = now
        self._owes_round = self._is_first_to_know = False

    def grant(self, now: float, *, is_first_to_know: bool = False) -> None:
        if not self.waiting.lanes:
            return
        self._is_first_to_know |= is_first_to_know
        if not self._owes_round:
            self._owes_round = True
            self._clock.at(max(now, self._next_round_at), self._hold_round)

    def _hold_round(self, now: float) -> None:
        is_first_to_know = self._is_first_to_know
        self._owes_round = self._is_first_to_know = False
        self._next_round_at = now + self._interval_s
        super().grant(now, is_first_to_know=is_first_to_know)


class Fleet:
    def __init__(
        self, clock: Clock, scenario: Scenario, sites: list[Site], settings: Settings, rng: Random
    ) -> None:
        self._clock = clock
        now = -_BOOT_S - 2 * max(map(max, scenario.rtt_s))
        self._roots: dict[Site, list[Root]] = {}
        self._leaves: dict[Site, dict[str, Leaf]] = {}
        new_leaf = (
            partial(_PacedLeaf, clock, scenario.round_interval_s) if scenario.round_interval_s else Leaf
        )
        for site in sites:
            cell = site.cell
            self._roots[site] = [
                Root(now, cell.name, settings, Random(rng.random())) for _ in range(cell.roots)
            ]
            self._leaves[site] = {
                f"{cell.name}/leaf-{index}": new_leaf(now, cell.name, settings, Random(rng.random()))
                for index in range(cell.leaves if cell.servers else 0)
            }
        self.affinity = settings.affinity_for(MODEL)
        plan = scenario.plan
        self.priorities = {part: asked_priority(plan.client(part)) for part in plan.parts} if plan else {}
        self.next_root = {site: itertools.cycle(roots).__next__ for site, roots in self._roots.items()}
        self.links: dict[Root, dict[str, Link]] = {}  # By the leaf's address.
        for site in sites:
            for leaf in self._leaves[site].values():
                self._start_leaf(now, leaf, site, scenario)
            for root in self._roots[site]:
                self._start_root(now, root, site)

    def _start_leaf(self, now: float, leaf: Leaf, site: Site, scenario: Scenario) -> None:
        leaf.configure(now, leaf.settings, site.servers, scenario.capacity_rps(site.cell))
        for server, hardware in zip(leaf.members.servers.values(), site.cell.each_server, strict=True):
            if isinstance(hardware, Batched) and scenario.publishes_cache_size:
                server.cache.publish(hardware.engines * hardware.timing.cache_tokens)
            if isinstance(hardware, Batched) and scenario.publishes_slots:
                server.slots.published = hardware.engines * hardware.timing.max_num_seqs
            leaf.members.on_models(now, server, (Card(MODEL),))
        replicas = [*self._leaves[site].values()]
        least_s = _LEAF_POLL_S if len(replicas) == 1 else 0

        def check_health(now: float) -> None:
            for url, known in leaf.members.servers.items():
                (leaf.members.on_down if site.servers[url].harm.down else leaf.members.on_alive)(now, known)

        check_health(now)
        site.health_checks.append(check_health)
        self._keep_polling(now + _LEAF_POLL_S, leaf, replicas, {}, least_s)

    def _start_root(self, now: float, root: Root, site: Site) -> None:
        root.configure(
            now, root.settings, {far.cell.name: Destination(self._leaves[far]) for far in site.wires}
        )
        replicas = [other for other in self._roots[site] if other is not root]
        links = self.links[root] = {
            url: Link(root, far, url, leaf, wire)
            for far, wire in site.wires.items()
            for url, leaf in self._leaves[far].items()
        }
        for link in links.values():
            link.replicas = replicas
            self._clock.at(now + 2 * _LEAF_POLL_S, link.dial)

        first_at = now + 2 * _LEAF_POLL_S + root.rng.random() * root.poll_interval_s(now)
        self._keep_polling(first_at, root, replicas, links)

    def _keep_polling(
        self,
        first_at: float,
        router: Router[Any],
        replicas: list[Any],
        links: dict[str, Link],
        least_s: float = 0,
    ) -> None:
        def poll(now: float) -> None:
            is_holding = isinstance(router, Leaf) and router.waiting.lanes
            self._clock.at(now + max(router.poll_interval_s(now), 0 if is_holding else least_s), poll)
            for effect in router.poll(now):
                if isinstance(effect, SendProbe):
                    links[effect.url].send(now, effect.probe)
                elif isinstance(effect, SendGossip):
                    _tell(now, effect.gossip, replicas)
                else:
                    effect.done(effect.work())

        self._clock.at(first_at, poll)


def _tell(now: float, gossip: Gossip, replicas: list[Any]) -> None:
    for replica in replicas:
        replica.on_gossip(now, gossip)


def _distorted(pool: PoolReport, error: float) -> PoolReport:
    pool = replace(pool, costs=_stretched(pool.costs, error)) if pool.costs else pool
    if pool.estimate is None:
        return pool
    true = pool.estimate.model
    model = LatencyModel(error * true.base_s, error * true.knee, error * true.softness)
    return replace(pool, estimate=replace(pool.estimate, model=model, error_s=error * pool.estimate.error_s))


def _stretched(costs: StepCosts, error: float) -> StepCosts:
    """As with the latency model: so many times as slow, with so many times the room."""
    knees = tuple((error * slots, each_s) for slots, each_s in costs.knees)
    return replace(costs.scaled(error), knees=knees)
