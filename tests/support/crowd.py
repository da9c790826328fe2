"""Clients that may give up, before servers with fixed slots, with real routers between. The clock is virtual.

Nothing here is shared with the emulated engine, so what the routers learn of it is tried on another kind.
"""

from collections import deque
from dataclasses import dataclass, field
from functools import partial
from random import Random
from statistics import quantiles

from router.core.exchange import Exchange, Refuse, Send, State, Wait
from router.core.leaf.dispatch import ServerDispatch
from router.core.priority import Priority
from router.core.record import Ending, Outcome
from router.core.request import Request
from router.core.root.dispatch import CellDispatch
from router.core.settings import Settings
from testbed.fleet.faults import Harm
from testbed.sim.clock import Clock
from testbed.sim.fleet import MODEL, Fleet
from testbed.sim.scenario import Cell, Scenario
from testbed.sim.sites import build_sites


@dataclass
class Slotted:
    """The hardware, and once started a server. It queues without bound, unless it `refuses` when full."""

    slots: int = 8
    first_token_s: float = 0.05
    token_s: float = 0.01
    refuses: bool = False
    clock: Clock = None
    harm: Harm = field(default_factory=Harm)
    running: dict = field(default_factory=dict)
    waiting: deque = field(default_factory=deque)
    busy_s: float = 0.0  # Of its slots.

    def start(self, clock):
        return Slotted(self.slots, self.first_token_s, self.token_s, self.refuses, clock)

    def capacity_rps(self, lengths):
        return self.slots

    def suffer(self, now, harm):
        self.harm = harm

    def submit(self, now, call):
        if self.refuses and len(self.running) >= self.slots:
            return False
        self.waiting.append(call)
        self._fill(now)
        return True

    def drop(self, now, call):
        if call in self.running:
            self.busy_s += now - self.running.pop(call)
        else:
            self.waiting.remove(call)
        self._fill(now)

    def _fill(self, now):
        while self.waiting and len(self.running) < self.slots:
            self.running[call := self.waiting.popleft()] = call.started_at = now
            first_at = now + self.first_token_s
            self.clock.at(first_at, call.on_first_token)
            self.clock.at(first_at + self.token_s * (call.output - 1), call.on_last_token)


@dataclass
class Clients:
    """They come at random, at so many a second."""

    rate_rps: float
    from_s: float = 0.0
    until_s: float = 1e9
    output: int = 96  # A second's worth, on the usual server.
    varied: bool = False  # If so, that is only the mean.
    max_tokens: range = range(1)  # Each asks for one of these, which has no bearing on its reply.
    prompt: int = 100
    streamed: bool = True
    has_usage: bool = True
    priority: Priority = Priority.NORMAL
    tenant: str = ""
    patience_s: float | None = None  # For the whole reply.
    tries: int = 1
    origin: int = 0
    leaf: int | None = None  # One that they go straight to.
    calls: list = field(default_factory=list)

    def between(self, from_s, until_s):
        return [call for call in self.calls if from_s <= call.began_at < until_s]

    def served(self, from_s, until_s):
        return [call for call in self.calls if call.is_served and from_s <= call.ended_at < until_s]


def quantile(values, share):
    return quantiles(values, n=100, method="inclusive")[round(100 * share) - 1]


class Call:
    """One try of one client."""

    server = at_root = started_at = first_token_s = ended_at = refusal = None
    is_served = False

    def __init__(self, crowd, clients, tries, now):
        self.crowd, self.clients, self.tries, self.began_at = crowd, clients, tries, now
        self.output = max(
            round(clients.output * (crowd.rng.gammavariate(2, 0.5) if clients.varied else 1)), 1
        )
        clients.calls.append(self)
        facts = {"whole": not clients.streamed, "priority": clients.priority, "tenant": clients.tenant}
        limit = clients.max_tokens[len(clients.calls) * 7 % len(clients.max_tokens)]
        request = Request(MODEL, clients.prompt, max_tokens=limit, **facts)
        root = crowd.fleet.next_root[crowd.sites[clients.origin]]()
        links = crowd.fleet.links[root]
        if clients.leaf is None:
            self.at_root = Exchange(now, CellDispatch(now, root, request))
            lease = self.at_root.start(now).lease
            self.link, request = links[lease.url], lease.request
        else:
            self.link = [*links.values()][clients.leaf]
        self.at_leaf = Exchange(now, ServerDispatch(now, self.link.leaf, request))
        self._act(self.at_leaf.start(now), now)
        if clients.patience_s:
            crowd.clock.at(now + clients.patience_s, self._give_up)

    @property
    def latency_s(self):
        return self.ended_at - self.began_at

    def on_first_token(self, now):
        if self.ended_at is None and self.clients.streamed:
            self.first_token_s = now - self.began_at
            self.at_leaf.answered(now)
            self.at_leaf.first_token(now)

    def on_last_token(self, now):
        if self.ended_at is None:
            usage = (self.clients.prompt, None, self.output) if self.clients.has_usage else (None,) * 3
            self.is_served, streamed = True, self.clients.streamed
            self._end(now, Ending(Outcome.OK, *usage, streamed, token_events=self.output * streamed))

    def _act(self, action, now):
        if self.ended_at is not None:
            return
        if isinstance(action, Wait):
            self.at_leaf.wait(now, lambda action: self.crowd.clock.soon(partial(self._act, action)))
        elif not isinstance(action, Send):
            self.refusal = action.refusal.code if isinstance(action, Refuse) else "the server's"
            self._end(now, Ending(Outcome.FAILED))
        elif (server := self.link.site.servers[action.lease.url]).submit(now, self):
            self.server = server
        else:
            self._act(self.at_leaf.failed(now, 503), now)

    def _give_up(self, now):
        if self.ended_at is None:
            self._end(now, Ending())
            if self.tries > 1:
                Call(self.crowd, self.clients, self.tries - 1, now)

    def _end(self, now, ending):
        self.ended_at = now
        if self.server:
            self.server.drop(now, self)
        for exchange in filter(None, (self.at_leaf, self.at_root)):
            if self.is_served and exchange.state is State.SENT:
                exchange.answered(now)
            exchange.ended(now, ending)


class Crowd:
    def __init__(self, *cells, clients, leaves=1, rtt_s=0.0, seed=0, **settings):
        """Each cell is a list of servers."""
        self.clock, self.rng = Clock(), Random(seed)
        scenario = Scenario(
            cells=tuple(
                Cell(name=f"c{index}", servers=len(each), hardware=tuple(each), leaves=leaves)
                for index, each in enumerate(cells)
            ),
            rtt_s=tuple(tuple(rtt_s * (a != b) for b in range(len(cells))) for a in range(len(cells))),
            duration_s=1,
        )
        self.sites = build_sites(self.clock, scenario)
        self.fleet = Fleet(self.clock, scenario, self.sites, Settings(**settings), Random(seed))
        for each in clients:
            self._expect(each, each.from_s)

    def servers(self, cell=0):
        return [*self.sites[cell].servers.values()]

    def leaves(self):
        return [*{link.leaf: None for links in self.fleet.links.values() for link in links.values()}]

    def run(self, until_s):
        self.clock.run_until(until_s)
        return self

    def _expect(self, clients, now):
        if (at := now + self.rng.expovariate(clients.rate_rps)) < clients.until_s:
            self.clock.at(at, partial(self._arrive, clients))

    def _arrive(self, clients, now):
        Call(self, clients, clients.tries, now)
        self._expect(clients, now)
