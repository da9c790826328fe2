"""What is there whoever routes: each cell's servers, the faults that strike them, and the wires between."""

from collections.abc import Callable
from functools import partial

from testbed.fleet.faults import Condition, changes
from testbed.sim.clock import Action, Clock
from testbed.sim.scenario import Cell, Scenario


class Wire:
    """What is sent across a cut is held until it is mended. Live roots would give some of it up sooner."""

    def __init__(self, clock: Clock, rtt_s: float) -> None:
        self.delay_s = rtt_s / 2
        self._clock = clock
        self._is_cut = False
        self._held: list[Action] = []

    def cross(self, now: float, arrive: Action) -> None:
        """In either direction."""
        if self._is_cut:
            self._held.append(arrive)
        elif self.delay_s:
            self._clock.at(now + self.delay_s, arrive)
        else:
            arrive(now)

    def switch(self, now: float, *, is_cut: bool) -> None:
        self._is_cut, held, self._held = is_cut, self._held, []
        for arrive in held:
            self.cross(now, arrive)


class Site:
    def __init__(self, clock: Clock, cell: Cell) -> None:
        self.cell = cell
        self.servers = {f"server-{index}": each.start(clock) for index, each in enumerate(cell.each_server)}
        self.wires: dict[Site, Wire] = {}  # To the sites that may serve what arrives here.
        self.health_checks: list[Callable[[float], None]] = []  # Run when servers go down or come back.

    def impose(self, condition: Condition, now: float) -> None:
        """A server that goes down takes no new requests, and finishes those that it holds."""
        were_down = [server.harm.down for server in self.servers.values()]
        for index, server in enumerate(self.servers.values()):
            server.suffer(now, condition.of((self.cell.name, index)))
        if were_down != [server.harm.down for server in self.servers.values()]:
            for check in self.health_checks:
                check(now)
        for far, wire in self.wires.items():
            wire.switch(now, is_cut=frozenset((self.cell.name, far.cell.name)) in condition.cuts)


def build_sites(clock: Clock, scenario: Scenario) -> list[Site]:
    sites = [Site(clock, cell) for cell in scenario.cells]
    for site, rtts_s in zip(sites, scenario.rtt_s, strict=True):
        for far, rtt_s in zip(sites, rtts_s, strict=True):
            if scenario.may_route(site.cell, far.cell):
                site.wires[far] = Wire(clock, rtt_s)
    for at_s, condition in changes(scenario.events, scenario.duration_s, scenario.server_counts):
        for site in sites:
            clock.at(at_s, partial(site.impose, condition))
    return sites
