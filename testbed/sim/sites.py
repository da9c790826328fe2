"""What is there whoever routes: each cell's servers, the faults that strike them, and the wires between."""

import itertools
from collections.abc import Callable
from functools import partial

from testbed.sim.clock import Action, Clock
from testbed.sim.scenario import Cell, Cut, Errors, Fault, Outage, Scenario, Slowdown


class Wire:
    def __init__(self, clock: Clock, rtt_s: float, cuts: list[Cut]) -> None:
        self.delay_s = rtt_s / 2
        self._clock, self._cuts = clock, cuts

    def cross(self, now: float, arrive: Action) -> None:
        """In either direction."""
        for cut in self._cuts:
            if cut.at_s <= now < cut.until_s:
                self._clock.at(cut.until_s, partial(self.cross, arrive=arrive))
                return
        if self.delay_s:
            self._clock.at(now + self.delay_s, arrive)
        else:
            arrive(now)


class Site:
    def __init__(self, clock: Clock, cell: Cell) -> None:
        self.cell = cell
        self.servers = {f"server-{index}": each.start(clock) for index, each in enumerate(cell.each_server)}
        self.wires: dict[Site, Wire] = {}  # To the sites that may serve what arrives here.
        self.health_checks: list[Callable[[float], None]] = []  # Run when servers go down or come back.
        self._outages: list[int] = []

    def strike(self, fault: Fault, now: float, *, begins: bool) -> None:
        for server in itertools.islice(self.servers.values(), fault.servers):
            if isinstance(fault, Slowdown):
                server.slow(now, fault.factor if begins else 1 / fault.factor)
            elif isinstance(fault, Errors):
                (server.failing.append if begins else server.failing.remove)(fault.fraction)
        if isinstance(fault, Outage):
            (self._outages.append if begins else self._outages.remove)(fault.servers)
            for index, server in enumerate(self.servers.values()):
                server.down = index < max(self._outages, default=0)
            for check in self.health_checks:
                check(now)


def build_sites(clock: Clock, scenario: Scenario) -> list[Site]:
    sites = [Site(clock, cell) for cell in scenario.cells]
    for site, rtts_s in zip(sites, scenario.rtt_s, strict=True):
        for far, rtt_s in zip(sites, rtts_s, strict=True):
            if scenario.may_route(site.cell, far.cell):
                cuts = [cut for cut in scenario.cuts if {*cut.cells} == {site.cell.name, far.cell.name}]
                site.wires[far] = Wire(clock, rtt_s, cuts)
    for event in scenario.events:
        if isinstance(event, Fault):
            strike = sites[scenario.index(event.cell)].strike
            clock.at(event.at_s, partial(strike, event, begins=True))
            clock.at(event.until_s, partial(strike, event, begins=False))
    return sites
