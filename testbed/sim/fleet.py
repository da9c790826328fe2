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
from router.core.leaf.router import Leaf
from router.core.messages import PoolReport, Probe, Report
from router.core.model.estimator import fit
from router.core.model.latency import LatencyModel
from router.core.root import mnlb
from router.core.root.router import Destination, Root
from router.core.router import Router
from router.core.settings import Settings
from testbed.sim.clock import Clock
from testbed.sim.scenario import Scenario
from testbed.sim.sites import Site, Wire

MODEL = "simulated"

_BOOT_S = 1.0  # Routers start this long before the first request, and longer still by their round trips.
_LEAF_TICK_S = 0.125  # A leaf with no peers to gossip with has work to do only about this often.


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
        if self.replicas:
            gossip(now, self._root, self.replicas)


class Fleet:
    def __init__(
        self, clock: Clock, scenario: Scenario, sites: list[Site], settings: Settings, rng: Random
    ) -> None:
        self._clock = clock
        now = -_BOOT_S - 2 * max(map(max, scenario.rtt_s))
        self._roots: dict[Site, list[Root]] = {}
        self._leaves: dict[Site, dict[str, Leaf]] = {}
        for site in sites:
            cell = site.cell
            self._roots[site] = [
                Root(now, cell.name, settings, Random(rng.random())) for _ in range(cell.roots)
            ]
            self._leaves[site] = {
                f"{cell.name}/leaf-{index}": Leaf(now, cell.name, settings, Random(rng.random()))
                for index in range(cell.leaves if cell.servers else 0)
            }
        self.affinity = settings.affinity_for(MODEL)
        self.next_root = {site: itertools.cycle(roots).__next__ for site, roots in self._roots.items()}
        self.links: dict[Root, dict[str, Link]] = {}  # By the leaf's address.
        for site in sites:
            for leaf in self._leaves[site].values():
                self._start_leaf(now, leaf, site, scenario.capacity_rps(site.cell))
            for root in self._roots[site]:
                self._start_root(now, root, site)

    def _start_leaf(self, now: float, leaf: Leaf, site: Site, capacity_rps: float) -> None:
        leaf.configure(now, leaf.settings, site.servers, capacity_rps)
        for server in leaf.servers.values():
            leaf.on_models(now, server, (Card(MODEL),))
        replicas = [*self._leaves[site].values()]
        least_s = _LEAF_TICK_S if len(replicas) == 1 else 0

        def check_health(now: float) -> None:
            for url, known in leaf.servers.items():
                (leaf.on_down if site.servers[url].down else leaf.on_alive)(now, known)

        def tick(now: float) -> None:
            self._clock.at(now + max(leaf.tick_interval_s(now), least_s), tick)
            for stats, history in leaf.tick(now):
                leaf.on_fit(stats, fit(history))
            if len(replicas) > 1:
                gossip(now, leaf, replicas)

        check_health(now)
        site.health_checks.append(check_health)
        self._clock.at(now + _LEAF_TICK_S, tick)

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
            self._clock.at(now + 2 * _LEAF_TICK_S, link.dial)

        def tick(now: float) -> None:
            self._clock.at(now + root.tick_interval_s(now), tick)
            for address, probe in root.tick(now):
                links[address.url].send(now, probe)
            for endpoint, program in root.programs(now):
                endpoint.on_plan(mnlb.solve(program))
            if replicas:
                gossip(now, root, replicas)

        self._clock.at(now + 2 * _LEAF_TICK_S + root.rng.random() * root.tick_interval_s(now), tick)


def gossip(now: float, sender: Router[Any], replicas: list[Any]) -> None:
    if news := sender.gossip(now):
        for replica in replicas:
            replica.on_gossip(now, news)


def _distorted(pool: PoolReport, error: float) -> PoolReport:
    if pool.estimate is None:
        return pool
    true = pool.estimate.model
    model = LatencyModel(error * true.base_s, error * true.knee, error * true.softness)
    return replace(pool, estimate=replace(pool.estimate, model=model, error_s=error * pool.estimate.error_s))
