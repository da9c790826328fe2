"""The simulated fleet: real roots and leaves, and what `router.net` does for them when they are live.

Messages pass as objects, after half a round trip between cells and at once within one. Fits and linear
programs take no time.
"""

import itertools
from functools import partial
from random import Random
from typing import Any

from msgspec.structs import replace

from router.core import mnlb
from router.core.catalog import Card
from router.core.estimator import fit
from router.core.latency import LatencyModel
from router.core.leaf import Leaf
from router.core.messages import PoolReport, Probe, Report
from router.core.root import Destination, Root
from router.core.router import Router
from router.core.settings import Settings
from testbed.sim.clock import Action, Clock
from testbed.sim.scenario import Cell, Cut, Errors, Fault, Outage, Scenario, Slowdown

MODEL = "simulated"

_BOOT_S = 1.0  # Routers start this long before the first request, and longer still by their round trips.
_LEAF_TICK_S = 0.125  # A leaf with no peers to gossip with has work to do only about this often.


class Site:
    """One cell's processes."""

    def __init__(self, now: float, clock: Clock, cell: Cell, settings: Settings, rng: Random) -> None:
        self.cell = cell
        self.servers = {f"server-{index}": cell.hardware.start(clock) for index in range(cell.servers)}
        self.roots = [Root(now, cell.name, settings, Random(rng.random())) for _ in range(cell.roots)]
        self.leaves = {
            f"{cell.name}/leaf-{index}": Leaf(now, cell.name, settings, Random(rng.random()))
            for index in range(cell.leaves if cell.servers else 0)
        }
        self.next_root = itertools.cycle(self.roots).__next__
        self._outages: list[int] = []

    def strike(self, fault: Fault, now: float, *, begins: bool) -> None:
        for server in itertools.islice(self.servers.values(), fault.servers):
            if isinstance(fault, Slowdown):
                server.slow(now, fault.factor if begins else 1 / fault.factor)
            elif isinstance(fault, Errors):
                (server.failing.append if begins else server.failing.remove)(fault.fraction)
        if isinstance(fault, Outage):
            (self._outages.append if begins else self._outages.remove)(fault.servers)
            for leaf in self.leaves.values():
                for index, known in enumerate(leaf.servers.values()):
                    (leaf.on_down if index < max(self._outages, default=0) else leaf.on_alive)(now, known)


class Link:
    """From a root to a leaf."""

    def __init__(self, clock: Clock, root: Root, site: Site, url: str, rtt_s: float) -> None:
        self.site, self.leaf, self._delay_s = site, site.leaves[url], rtt_s / 2
        self._clock, self._root = clock, root
        self._cell = root.cells[site.cell.name]
        self._door = self._cell.doors[url]
        self.replicas: list[Root] = []  # The root's peers.
        self.cuts: list[Cut] = []

    def cross(self, now: float, arrive: Action) -> None:
        """In either direction."""
        for cut in self.cuts:
            if cut.at_s <= now < cut.until_s:
                self._clock.at(cut.until_s, partial(self.cross, arrive=arrive))
                return
        if self._delay_s:
            self._clock.at(now + self._delay_s, arrive)
        else:
            arrive(now)

    def dial(self, now: float) -> None:
        self.send(now, self._cell.probe(now, self._door))

    def send(self, now: float, probe: Probe) -> None:
        self.cross(now, partial(self._answer, probe))

    def _answer(self, probe: Probe, now: float) -> None:
        report = self.leaf.report(now, probe)
        if (error := self.site.cell.model_error) != 1:
            report = replace(report, pools=tuple(_distorted(pool, error) for pool in report.pools))
        self.cross(now, partial(self._take, report))

    def _take(self, report: Report, now: float) -> None:
        self._root.on_report(now, self._cell, self._door, report)
        if self.replicas:
            gossip(now, self._root, self.replicas)


class Fleet:
    def __init__(self, clock: Clock, scenario: Scenario, settings: Settings, rng: Random) -> None:
        self._clock = clock
        now = -_BOOT_S - 2 * max(map(max, scenario.rtt_s))
        self.sites = [Site(now, clock, cell, settings, rng) for cell in scenario.cells]
        self.links: dict[Root, dict[str, Link]] = {}  # By the leaf's address.
        for site, rtts_s in zip(self.sites, scenario.rtt_s, strict=True):
            usable = {
                far: rtt_s
                for far, rtt_s in zip(self.sites, rtts_s, strict=True)
                if scenario.may_route(site.cell, far.cell)
            }
            for leaf in site.leaves.values():
                self._start_leaf(now, leaf, site, scenario.capacity_rps(site.cell))
            for root in site.roots:
                self._start_root(now, root, site, usable)
                for link in self.links[root].values():
                    link.cuts = [c for c in scenario.cuts if {*c.cells} == {root.cell, link.site.cell.name}]
        for event in scenario.events:
            if isinstance(event, Fault):
                strike = self.sites[scenario.index(event.cell)].strike
                clock.at(event.at_s, partial(strike, event, begins=True))
                clock.at(event.until_s, partial(strike, event, begins=False))

    def _start_leaf(self, now: float, leaf: Leaf, site: Site, capacity_rps: float) -> None:
        leaf.configure(now, leaf.settings, site.servers, capacity_rps)
        for server in leaf.servers.values():
            leaf.on_models(now, server, (Card(MODEL),))
            leaf.on_alive(now, server)
        least_s = _LEAF_TICK_S if len(site.leaves) == 1 else 0

        def tick(now: float) -> None:
            self._clock.at(now + max(leaf.tick_interval_s(now), least_s), tick)
            for engine, history in leaf.tick(now):
                leaf.on_fit(engine, fit(history))
            if len(site.leaves) > 1:
                gossip(now, leaf, [*site.leaves.values()])

        self._clock.at(now + _LEAF_TICK_S, tick)

    def _start_root(self, now: float, root: Root, site: Site, usable: dict[Site, float]) -> None:
        root.configure(now, root.settings, {far.cell.name: Destination(far.leaves) for far in usable})
        replicas = [other for other in site.roots if other is not root]
        links = self.links[root] = {
            url: Link(self._clock, root, far, url, rtt_s)
            for far, rtt_s in usable.items()
            for url in far.leaves
        }
        for link in links.values():
            link.replicas = replicas
            self._clock.at(now + 2 * _LEAF_TICK_S, link.dial)

        def tick(now: float) -> None:
            self._clock.at(now + root.tick_interval_s(now), tick)
            for door, probe in root.tick(now):
                links[door.url].send(now, probe)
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
