"""Whole fleets of cores on a virtual clock, with crashes, partitions, and lost, late or repeated messages."""

import heapq
import itertools
from random import Random

import pytest

from router.core import messages
from router.core.effects import SendGossip, SendProbe
from router.core.leaf.leaf_trip import LeafTrip
from router.core.leaf.router import Leaf
from router.core.liveness import Health
from router.core.policy import Policy
from router.core.root.root_trip import RootTrip
from router.core.root.router import Destination, Root
from router.core.settings import Settings, Tuning
from router.core.status import describe
from router.core.trip import MAX_ATTEMPTS, Ending, Outcome, Request
from router.protocol.keys import Keys
from tests.support.cores import CARDS

TICK_S, FAULTS_END_S, LOAD_END_S, END_S = 0.25, 5, 8, 11


class World:
    def __init__(self, seed):
        self.rng = rng = Random(seed)
        self.now, self.events, self.order = 0.0, [], itertools.count()
        tuning = Tuning(probe_interval_s=TICK_S, silence_s=1, give_up_s=2)
        self.settings = Settings(policy=rng.choice(list(Policy)), tuning=tuning)
        cells = "abc"[: rng.randint(2, 3)]
        self.routes_to = {cell: {cell, *rng.sample(cells, rng.randint(0, 2))} for cell in cells}
        self.names = {
            (cell, role): [f"{cell}-{role}-{index}" for index in range(rng.randint(1, 3 - (role == "root")))]
            for cell in cells
            for role in ("root", "leaf", "server")
        }
        self.routers, self.skews = {}, {}
        self.cuts, self.misdirected, self.broken = set(), {}, set()
        self.outcomes = []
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
                router.members.on_models(now, server, CARDS)
                router.members.on_down(now, server) if url in self.broken else router.members.on_alive(
                    now, server
                )
        for effect in router.poll(now):
            if isinstance(effect, SendProbe):
                self.probe(name, router, router.cells[effect.url[0]].leaves[effect.url], effect.probe)
            elif isinstance(effect, SendGossip):
                self.gossip(name, effect.gossip)
            else:
                effect.done(effect.work())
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
        root, key = self.routers.get(name), self.rng.randrange(5)
        if root and root.ready:
            self.attempt(
                name, root, RootTrip(self.clock(root), root, Request("m", 900, Keys([(key, 900)]))), self.now
            )

    def attempt(self, name, root, trip, began):
        def end(outcome):
            assert trip.attempts <= MAX_ATTEMPTS
            trip.end(self.clock(root), Ending(outcome))
            self.outcomes.append((began, outcome))

        def back(outcome, attempts):
            if outcome is Outcome.OK:
                trip.answered(self.clock(root), attempts)
                return end(outcome)
            trip.failed(self.clock(root), attempts)
            return self.attempt(name, root, trip, began)

        url = trip.next(self.clock(root))
        if url is None:
            return end(Outcome.FAILED)
        far = self.misdirected.get(url, url)
        assert far[0] in self.routes_to[name[0]] and far[0] == trip.cell, "residency"
        leaf, handoff = self.routers.get(far), trip.handoff()
        if leaf is None or frozenset((name, far)) in self.cuts:
            trip.refused(self.clock(root))
            return self.attempt(name, root, trip, began)
        if not leaf.members.pools:
            return back(Outcome.FAILED, 0)
        request = Request("m", handoff.tokens, handoff.keys)
        return self.serve(far, leaf, LeafTrip(self.clock(leaf), leaf, request, handoff.attempts), back)

    def serve(self, name, leaf, trip, back):
        def end(outcome):
            trip.end(self.clock(leaf), Ending(outcome))
            back(outcome, trip.attempts)

        def reply():
            if self.routers.get(name) is not leaf:
                back(Outcome.FAILED, None)
            elif url in self.broken or (self.stormy and self.rng.random() < 0.1):
                trip.failed(self.clock(leaf), None)
                self.serve(name, leaf, trip, back)
            else:
                trip.answered(self.clock(leaf), None)
                end(Outcome.OK)

        if url := trip.next(self.clock(leaf)):
            self.later(self.rng.uniform(0.01, 0.4), reply)
        else:
            end(Outcome.FAILED)

    def fault(self):
        if not self.stormy:
            self.cuts.clear(), self.misdirected.clear(), self.broken.clear()
            return
        rng = self.rng
        self.later(min(rng.expovariate(3), FAULTS_END_S - self.now), self.fault)
        everyone = [name for names in self.names.values() for name in names]
        victim, other = rng.sample(everyone, 2)
        if "server" in victim:
            self.broken ^= {victim}
        elif rng.random() < 0.5:
            self.cuts |= {
                frozenset((victim, name)) for name in everyone if name[0] == other[0] and name != victim
            }
        elif self.routers.pop(victim, None):
            self.later(rng.uniform(0, FAULTS_END_S - self.now), self.boot, victim)

    def check(self, router):
        assert router.in_flight >= 0
        if isinstance(router, Leaf):
            assert all(
                0 <= s.own_rif <= s.rif and 0 <= s.own_waiting <= s.waiting
                for s in router.members.servers.values()
            )
            assert all(
                p.group.rif == sum(server.rif for server in p.group.ready)
                for p in router.members.pools.values()
            )
            return
        for endpoint in router.endpoints.values():
            assert all(pool.in_flight >= len(pool._unseen) for pool in endpoint.pools)
            assert all(0 < chance < 1 for chance in endpoint.aversion.chances.values())
            if shares := endpoint.flow:
                assert min(shares.values()) >= 0 and sum(shares.values()) == pytest.approx(1)
                assert shares.keys() <= self.routes_to[router.cell]


@pytest.mark.parametrize("seeds", [range(first, first + 50) for first in range(0, 300, 50)], ids=str)
def test_invariants_hold_through_a_storm_and_the_fleet_converges_after_it(seeds):
    for seed in seeds:
        world = World(seed)
        # From the start, one leaf's address leads to another cell, as a stale name might.
        world.misdirected[world.names["a", "leaf"][-1]] = world.names["b", "leaf"][0]
        world.later(0.5, world.fault)
        world.later(0, world.arrive)
        world.run(END_S)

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
                seen = {cell: (r.pool.rif, r.pool.servers) for cell, r in status.endpoints["m"].cells.items()}
                assert seen == {c: (0, len(world.names[c, "server"])) for c in world.routes_to[cell]}, seed
