"""One leaf's queue, a request at a time: who waits, in what order, and how a wait ends."""

import pytest
from msgspec.structs import replace

from router.core.describing import describe
from router.core.exchange import Refuse, Send, State, Wait
from router.core.policy import Policy
from router.core.priority import Priority
from router.core.request import Request
from router.core.settings import QueueSettings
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
    report,
    root_with,
    start,
    with_slots,
)

HIGH, NORMAL, LOW = Priority


def request(priority=NORMAL, tokens=100, **facts):
    return Request("m", tokens, priority=priority, **facts)


def full_leaf(servers=1, **settings):
    """Each server has one slot, and a request in it."""
    leaf = with_slots(leaf_with(servers, **settings))
    return leaf, [start(leaf)[0] for _ in range(servers)]


def order_served(holder, waiting, now):
    """Lets them through one slot, and returns their names in the order in which they got it."""
    order = []
    while holder:
        finish(holder, now)
        sent = [name for name, exchange in waiting.items() if exchange.state is State.SENT]
        order += sent
        holder = waiting[sent[0]] if sent else None
    return order


@pytest.mark.parametrize("priority", Priority)
def test_under_light_load_nothing_waits(priority):
    leaf = leaf_with(2)
    for second in range(40):
        exchange, (action,) = arrive(leaf, 1 + second, request(priority, 4000))
        assert isinstance(action, Send)
        first_token(exchange, 1.2 + second)


def test_a_higher_priority_goes_first_whenever_it_came():
    leaf, (holder,) = full_leaf()
    waiting = {each: arrive(leaf, 1, request(each))[0] for each in (LOW, NORMAL, HIGH)}
    assert order_served(holder, waiting, 2) == [HIGH, NORMAL, LOW]


def test_short_work_overtakes_long_work_but_only_for_a_while():
    leaf, (holder,) = full_leaf()
    waiting = {
        "long": arrive(leaf, 1, request(tokens=50_000, max_tokens=10))[0],
        "short": arrive(leaf, 2, request(max_tokens=10))[0],
        "short, much later": arrive(leaf, 6000, request(max_tokens=10))[0],
    }
    assert order_served(holder, waiting, 6001) == ["short", "long", "short, much later"]


def test_a_request_whose_client_leaves_never_reaches_a_server():
    leaf, (holder,) = full_leaf()
    (leaver, never), (_, woken) = arrive(leaf), arrive(leaf)
    assert abandon(leaver, 2).attempts == 0
    finish(holder, 3)
    assert (never, lease_of(woken[0]).sent_at, len(leaf.waiting)) == ([], 3, 0)


def test_a_waiting_request_outlives_a_server_and_is_refused_only_when_all_have_gone():
    leaf, holders = full_leaf(2)
    (_, first), (_, second) = arrive(leaf), arrive(leaf)
    dead, alive = (holder._lease.server for holder in holders)
    leaf.members.on_down(2, dead)
    poll(leaf, 2)
    assert not first
    finish(holders[1], 3)
    assert lease_of(first[0]).server is alive
    leaf.members.on_down(4, alive)
    poll(leaf, 4)
    assert second[0].refusal.status == 503 and not leaf.waiting.lanes


def test_only_a_priority_with_a_limit_is_refused_for_waiting():
    leaf, _ = full_leaf(queue=QueueSettings({HIGH: 5}))
    (timed, limited), (_, unlimited) = arrive(leaf, 1, request(HIGH)), arrive(leaf)
    poll(leaf, 5.9)
    assert not limited
    poll(leaf, 6)
    (action,) = limited
    assert isinstance(action, Refuse) and (action.refusal.status, action.refusal.code) == (
        429,
        "queue_timeout",
    )
    assert timed.record(6).queued_s == 5
    poll(leaf, 10_000)
    assert not unlimited


def test_a_leafs_429_is_final_and_does_not_count_against_its_cell():
    root = root_with("ab")
    for cell in "ab":
        report(root, 1, cell)
    exchange, lease = start(root)
    assert not isinstance(exchange.declined(1, 429), Send)
    assert lease.pool.errors.at(1) == 0


@pytest.mark.parametrize(
    ("policy", "hold", "held"),
    [
        (Policy.AUTO, None, {NORMAL, LOW}),
        (Policy.RANDOM, None, {LOW}),
        (Policy.RANDOM, True, {NORMAL, LOW}),
        (Policy.AUTO, False, set()),
    ],
)
def test_what_is_held_follows_the_policy_unless_the_operator_says(policy, hold, held):
    leaf, _ = full_leaf(policy=policy, queue=QueueSettings(hold=hold))
    assert {each for each in (NORMAL, LOW) if not arrive(leaf, 1, request(each))[1]} == held


def test_turning_holding_off_sends_on_what_already_waits():
    leaf, _ = full_leaf()
    _, woken = arrive(leaf)
    leaf.configure(2, replace(leaf.settings, queue=QueueSettings(hold=False)), ["s0"])
    assert isinstance(woken[0], Send)


def test_a_roots_override_frees_its_own_cells_requests():
    leaf, _ = full_leaf()
    (_, ours), (_, theirs) = (arrive(leaf, 1, request(origin=cell)) for cell in "ab")
    assert arrive(leaf, 2, request(origin="a", hold=False))[1]
    assert ours and not theirs


def test_low_priority_keeps_to_its_share_of_memory_and_other_work_does_not():
    leaf = leaf_with(1, queue=QueueSettings(low_priority_share=0.5))
    leaf.members.servers["s0"].cache.published = 10_000
    sent = 0
    while (pair := arrive(leaf, 1, request(LOW, 1000, max_tokens=10)))[1]:
        first_token(pair[0], 1)
        sent += 1
    assert sent == 4
    assert arrive(leaf, 1, request(NORMAL, 1000, max_tokens=10))[1]


def test_a_request_does_not_wait_beside_an_idle_server_for_one_with_too_little_room():
    leaf = leaf_with(2, policy=Policy.DISCRETE_RIF, queue=QueueSettings(low_priority_share=0.5))
    for server in leaf.members.servers.values():
        server.cache.published = 100_000
    opening = [(1, 30_000)]
    holder, home = start(leaf, 1, request(LOW, 30_000, keys=Keys(opening)))
    first_token(holder, 4)
    later, actions = arrive(leaf, 5, request(LOW, 60_000, keys=Keys([*opening, (2, 60_000)])))
    assert later.state is State.SENT and actions[0].lease.url != home.url


def test_a_server_that_refuses_when_full_is_not_blamed_and_the_request_waits():
    leaf = leaf_with(1)
    holder, lease = start(leaf)
    first_token(holder, 1)
    refused, _ = start(leaf)
    refused.failed(1, 503)
    refused.wait(1, (woken := []).append)
    finish(holder, 2)
    assert isinstance(woken[0], Send) and finish(refused, 3).attempts == 1
    assert (lease.server.errors.at(3), lease.server.slots.count) == (0, 1)


def test_what_waits_is_load_unless_its_priority_is_low():
    leaf, _ = full_leaf()
    for priority in HIGH, NORMAL, NORMAL, LOW, LOW, LOW:
        arrive(leaf, 1, request(priority))
    pool = leaf.pool_report(1, leaf.members.pools["m"])
    assert (pool.rif, [load.rif for load in pool.queued]) == (4, [1, 2, 3])
    assert describe(1, leaf).pools["m"].rif == 4


def test_a_leaf_leaves_room_to_a_more_urgent_request_at_another():
    one, other = map(with_slots, leaves_with(2, 1))
    holder, _ = start(one, 2)
    gossip([one, other], 2)
    (_, low), (_, high) = arrive(one, 2, request(LOW)), arrive(other, 2, request(HIGH))
    gossip([one, other], 2.01)
    finish(holder, 2.02)
    gossip([one, other], 2.03)
    assert high and not low


def test_a_job_that_is_cancelled_is_not_taken_for_clients_giving_up():
    leaf, _ = full_leaf()
    job = [arrive(leaf, 1, request(LOW))[0] for _ in range(50)]
    for index, exchange in enumerate(job):
        abandon(exchange, 17 + index / 500)
    assert leaf.waiting.patience("", LOW).deadline(18) is None


def test_a_server_that_refuses_while_idle_is_not_taken_for_full_until_it_serves_again():
    leaf = leaf_with(1)
    burst = [start(leaf)[0] for _ in range(5)]
    for exchange in burst:
        assert exchange.failed(1, 503) != Wait() and exchange.attempts == 1
    first_token(start(leaf)[0], 2)
    assert start(leaf)[0].failed(3, 503) == Wait()


def test_one_lucky_request_in_a_burst_does_not_make_a_full_server_look_broken():
    leaf = leaf_with(1)
    burst = [start(leaf)[0] for _ in range(40)]
    burst[4].failed(1.01, 503)
    first_token(burst[39], 1.02)
    assert all(exchange.failed(1.03, 503) == Wait() for exchange in burst[5:39])
