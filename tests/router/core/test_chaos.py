"""Whole fleets of cores on a virtual clock, with crashes, stalls, refusals, cuts and lost messages."""

import heapq
import itertools
import os
from collections import Counter, defaultdict
from functools import partial
from random import Random

import pytest
from msgspec.structs import astuple

from router.core import messages
from router.core.describing import describe
from router.core.effects import SendGossip, SendProbe
from router.core.exchange import Exchange, Refuse, State, Wait
from router.core.leaf.dispatch import ServerDispatch
from router.core.leaf.router import Leaf
from router.core.leaf.server import Fault
from router.core.liveness import Health
from router.core.policy import Policy
from router.core.priority import Priority
from router.core.record import Ending, Outcome
from router.core.request import MAX_ATTEMPTS, Request
from router.core.root.dispatch import CellDispatch
from router.core.root.router import Destination, Root
from router.core.settings import QueueSettings, Settings, Tenant, Tuning
from router.protocol.keys import Keys
from router.protocol.unfit import Unfit
from tests.support.cores import CARDS, lease_of

TICK_S, FAULTS_END_S, LOAD_END_S, SETTLING_S = 0.25, 5, 8, 3
SEEDS = int(os.environ.get("DLB_CHAOS_SEEDS", "300"))
IDLE_S = 3 * TICK_S  # For which a leaf may leave a server to another leaf.


class Passage:
    """Drives one exchange, as the relay does. `done` is given its record."""

    def __init__(self, world, name, dispatch, done):
        self.world, self.name, self.router, self.done = world, name, dispatch.router, done
        self.send = world.to_leaf if dispatch.to_leaves else world.to_server
        self.exchange, self.lease = Exchange(self.now, dispatch), None
        world.passages[self] = None
        self.act(self.exchange.start(self.now))

    @property
    def now(self):
        return self.world.clock(self.router)

    def act(self, action, outcome=Outcome.FAILED):
        assert self.lease is None, "sent twice"
        self.world.seen[type(action).__name__] += 1
        self.lease = lease_of(action)
        if self.lease:
            self.send(self.name, self.lease, partial(self.tell, self.lease))
        elif isinstance(action, Wait) and self.world.routers.get(self.name) is self.router:
            self.exchange.wait(self.now, lambda action: self.world.later(0, self.act, action))
        else:
            self.end(Ending(outcome, status=action.refusal.status if isinstance(action, Refuse) else 503))

    def end(self, ending):
        assert self.exchange.attempts <= MAX_ATTEMPTS
        del self.world.passages[self]
        self.world.seen["a time-out"] += ending.status == 429
        self.done(self.exchange.ended(self.now, ending))

    def tell(self, lease, event, *facts):
        if lease is self.lease:  # If not, that attempt was given up.
            self.lease = None
            self.world.seen[event] += 1
            action = getattr(self.exchange, event)(self.now, *facts)
            if event == "answered":
                self.exchange.first_token(self.now)
            self.act(action, Outcome.OK if event == "answered" else Outcome.FAILED)

    def review(self):
        if self.lease and self.exchange.has_stalled(self.now):
            self.world.seen[f"a stall at a {self.name.split('-')[1]}"] += 1
            self.tell(self.lease, "broke")
        elif self.exchange.state is State.WAITING and self.world.stormy and self.world.rng.random() < 0.1:
            self.world.seen["a client that left"] += 1
            self.end(Ending(status=499))


class World:
    def __init__(self, seed):
        self.rng = rng = Random(seed)
        self.now, self.events, self.order = 0.0, [], itertools.count()
        tuning = Tuning(probe_interval_s=TICK_S, silence_s=1, give_up_s=2)
        self.settings = Settings(
            policy=rng.choice(list(Policy)),
            tuning=tuning,
            queue=QueueSettings({Priority.NORMAL: 0.5}, hold=rng.choice([None, True])),
            tenants=rng.choice([{}, {"x": Tenant(), "y": Tenant(weight=3)}]),
        )
        cells = "abc"[: rng.randint(2, 3)]
        self.routes_to = {cell: {cell, *rng.sample(cells, rng.randint(0, 2))} for cell in cells}
        self.names = {
            (cell, role): [f"{cell}-{role}-{index}" for index in range(rng.randint(1, 3 - (role == "root")))]
            for cell in cells
            for role in ("root", "leaf", "server")
        }
        self.routers, self.skews = {}, {}
        self.cuts, self.misdirected, self.broken = set(), {}, set()
        self.frozen, self.hung, self.draining, self.outside = set(), set(), set(), Counter()
        self.held, self.served, self.booted_at = Counter(), defaultdict(list), defaultdict(float)
        self.slots = rng.choice([3, 1000])  # Beyond these a server refuses.
        self.idle_since = {}  # For each request that waits, and each idle server that it may use.
        self.passages, self.outcomes, self.seen = {}, [], Counter()
        for (_, role), names in self.names.items():
            for name in names if role != "server" else ():
                self.boot(name)

    @property
    def stormy(self):
        return self.now < FAULTS_END_S

    def clock(self, router):
        """No two routers agree on the time."""
        return self.now + self.skews[router]

    def later(self, delay_s, action, *args):
        heapq.heappush(self.events, (self.now + delay_s, next(self.order), action, args))

    def run(self, until):
        while self.events and self.events[0][0] < until:
            self.now, _, action, args = heapq.heappop(self.events)
            action(*args)

    def boot(self, name):
        cell, role, _ = name.split("-")
        skew = self.rng.uniform(0, 1e6)
        now, rng = self.now + skew, Random(self.rng.random())
        if role == "root":
            router = Root(now, cell, self.settings, rng)
            permitted = {
                other: Destination(self.names[other, "leaf"]) for other in sorted(self.routes_to[cell])
            }
            router.configure(now, self.settings, permitted)
        else:
            router = Leaf(now, cell, self.settings, rng)
            router.configure(now, self.settings, self.names[cell, "server"])
        self.routers[name], self.skews[router] = router, skew
        self.later(self.rng.random() * TICK_S, self.tick, name, router)

    def post(self, sender, receiver, message, deliver):
        """Through the real encoding, and in a storm perhaps never, late or twice."""
        rng, data = self.rng, messages.encode(message)
        if frozenset((sender, receiver)) in self.cuts:
            return
        for _ in range(rng.choice([0, 1, 1, 1, 2]) if self.stormy else 1):
            delay_s = rng.uniform(0, 1.5) if self.stormy and rng.random() < 0.2 else 0.01
            self.later(delay_s, lambda: deliver(messages.decode(data, type(message))))

    def tick(self, name, router):
        if self.routers.get(name) is not router:
            return
        self.later(TICK_S, self.tick, name, router)
        now = self.clock(router)
        if isinstance(router, Root):
            probes = []
            for cell in router.cells.values():  # As a live root dials each leaf that it has not met.
                probes += [
                    (address, cell.probe(now, address))
                    for address in cell.leaves.values()
                    if not address.verified
                ]
            for address, probe in probes:
                self.probe(name, router, address, probe)
        else:
            for url, server in router.members.servers.items():
                self.watch(router, url, server)
        for effect in router.poll(now):
            if isinstance(effect, SendProbe):
                self.probe(name, router, router.cells[effect.url[0]].leaves[effect.url], effect.probe)
            elif isinstance(effect, SendGossip):
                self.gossip(name, effect.gossip)
            else:
                effect.done(effect.work())
        for passage in [passage for passage in self.passages if passage.router is router]:
            passage.review()
        self.check(router)

    def gossip(self, name, gossip):
        for peer in self.names[tuple(name.split("-")[:2])]:
            self.post(name, peer, gossip, lambda heard, peer=peer: self.hear(peer, heard))

    def hear(self, name, gossip):
        if router := self.routers.get(name):
            router.on_gossip(self.clock(router), gossip)

    def probe(self, name, root, address, probe):
        far = self.misdirected.get(address.url, address.url)

        def answer(probe):
            if leaf := self.routers.get(far):
                self.post(far, name, leaf.report(self.clock(leaf), probe), take)

        def take(report):
            if self.routers.get(name) is root:
                root.on_report(self.clock(root), root.cells[address.url[0]], address, report)

        self.post(name, far, probe, answer)

    def arrive(self):
        if self.now < LOAD_END_S:
            self.later(self.rng.expovariate(12), self.arrive)
        name = self.rng.choice(
            [name for (_, role), names in self.names.items() if role == "root" for name in names]
        )
        root, key, began = self.routers.get(name), self.rng.randrange(5), self.now
        if root and root.ready:
            priority, tenant = self.rng.choice([*Priority]), self.rng.choice([*self.settings.tenants] or [""])
            request = Request("m", 900, Keys([(key, 900)]), priority=priority, tenant=tenant)
            dispatch = CellDispatch(self.clock(root), root, request)
            Passage(self, name, dispatch, lambda record: self.outcomes.append((began, record.ending.outcome)))

    def to_leaf(self, name, lease, tell):
        """What becomes of an attempt at a root. `tell` takes the event, if one ever comes."""
        far = self.misdirected.get(lease.url, lease.url)
        assert far[0] in self.routes_to[name[0]] and far[0] == lease.cell, "residency"
        leaf = self.routers.get(far)

        def come_back(record):
            ending = record.ending
            if self.routers.get(far) is not leaf:
                tell("broke")
            elif ending.outcome is Outcome.OK:
                tell("answered", record.attempts)
            elif record.attempts:
                tell("failed", ending.status, record.attempts)
            else:
                tell("declined", ending.status)

        if leaf is None:
            tell("unreachable", "refused")
        elif frozenset((name, far)) in self.cuts:
            self.after_storm(tell, "broke")
        elif not leaf.members.pools or (self.stormy and self.rng.random() < 0.1):
            tell("declined", self.rng.choice([503, 503, 413]))
        else:
            request = messages.from_header(messages.to_header(lease.request).decode(), Request)
            Passage(self, far, ServerDispatch(self.clock(leaf), leaf, request), come_back)

    def to_server(self, name, lease, tell):
        url, rng = lease.url, self.rng
        self.held[url] += 1

        def reply(event, *facts):
            self.held[url] -= 1
            if event == "answered":
                self.served[url].append(lease.request.keys)
            tell(event, *facts)

        if url in self.broken:
            reply("unreachable", "refused")
        elif self.held[url] > self.slots and self.stormy:
            self.later(0.001, reply, "failed", 503)
        elif url in self.frozen or url in self.hung:
            self.after_storm(reply, "answered")
        elif self.stormy and rng.random() < 0.15:
            self.later(
                rng.uniform(0, 0.4),
                reply,
                *rng.choice(
                    [("failed", 503), ("failed", 500), ("broke",), ("unfit", 404, Unfit.MODEL), ("not_sent",)]
                ),
            )
        else:
            self.later(rng.uniform(0.01, 0.4), reply, "answered")

    def after_storm(self, action, *args):
        self.later(max(FAULTS_END_S - self.now, 0), action, *args)

    def watch(self, leaf, url, server):
        """As a live leaf asks each server for its health, its models, and its agent's account."""
        now, members = self.clock(leaf), leaf.members
        members.on_asked(now, server)
        if url in self.broken:
            self.booted_at[url] = self.now
            members.on_down(now, server)
        elif url not in self.frozen:
            members.on_models(now, server, CARDS)
            members.on_alive(now, server)
            if server in members.suspects or server.fault:
                self.seen["a hang"] += url in self.hung
                members.on_checked(now, server, Fault.MUTE if url in self.hung else None)
            served = self.served[url][-3:]
            leaf.on_agent(now, server, self.now - self.booted_at[url], url in self.draining, served)
            members.on_load(now, server, self.held[url] + self.outside[url], 500 * self.outside[url])
            self.seen["outside load"] += self.outside[url] > 0 and server.has_outside_load
            self.seen["the agent's word"] += server.health is Health.DRAINING

    def fault(self):
        if not self.stormy:
            for faults in (
                self.cuts,
                self.misdirected,
                self.broken,
                self.frozen,
                self.hung,
                self.draining,
                self.outside,
            ):
                faults.clear()
            # A limit that was learned in the storm may still make a request wait, which is no loss.
            self.settings.queue.max_wait_s.clear()
            return
        rng = self.rng
        self.later(min(rng.expovariate(3), FAULTS_END_S - self.now), self.fault)
        everyone = [name for names in self.names.values() for name in names]
        victim, other = rng.sample(everyone, 2)
        if "server" in victim and rng.random() < 0.2:
            self.outside[victim] = rng.randrange(20)
        elif "server" in victim:
            rng.choice(
                [self.broken, self.broken, self.frozen, self.frozen, self.hung, self.hung, self.draining]
            ).symmetric_difference_update([victim])
        elif rng.random() < 0.5:
            self.cuts |= {
                frozenset((victim, name)) for name in everyone if name[0] == other[0] and name != victim
            }
        elif router := self.routers.pop(victim, None):
            for passage in [passage for passage in self.passages if passage.router is router]:
                if passage.exchange.state is State.WAITING:  # Its connection closes.
                    self.seen["a queue that died"] += 1
                    passage.end(Ending(status=499))
            self.later(rng.uniform(0, FAULTS_END_S - self.now), self.boot, victim)

    def check(self, router):
        assert router.in_flight >= 0
        if isinstance(router, Leaf):
            assert all(
                0 <= own <= total
                for s in router.members.servers.values()
                for own, total in zip(astuple(s.own), astuple(s.load), strict=True)
            )
            assert all(
                p.group.total.rif == sum(server.load.rif for server in p.group.ready)
                for p in router.members.pools.values()
            )
            self.check_idle_servers(router)
            return
        for endpoint in router.endpoints.values():
            assert all(pool.in_flight >= pool._unseen.load.rif for pool in endpoint.pools)
            assert all(0 < chance < 1 for chance in endpoint.aversion.chances.values())
            self.seen["a plan"] += bool(endpoint.planner.shares)
            if shares := endpoint.flow or endpoint.planner.shares:
                assert min(shares.values()) >= 0 and sum(shares.values()) == pytest.approx(1)
                assert shares.keys() <= self.routes_to[router.cell]

    def check_idle_servers(self, leaf):
        """Servers here are alike, so an idle one that is not failing would finish any request sooner."""
        before = self.idle_since.get(leaf, {})
        self.idle_since[leaf] = since = {
            (ticket, server, reading): before.get((ticket, server, reading), self.now)
            for lane in leaf.waiting.lanes.values()
            for ticket in lane.by_age
            for server in ticket.claimant.candidates()
            if not (server.load.rif or server.bounced)
            and server.name not in ticket.claimant.pool.group.aversion.chances
            for reading in [server.reading(self.clock(leaf)).request_seconds]
        }
        assert all(self.now - at < IDLE_S for at in since.values()), "waiting beside an idle server"


@pytest.mark.parametrize("seeds", [range(first, first + 50) for first in range(0, SEEDS, 50)], ids=str)
def test_invariants_hold_through_a_storm_and_the_fleet_converges_after_it(seeds):
    seen = Counter()
    for seed in seeds:
        world = World(seed)
        # From the start, one leaf's address leads to another cell, as a stale name might.
        world.misdirected[world.names["a", "leaf"][-1]] = world.names["b", "leaf"][0]
        world.later(0.5, world.fault)
        world.later(0, world.arrive)
        world.run(LOAD_END_S)
        while world.passages and world.now < 3 * LOAD_END_S:  # A queue takes a while to drain.
            world.run(world.now + 1)
        world.run(world.now + SETTLING_S)

        seen += world.seen
        assert not world.passages, seed
        calm = [outcome for began, outcome in world.outcomes if began > FAULTS_END_S + 2]
        assert calm and set(calm) == {Outcome.OK}, seed
        for name, router in world.routers.items():
            cell, role, _ = name.split("-")
            status = describe(world.clock(router), router)
            assert (status.in_flight, status.replicas) == (0, len(world.names[cell, role])), seed
            assert not any(server.rif or server.waiting_tokens for server in status.servers.values()), seed
            if isinstance(router, Root):
                assert all(
                    d.health is Health.READY for c in router.cells.values() for d in c.leaves.values()
                ), seed
                told = {cell: (r.pool.rif, r.pool.servers) for cell, r in status.endpoints["m"].cells.items()}
                assert told == {c: (0, len(world.names[c, "server"])) for c in world.routes_to[cell]}, seed
    # Each of the usual batches meets every kind of event. Among hundreds, one may lack a rare kind.
    assert seeds.start >= 300 or (+seen).keys() == {
        *("Send", "Wait", "Refuse", "Relay", "unreachable", "broke", "failed", "declined", "answered"),
        *("a stall at a root", "a stall at a leaf", "outside load", "the agent's word", "a plan"),
        *("a time-out", "a client that left", "a queue that died", "unfit", "not_sent", "a hang"),
    }
