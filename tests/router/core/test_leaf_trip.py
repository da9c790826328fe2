"""A leaf's choice of server, and its counts."""

import heapq
from collections import Counter
from random import Random

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from router.core.catalog import Card
from router.core.leaf.leaf_trip import LeafTrip
from router.core.messages import Probe
from router.core.root.root_trip import RootTrip
from router.core.settings import Tuning
from router.core.trip import Ending, Outcome, Request
from router.protocol.keys import Keys
from tests.support.cores import CARDS, leaf_with, poll, report, root_with


def start(leaf, now=1.0, request=None):
    trip = LeafTrip(now, leaf, request or Request("m"))
    return trip, trip.next(now)


def test_a_small_cell_is_searched_whole_and_a_large_one_is_sampled():
    whole, sampled = leaf_with(8), leaf_with(100, tuning=Tuning(choices=2))
    assert set(Counter(start(whole)[1] for _ in range(80)).values()) == {10}
    loads = Counter(start(sampled)[1] for _ in range(1000)).values()
    assert 10 < max(loads) <= 13  # One choice would give about 19.


def test_a_server_that_fails_at_once_draws_no_more_than_its_share_before_it_is_blamed():
    leaf, trips, bounced = leaf_with(4), [], 0
    for _ in range(300):
        trip, url = start(leaf)
        if url == "s0":
            bounced += 1
            trip.failed(1, None)
            assert trip.next(1)  # The retry budget lasts.
        trips.append(trip)
    assert bounced <= 100
    for trip in trips:
        trip.end(2, Ending())
    assert leaf.members.servers["s0"].bounced == 0


def test_tokens_stop_waiting_at_the_first_chunk():
    leaf = leaf_with(1)
    trip, url = start(leaf, request=Request("m", 900))
    assert (leaf.members.servers[url].rif, leaf.members.servers[url].waiting) == (1, 900)
    trip.answered(2, None)
    assert (leaf.members.servers[url].rif, leaf.members.servers[url].waiting) == (1, 0)


def test_usage_corrects_the_token_estimate_and_streams_teach_the_prefill_time():
    leaf = leaf_with(1)
    for now in range(1, 200):
        trip, _ = start(leaf, now, Request("m", 500))
        trip.answered(now + 0.4, None)
        trip.end(now + 0.9, Ending(Outcome.OK, prompt_tokens=1000, cached_tokens=200, streamed=True))
    assert start(leaf, 200, Request("m", 500))[0].waiting == pytest.approx(1000, abs=5)
    assert leaf.members.pools["m"].stats.prefill.token_s == pytest.approx(0.4 / 800, rel=0.01)


def test_only_a_timed_success_at_the_servers_pace_is_a_latency_sample():
    leaf = leaf_with(1)
    for timed, ending in [(True, Ending(outcome)) for outcome in Outcome] + [
        (False, Ending(Outcome.OK)),
        (True, Ending(Outcome.OK, paced=True)),
    ]:
        trip, _ = start(leaf, request=Request("m", timed=timed))
        trip.answered(2, None)
        trip.end(2, ending)
    assert leaf.members.pools["m"].stats.estimator.samples == 1


@pytest.mark.parametrize(("frozen", "samples"), [("nobody", 2), ("server", 1), ("leaf", 1)])
def test_a_request_that_sat_out_a_freeze_is_no_latency_sample(frozen, samples):
    leaf = leaf_with(1)
    held, url = start(leaf)
    if frozen == "server":
        leaf.members.servers[url].liveness.asked(1)
    for now in [9] if frozen == "leaf" else range(2, 10):
        poll(leaf, now)
    leaf.members.on_alive(9, leaf.members.servers[url])
    for trip in held, start(leaf, 9)[0]:
        trip.answered(10, None)
        trip.end(10, Ending(Outcome.OK))
    assert leaf.members.pools["m"].stats.estimator.samples == samples


def test_a_restarted_server_is_known_to_be_cold():
    leaf, request = leaf_with(4), Request("m", 900, Keys([(1, 900)]))
    trip, url = start(leaf, 10, request)
    trip.end(10, Ending())
    trip, again = start(leaf, 11, request)
    assert (again, trip.waiting) == (url, 0)
    trip.end(11, Ending())
    leaf.on_agent(20, leaf.members.servers[url], uptime_s=1, draining=False, served=[])
    assert start(leaf, 20, request)[0].waiting == 900


def test_a_hot_session_spills_and_its_latency_stays_near_the_service_time():
    """Four servers of four slots, and one session that sends what two and a half of them can take."""
    leaf, rng, request = leaf_with(4), Random(0), Request("m", 2000, Keys([(1, 2000)], session=7))
    slots = {url: [0.0] * 4 for url in leaf.members.servers}
    now, running, latencies = 1.0, [], []
    for count in range(3000):
        now += rng.expovariate(10)
        while running and running[0][0] < now:
            at, _, trip = heapq.heappop(running)
            trip.end(at, Ending(Outcome.OK))
        poll(leaf, now)
        trip, url = start(leaf, now, request)
        trip.answered(now, None)
        heapq.heapreplace(slots[url], ends := max(now, slots[url][0]) + 1)
        heapq.heappush(running, (ends, count, trip))
        latencies.append(ends - now)
    assert sum(latencies) / len(latencies) < 1.3


def test_a_server_that_fails_at_once_is_avoided_long_before_the_others_reply():
    leaf, firsts = leaf_with(4), []
    for step in range(500):
        poll(leaf, now := 1 + step / 100)
        trip, url = start(leaf, now)
        firsts.append(url)
        if url == "s0":
            trip.failed(now, None)
            assert trip.next(now), "the retry budget has run out"
    assert firsts[200:].count("s0") < 0.05 * len(firsts[200:])


def test_retries_are_not_drawn_from_one_idle_failing_server_to_the_next():
    leaf = leaf_with(8)
    running = [start(leaf) for _ in range(80)]
    for trip, url in running:
        if url < "s4":
            trip.end(1, Ending())
    rescued = 0
    for _ in range(20):
        trip, url = start(leaf)
        while url and url < "s4":
            trip.failed(1, None)
            url = trip.next(1)
        rescued += url is not None
        trip.end(1, Ending())
    assert rescued >= 17


def test_a_request_that_fails_slowly_everywhere_blames_no_server():
    leaf = leaf_with(2)
    trip, _ = start(leaf)
    for step in range(1, 51):
        poll(leaf, now := 1 + step / 8)
        if step % 25 == 0:
            trip.failed(now, None)
            trip.next(now)
    trip.end(now, Ending(Outcome.FAILED))
    assert {server.errors.at(now) for server in leaf.members.servers.values()} == {0}


class Counts(RuleBasedStateMachine):
    """Trips at both tiers, in any order, while the fleet changes under them."""

    def __init__(self):
        super().__init__()
        self.leaf, self.root, self.now = leaf_with(3), root_with("ab"), 2.0
        self.trips = {}  # With the address of the attempt in progress, and whether it has answered.
        for cell in "ab":
            report(self.root, 1, cell)

    @rule(at_root=st.booleans(), tokens=st.integers(0, 5000), key=st.integers(1, 3))
    def arrive(self, at_root, tokens, key):
        request = Request("m", tokens, Keys([(key, tokens)]))
        if at_root or self.leaf.members.pools:
            trip = (
                RootTrip(self.now, self.root, request) if at_root else LeafTrip(self.now, self.leaf, request)
            )
            self.trips[trip] = (trip.next(self.now), False)

    @precondition(lambda self: self.trips)
    @rule(data=st.data(), event=st.sampled_from(["refused", "failed", "answered", *Outcome]))
    def proceed(self, data, event):
        trip = list(self.trips)[data.draw(st.integers(0, len(self.trips) - 1))]
        url, answered = self.trips[trip]
        if isinstance(event, Outcome) or answered or url is None:
            trip.end(self.now, Ending(event if isinstance(event, Outcome) else Outcome.FAILED))
            del self.trips[trip]
        elif event == "answered":
            trip.answered(self.now, 1)
            self.trips[trip] = (url, True)
        else:
            trip.refused(self.now) if event == "refused" else trip.failed(
                self.now, data.draw(st.sampled_from([None, 0, 1]))
            )
            self.trips[trip] = (trip.next(self.now), False)
        assert trip.attempts <= 4

    @rule(urls=st.sets(st.sampled_from(["s0", "s1", "s2", "s3"])), seconds=st.floats(0, 3))
    def change(self, urls, seconds):
        self.now += seconds
        self.leaf.configure(self.now, self.leaf.settings, urls)
        for url in sorted(urls):
            self.leaf.members.on_models(self.now, self.leaf.members.servers[url], CARDS)
            self.leaf.members.on_alive(self.now, self.leaf.members.servers[url])
        poll(self.leaf, self.now)
        report(self.root, self.now, "a", servers=len(urls))

    @invariant()
    def each_count_is_the_trips_that_hold_it(self):
        held = Counter(url for url, _ in self.trips.values())
        assert self.leaf.in_flight + self.root.in_flight == len(self.trips)
        assert self.leaf.suspicions.keys() <= self.trips.keys()
        for url, server in self.leaf.members.servers.items():
            waiting = sum(trip.waiting for trip, (at, _) in self.trips.items() if at == url)
            assert (server.rif, server.waiting) == (held[url], waiting)
        for pool in self.leaf.members.pools.values():
            assert pool.group.rif == sum(held[server.name] for server in pool.group.ready)
        for name, cell in self.root.cells.items():
            assert cell.leaves[name].in_flight == cell.pools["m"].in_flight == held[name]
            assert len(cell.pools["m"]._unseen) <= held[name]


TestCounts = Counts.TestCase


def test_of_many_models_on_the_same_servers_only_those_in_use_are_reported():
    leaf = leaf_with(2)
    for server in leaf.members.servers.values():
        leaf.members.on_models(1, server, tuple(Card(f"m{index}") for index in range(50)))
    poll(leaf, 10)
    start(leaf, 10, Request("m7"))
    assert [(pool.name, pool.rif) for pool in leaf.report(10, Probe(id=1)).pools] == [("m7", 1)]
    assert [pool.rif for pool in leaf.report(10, Probe(id=2, full=True)).pools] == [1] * 50
    leaf.members.on_down(10, leaf.members.servers["s0"])
    assert [pool.servers for pool in leaf.report(10, Probe(id=3)).pools] == [1] * 50
