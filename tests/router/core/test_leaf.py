"""A leaf's choice of server, and its counts."""

import heapq
from collections import Counter
from random import Random

import pytest

from router.core.catalog import Card
from router.core.describing import describe
from router.core.messages import Probe
from router.core.record import Ending, Outcome
from router.core.request import Request
from router.core.settings import Tuning
from router.protocol.gauges import Counters
from router.protocol.keys import Keys
from tests.support.cores import (
    abandon,
    arrive,
    finish,
    first_token,
    gossip,
    leaf_with,
    lease_of,
    leaves_with,
    poll,
    start,
    with_slots,
)


def test_a_small_cell_is_searched_whole_and_a_large_one_is_sampled():
    whole, sampled = leaf_with(8), leaf_with(100, tuning=Tuning(choices=2))
    assert set(Counter(start(whole)[1].url for _ in range(80)).values()) == {10}
    loads = Counter(start(sampled)[1].url for _ in range(1000)).values()
    assert 10 < max(loads) <= 13  # One choice would give about 19.


def test_a_server_that_fails_at_once_draws_no_more_than_its_share_before_it_is_blamed():
    leaf, exchanges, bounced = leaf_with(4), [], 0
    for _ in range(300):
        exchange, lease = start(leaf)
        if lease.url == "s0":
            bounced += 1
            assert lease_of(exchange.failed(1, 500))  # The retry budget lasts.
        exchanges.append(exchange)
    assert bounced <= 100
    for exchange in exchanges:
        abandon(exchange, 2)
    assert leaf.members.servers["s0"].bounced == 0


def test_tokens_stop_waiting_at_the_first_chunk():
    exchange, lease = start(leaf_with(1), request=Request("m", 900))
    assert (lease.server.load.rif, lease.server.load.waiting) == (1, 900)
    first_token(exchange, 2)
    assert (lease.server.load.rif, lease.server.load.waiting) == (1, 0)


def test_an_unstreamed_prefill_is_taken_to_end_when_it_should_have():
    leaf = leaf_with(2)
    _, lease = start(leaf, 1, Request("m", 8000, whole=True))
    poll(leaf, 1.2)
    assert lease.server.load.waiting == 8000
    shorts = [start(leaf, 3 + n, Request("m", 100, whole=True))[1].url for n in range(30)]
    assert lease.server.load.waiting < 1000 and shorts.count(lease.url) >= 12


def test_usage_corrects_the_token_estimate_and_streams_teach_the_prefill_time():
    leaf = leaf_with(1)
    for now in range(1, 200):
        exchange, _ = start(leaf, now, Request("m", 500))
        first_token(exchange, now + 0.4)
        finish(exchange, now + 0.9, prompt_tokens=1000, cached_tokens=200, output_tokens=100, streamed=True)
        poll(leaf, now + 0.9)
    assert start(leaf, 200, Request("m", 500))[1].share.waiting == pytest.approx(1000, abs=5)
    assert leaf.members.pools["m"].stats.steps.pool.prefill_s == pytest.approx(0.4 / 800, rel=0.05)


def test_a_servers_counters_stand_in_for_usage():
    leaf, request = leaf_with(1), Request("m", 500, Keys([(1, 500)]))
    server = leaf.members.servers["s0"]
    for count in range(400):
        leaf.on_counters(server, Counters(count, 1000 * count, 500 * count))
        finish(start(leaf, count, request)[0], count + 0.5, token_events=10)
    share = start(leaf, 400, request)[1].share
    assert share.waiting == pytest.approx(500, rel=0.05)
    hits = describe(400, leaf).servers["s0"].cache
    assert (hits.predicted_hits, hits.reported_hits) == pytest.approx((0.5, 0.5), abs=0.05)


@pytest.mark.parametrize("tokens", [900, 10**6])
def test_a_prompt_that_a_server_refused_leaves_every_leafs_index_as_it_was(tokens):
    leaves, cached, refused = leaves_with(2, servers=1), Keys([(1, 900)]), Keys([(2, tokens)])
    caches = [leaf.members.servers["s0"].cache for leaf in leaves]
    for cache in caches:
        cache.publish(10_000)
    finish(start(leaves[0], 2, Request("m", 900, cached))[0], 3)
    finish(start(leaves[0], 3, Request("m", tokens, refused))[0], 3, Outcome.FAILED)
    gossip(leaves, 3)
    assert [(cache.match(cached), cache.match(refused)) for cache in caches] == 2 * [(900, 0)]


def test_a_miss_in_a_cache_of_unknown_size_does_not_keep_requests_from_its_server():
    leaf = leaf_with(2)
    leaf.members.servers["s0"].cache.resize(matched=6000, found=0)
    assert Counter(start(leaf, 2, Request("m", 6000))[1].url for _ in range(20)) == {"s0": 10, "s1": 10}


def test_leaves_share_their_index_and_their_load():
    first, second = leaves_with(2, servers=4)
    request = Request("m", 5000, Keys([(1, 5000)]))
    exchange, lease = start(first, 2, request)
    first_token(exchange, 2.5)
    gossip([first, second], 2.5)
    assert second.members.servers[lease.url].load == lease.server.load
    again = start(second, 2.5, request)[1]
    assert (again.url, again.share.waiting) == (lease.url, 0)


def test_many_leaves_tell_of_a_start_at_once_and_of_an_end_within_a_tick_for_each_of_them():
    leaf = leaves_with(12, servers=2)[0]
    exchange, lease = start(leaf, 2.01, Request("m", 900, Keys([(1, 900)])))
    assert leaf.gossip(2.02).counts == {lease.url: (1, 900)}
    finish(exchange, 2.03)
    assert leaf.gossip(2.2) is None
    assert leaf.gossip(2.23).counts == {}


def test_many_leaves_tell_of_an_end_at_once_while_a_request_waits_at_another():
    leaves = [with_slots(leaf) for leaf in leaves_with(12, servers=1)]
    exchange, _ = start(leaves[0], 2.01)
    gossip(leaves, 2.02)
    waiter, actions = arrive(leaves[1], 2.03)
    gossip(leaves, 2.04)
    assert not actions
    finish(exchange, 2.05)
    gossip(leaves, 2.06)
    assert lease_of(*actions)
    abandon(waiter, 3)


@pytest.mark.parametrize("seed", range(5))
def test_leaves_do_not_herd_on_a_cheap_server_between_two_rounds_of_gossip(seed):
    leaves = leaves_with(8, servers=8, seed=seed)
    for leaf in leaves:
        for server in [*leaf.members.servers.values()][1:]:
            leaf.members.on_load(2, server, 5, 0)
    given = Counter(start(leaves[n % 8], 2, Request("m", 20))[1].url for n in range(160))
    assert max(given.values()) <= 30


def test_only_a_timed_success_at_the_servers_pace_is_a_latency_sample():
    leaf = leaf_with(1)
    for timed, ending in [(True, Ending(outcome)) for outcome in Outcome] + [
        (False, Ending(Outcome.OK)),
        (True, Ending(Outcome.OK, paced=True)),
    ]:
        exchange, _ = start(leaf, request=Request("m", timed=timed))
        first_token(exchange, 2)
        exchange.ended(2, ending)
    assert leaf.members.pools["m"].stats.estimator.samples == 1


@pytest.mark.parametrize(("frozen", "samples"), [("nobody", 2), ("server", 1), ("leaf", 1)])
def test_a_request_that_sat_out_a_freeze_is_no_latency_sample(frozen, samples):
    leaf = leaf_with(1)
    held, lease = start(leaf)
    if frozen == "server":
        leaf.members.servers[lease.url].liveness.asked(1)
    for now in [9] if frozen == "leaf" else range(2, 10):
        poll(leaf, now)
    leaf.members.on_alive(9, leaf.members.servers[lease.url])
    for exchange in held, start(leaf, 9)[0]:
        first_token(exchange, 10)
        finish(exchange, 10)
    assert leaf.members.pools["m"].stats.estimator.samples == samples


def test_a_restarted_server_is_known_to_be_cold():
    leaf, request = leaf_with(4), Request("m", 900, Keys([(1, 900)]))
    exchange, lease = start(leaf, 10, request)
    finish(exchange, 10)
    exchange, again = start(leaf, 11, request)
    assert (again.url, again.share.waiting) == (lease.url, 0)
    abandon(exchange, 11)
    leaf.on_agent(20, leaf.members.servers[lease.url], uptime_s=1, draining=False, served=[])
    assert start(leaf, 20, request)[1].share.waiting == 900


def test_a_hot_session_spills_and_its_latency_stays_near_the_service_time():
    """Four servers of four slots, and one session that sends what two and a half of them can take."""
    leaf, rng, request = leaf_with(4), Random(0), Request("m", 2000, Keys([(1, 2000)], session=7))
    slots = {url: [0.0] * 4 for url in leaf.members.servers}
    now, running, latencies = 1.0, [], []
    for count in range(3000):
        now += rng.expovariate(10)
        while running and running[0][0] < now:
            at, _, exchange = heapq.heappop(running)
            finish(exchange, at)
        poll(leaf, now)
        exchange, lease = start(leaf, now, request)
        first_token(exchange, now)
        heapq.heapreplace(slots[lease.url], ends := max(now, slots[lease.url][0]) + 1)
        heapq.heappush(running, (ends, count, exchange))
        latencies.append(ends - now)
    assert sum(latencies) / len(latencies) < 1.3


def test_a_server_that_fails_at_once_is_avoided_long_before_the_others_reply():
    leaf, firsts = leaf_with(4), []
    for step in range(500):
        poll(leaf, now := 1 + step / 100)
        exchange, lease = start(leaf, now)
        firsts.append(lease.url)
        if lease.url == "s0":
            assert lease_of(exchange.failed(now, 500)), "the retry budget has run out"
    assert firsts[200:].count("s0") < 0.05 * len(firsts[200:])


def test_retries_are_not_drawn_from_one_idle_failing_server_to_the_next():
    leaf = leaf_with(8)
    running = [start(leaf) for _ in range(80)]
    for exchange, lease in running:
        if lease.url < "s4":
            abandon(exchange, 1)
    rescued = 0
    for _ in range(20):
        exchange, lease = start(leaf)
        while lease and lease.url < "s4":
            lease = lease_of(exchange.failed(1, 500))
        rescued += lease is not None
        abandon(exchange, 1)
    assert rescued >= 17


def test_a_request_that_fails_slowly_everywhere_blames_no_server():
    leaf = leaf_with(2)
    exchange, _ = start(leaf)
    for step in range(1, 51):
        poll(leaf, now := 1 + step / 8)
        if step % 25 == 0:
            exchange.failed(now, 500)
    finish(exchange, now, Outcome.FAILED)
    assert {server.errors.at(now) for server in leaf.members.servers.values()} == {0}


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
