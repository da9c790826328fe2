"""A request's way through DLB: from a root to a leaf to a server, and back."""

from loadgen.sessions import Session
from router.core.leaf.leaf_trip import LeafTrip
from router.core.root.root_trip import RootTrip
from router.core.trip import Ending, Outcome, Request
from testbed.sim.client import Client, World
from testbed.sim.engines import Server
from testbed.sim.fleet import MODEL, Fleet, Link

_OK, _FAILED = Ending(Outcome.OK), Ending(Outcome.FAILED)


class Flight(Client):
    """It drives the two trips as the live relay does. Every reply has `usage`."""

    _link: Link
    _server: Server

    def __init__(self, fleet: Fleet, world: World, session: Session, serial: int) -> None:
        super().__init__(world, session, serial)
        self._fleet, self._root = fleet, fleet.next_root[self._origin]()

    def _send(self, now: float) -> None:
        keys = self._transcript.keys() if self._transcript and self._fleet.affinity else None
        max_tokens = self.output_tokens if self._world.scenario.sends_max_tokens else 0
        self._at_root = RootTrip(
            now, self._root, Request(MODEL, self.prompt_tokens, keys, 0, True, max_tokens)
        )
        self._choose_cell(now)

    def _choose_cell(self, now: float) -> None:
        url = self._at_root.next(now)
        if url is None:
            return self._fail(now)
        self._link = self._fleet.links[self._root][url]
        self._handoff = self._at_root.handoff()
        return self._link.wire.cross(now, self._reach_leaf)

    def _reach_leaf(self, now: float) -> None:
        handoff = self._handoff
        allowed = handoff.attempts if self._world.scenario.retries else 1
        request = handoff.request(MODEL, timed=True)
        trip = self._at_leaf = LeafTrip(now, self._link.leaf, request, allowed, handoff.fallback)
        while url := trip.next(now):
            server = self._server = self._link.site.servers[url]
            if server.accepts(self._world.rng):
                server.room -= 1
                return server.submit(now, self)
            trip.failed(now, None)
        trip.end(now, _FAILED)
        return self._link.wire.cross(now, self._return_refused)

    def on_first_token(self, now: float) -> None:
        if self._streamed:
            self._first_token_at = now + self._link.wire.delay_s
            self._at_leaf.answered(now, None)

    def on_last_token(self, now: float) -> None:
        self._server.room += 1
        if not self._streamed:
            self._at_leaf.answered(now, None)
        usage = self.prompt_tokens, self.cached_tokens
        self._at_leaf.end(now, Ending(Outcome.OK, *usage, self._streamed, False, self.output_tokens))
        self._link.wire.cross(now, self._return_served)

    def _return_served(self, now: float) -> None:
        self._at_root.answered(now, self._at_leaf.attempts)
        self._at_root.end(now, _OK)
        self._end(now, self._link.site)

    def _return_refused(self, now: float) -> None:
        self._at_root.failed(now, self._at_leaf.attempts)
        if self._world.scenario.retries:
            self._choose_cell(now)
        else:
            self._fail(now)

    def _fail(self, now: float) -> None:
        self._at_root.end(now, _FAILED)
        self._end(now, None)
