"""A request's way through DLB. It drives an exchange at a root, and one at each leaf that the root tries."""

from functools import partial

from loadgen.sessions import Session
from router.core.exchange import Action, Exchange, Send, Wait
from router.core.leaf.dispatch import ServerDispatch
from router.core.priority import Priority
from router.core.record import Ending, Outcome
from router.core.request import MAX_ATTEMPTS, Request
from router.core.root.dispatch import CellDispatch
from router.protocol.events import Usage
from testbed.sim.client import Client, World
from testbed.sim.engines import Server
from testbed.sim.fleet import MODEL, Fleet, Link

_FAILED = Ending(Outcome.FAILED)


class Flight(Client):
    _link: Link
    _server: Server

    def __init__(self, fleet: Fleet, world: World, session: Session, serial: int) -> None:
        super().__init__(world, session, serial)
        self._fleet, self._root = fleet, fleet.next_root[self._origin]()
        self._priority = fleet.priorities.get(session.workload) or Priority.NORMAL

    def _send(self, now: float) -> None:
        scenario = self._world.scenario
        request = Request(
            MODEL,
            self.prompt_tokens,
            self._transcript.keys() if self._transcript and self._fleet.affinity else None,
            max_tokens=scenario.max_tokens or (self.output_tokens if scenario.sends_max_tokens else 0),
            whole=not self._streamed,
            priority=self._priority,
            attempts=MAX_ATTEMPTS if scenario.retries else 1,
        )
        self._at_root = Exchange(now, CellDispatch(now, self._root, request))
        self._act_at_root(self._at_root.start(now), now)

    def _act_at_root(self, action: Action, now: float) -> None:
        if isinstance(action, Send):
            self._link = self._fleet.links[self._root][action.lease.url]
            self._link.wire.cross(now, partial(self._reach_leaf, action.lease.request))
        else:
            self._at_root.ended(now, _FAILED)
            self._end(now, None)

    def _reach_leaf(self, request: Request, now: float) -> None:
        self._at_leaf = Exchange(now, ServerDispatch(now, self._link.leaf, request))
        self._act_at_leaf(self._at_leaf.start(now), now)

    def _act_at_leaf(self, action: Action, now: float) -> None:
        if isinstance(action, Send):
            server = self._server = self._link.site.servers[action.lease.url]
            if status := server.refusal(self._world.rng):
                self._act_at_leaf(self._at_leaf.failed(now, status), now)
            else:
                server.room -= 1
                server.submit(now, self)
        elif isinstance(action, Wait):
            self._at_leaf.wait(now, lambda action: self._world.clock.soon(partial(self._act_at_leaf, action)))
        else:
            self._at_leaf.ended(now, _FAILED)
            self._link.wire.cross(now, self._return_refused)

    def on_first_token(self, now: float) -> None:
        if self._streamed:
            self._first_token_at = now + self._link.wire.delay_s
            self._at_leaf.answered(now)
            self._at_leaf.first_token(now)

    def on_last_token(self, now: float) -> None:
        self._server.room += 1
        if not self._streamed:
            self._at_leaf.answered(now)
        usage = Usage(self.prompt_tokens, self.cached_tokens, self.output_tokens)
        events = self.output_tokens if self._streamed else 0
        self._ending = Ending(
            Outcome.OK,
            *(usage if self._world.scenario.has_usage else Usage()),
            self._streamed,
            token_events=events,
        )
        self._at_leaf.ended(now, self._ending)
        self._link.wire.cross(now, self._return_served)

    def _return_served(self, now: float) -> None:
        self._at_root.answered(now, self._at_leaf.attempts)
        self._at_root.ended(now, self._ending)
        self._end(now, self._link.site)

    def _return_refused(self, now: float) -> None:
        root, attempts = self._at_root, self._at_leaf.attempts
        self._act_at_root(root.failed(now, 503, attempts) if attempts else root.declined(now, 503), now)
