"""One run: one policy on one scenario."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import takewhile
from random import Random

from loadgen.sessions import Session
from router.core.settings import Settings
from testbed.sim.baselines import Baseline, FlatFlight, FlatRouter
from testbed.sim.client import Client, World
from testbed.sim.clock import Clock
from testbed.sim.fleet import Fleet
from testbed.sim.flight import Flight
from testbed.sim.scenario import Scenario
from testbed.sim.sites import build_sites
from testbed.sim.tally import Result, Tally
from testbed.sim.traffic import arrivals

_DRAIN_STEP_S = 0.25


class Simulation:
    """A run that goes only as far as it is told. `sessions` are in order of arrival."""

    def __init__(
        self, scenario: Scenario, routing: Settings | Baseline, seed: int, sessions: Iterable[Session]
    ) -> None:
        clock = Clock()
        sites = build_sites(clock, scenario)
        self.world = world = World(scenario, clock, sites, Tally(), Random(f"faults {seed}"))
        self._client: Callable[[Session, int], Client]
        if isinstance(routing, Baseline):
            self._client = partial(FlatFlight, FlatRouter(routing, sites), world)
        else:
            self.fleet = Fleet(clock, scenario, sites, routing, Random(f"routers {seed}"))
            self._client = partial(Flight, self.fleet, world)
        self._arrivals = enumerate(takewhile(lambda session: session.start_s < scenario.duration_s, sessions))
        self._next = next(self._arrivals, None)

    def run_until(self, end_s: float) -> None:
        while self._next and self._next[1].start_s <= end_s:
            serial, session = self._next
            self.world.clock.run_until(session.start_s)
            self._client(session, serial).begin(session.start_s)
            self._next = next(self._arrivals, None)
        self.world.clock.run_until(end_s)


def simulate(
    scenario: Scenario, routing: Settings | Baseline, seed: int = 0, sessions: Iterable[Session] | None = None
) -> Result:
    """Arrivals depend on the scenario and the seed alone, so every policy sees the same ones.

    `sessions` takes the place of the scenario's workload. They are read one at a time, and must be in order
    of arrival, with origins that index the scenario's cells. The run ends when the last reply is in.
    """
    simulation = Simulation(scenario, routing, seed, arrivals(scenario, seed, sessions))
    simulation.run_until(now := scenario.duration_s)
    while simulation.world.in_flight:
        simulation.run_until(now := now + _DRAIN_STEP_S)
    return simulation.world.tally.result()
