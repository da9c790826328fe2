"""One run: one policy on one scenario."""

from collections.abc import Callable, Iterable
from functools import partial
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


def simulate(
    scenario: Scenario, routing: Settings | Baseline, seed: int = 0, sessions: Iterable[Session] | None = None
) -> Result:
    """Arrivals depend on the scenario and the seed alone, so every policy sees the same ones.

    `sessions` takes the place of the scenario's workload. They are read one at a time, and must be in order
    of arrival, with origins that index the scenario's cells. The run ends when the last reply is in.
    """
    clock = Clock()
    sites = build_sites(clock, scenario)
    world = World(scenario, clock, sites, Tally(), Random(f"faults {seed}"))
    client: Callable[[Session, int], Client]
    if isinstance(routing, Baseline):
        client = partial(FlatFlight, FlatRouter(routing, sites), world)
    else:
        client = partial(Flight, Fleet(clock, scenario, sites, routing, Random(f"routers {seed}")), world)
    for serial, session in enumerate(arrivals(scenario, seed, sessions)):
        if session.start_s >= scenario.duration_s:
            break
        clock.run_until(session.start_s)
        client(session, serial).begin(session.start_s)
    clock.run_until(now := scenario.duration_s)
    while world.in_flight:
        clock.run_until(now := now + _DRAIN_STEP_S)
    return world.tally.result()
