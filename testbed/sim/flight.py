"""A session's requests, one after another: each from a root to a leaf to a server, and back."""

from collections.abc import Hashable, Sequence
from random import Random

from msgspec import Struct

from loadgen.workloads import Session
from router.core.leaf_trip import LeafTrip
from router.core.root_trip import RootTrip
from router.core.trip import Ending, Outcome, Request
from testbed.sim.clock import Clock
from testbed.sim.engines import Batched, Server
from testbed.sim.fleet import MODEL, Fleet, Link
from testbed.sim.scenario import Scenario
from testbed.sim.tally import Tally
from testbed.sim.traffic import Transcript

_OK, _FAILED = Ending(Outcome.OK), Ending(Outcome.FAILED)


class World(Struct):
    scenario: Scenario
    clock: Clock
    fleet: Fleet
    tally: Tally
    rng: Random
    affinity: bool
    in_flight: int = 0


class Flight:
    """It drives the two trips as the live relay does. Every reply is a stream that ends with `usage`."""

    blocks: Sequence[Hashable] = ()
    cached_tokens = 0
    _turn = 0
    _link: Link
    _server: Server

    def __init__(self, world: World, session: Session, serial: int) -> None:
        self._world, self._session = world, session
        self._root = world.fleet.sites[session.origin].next_root()
        remembered = session.prefix or session.blocks or session.session_id or len(session.turns) > 1
        self._transcript = Transcript(session, serial) if remembered else None

    def begin(self, now: float) -> None:
        world, turn, keys = self._world, self._session.turns[self._turn], None
        self.prompt_tokens, self.output_tokens = turn.prompt_tokens, turn.output_tokens
        if transcript := self._transcript:
            transcript.ask(turn.prompt_tokens)
            self.prompt_tokens, keys = transcript.tokens, transcript.keys() if world.affinity else None
        max_tokens = self.output_tokens if world.scenario.sends_max_tokens else 0
        self._began_at = now
        self._at_root = RootTrip(
            now, self._root, Request(MODEL, self.prompt_tokens, keys, 0, True, max_tokens)
        )
        world.in_flight += 1
        self._choose_cell(now)

    def _choose_cell(self, now: float) -> None:
        url = self._at_root.next(now)
        if url is None:
            return self._end(now, _FAILED)
        self._link = self._world.fleet.links[self._root][url]
        self._handoff = self._at_root.handoff()
        return self._link.cross(now, self._reach_leaf)

    def _reach_leaf(self, now: float) -> None:
        handoff = self._handoff
        allowed = handoff.attempts if self._world.scenario.retries else 1
        request = handoff.request(MODEL, timed=True)
        trip = self._at_leaf = LeafTrip(now, self._link.leaf, request, allowed, handoff.fallback)
        while url := trip.next(now):
            server = self._link.site.servers[url]
            if server.room and not (server.failing and self._world.rng.random() < max(server.failing)):
                return self._submit(now, server)
            trip.failed(now, None)
        trip.end(now, _FAILED)
        return self._link.cross(now, self._return_refused)

    def _submit(self, now: float, server: Server) -> None:
        if self._transcript and isinstance(hardware := self._link.site.cell.hardware, Batched):
            self.blocks = self._transcript.blocks(self.output_tokens, hardware.timing.block_tokens)
        self._server = server
        server.room -= 1
        server.submit(now, self)

    def on_first_token(self, now: float) -> None:
        self._at_leaf.answered(now, None)

    def on_last_token(self, now: float) -> None:
        self._server.room += 1
        self._at_leaf.end(
            now, Ending(_OK.outcome, self.prompt_tokens, self.cached_tokens, True, False, self.output_tokens)
        )
        self._link.cross(now, self._return_served)

    def _return_served(self, now: float) -> None:
        self._at_root.answered(now, self._at_leaf.attempts)
        self._end(now, _OK)

    def _return_refused(self, now: float) -> None:
        self._at_root.failed(now, self._at_leaf.attempts)
        if self._world.scenario.retries:
            self._choose_cell(now)
        else:
            self._end(now, _FAILED)

    def _end(self, now: float, ending: Ending) -> None:
        """A conversation stops at its first failure."""
        world, session = self._world, self._session
        self._at_root.end(now, ending)
        world.in_flight -= 1
        if self._began_at >= world.scenario.warmup_s:
            if ending is _OK:
                world.tally.served(
                    session.workload, self._at_root.cell, self._root.cell, now - self._began_at
                )
                world.tally.prompt_tokens += self.prompt_tokens
                world.tally.cached_tokens += self.cached_tokens
            else:
                world.tally.errors += 1
        self._turn += 1
        if self._transcript and ending is _OK and self._turn < len(session.turns):
            self._transcript.say(self.output_tokens)
            if (next_at := now + session.turns[self._turn].think_s) < world.scenario.duration_s:
                world.clock.at(next_at, self.begin)
