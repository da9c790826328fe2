"""The price, and the choices that follow from it at a leaf and at a root."""

import math
from collections import Counter

import pytest
from msgspec.structs import replace

from router.core.describing import describe
from router.core.load import IDLE, Job, Load, Reuse
from router.core.messages import Probe, Report, Sent
from router.core.model.steps import StepCosts
from router.core.policy import Policy
from router.core.price import Objective, price
from router.core.request import Request
from router.core.settings import Override
from router.protocol.keys import Keys
from tests.support.cores import finish, first_token, leaf_with, report, root_with, start

H100 = StepCosts(0.014, 5e-5, 5e-8, 5e-5, 5e-5, 5e-5, attention=2e-5, overflow_s=10)
SHORT, LONG = Job(300, 150), Job(20_000, 150)
DOCUMENT = Request("m", 6000, Keys([(1, 6000)]))


def running(count, job, waiting=0):
    return Load(count, waiting, waiting, count * job.context, count * job.context)


def cost(load, job, hit=0, costs=H100, objective=Objective.LATENCY, memory_tokens=math.inf):
    return price(costs, load, memory_tokens, job, Reuse(hit / job.prompt), objective.urgency)


def test_on_an_idle_server_it_is_the_requests_own_time_with_the_prefill_counted_twice():
    prefill_s, step_s = 300 * 5e-5 * 1.003, 0.014 + 5e-5 + 375 * 5e-8
    assert cost(IDLE, SHORT) == pytest.approx(2 * prefill_s + 150 * step_s)


def test_long_prompts_gather_and_spare_the_short_ones():
    crowd, few = running(20, SHORT), running(8, LONG)
    assert cost(few, LONG) < cost(crowd, LONG) and cost(crowd, SHORT) < cost(few, SHORT)


def test_a_cache_is_worth_some_load_but_not_any():
    cold = cost(running(10, SHORT), LONG)
    assert cost(running(30, SHORT), LONG, hit=20_000) < cold < cost(running(200, SHORT), LONG, hit=20_000)


def test_memory_costs_nothing_until_it_runs_out():
    load = running(10, LONG)
    assert (
        cost(load, LONG) == cost(load, LONG, memory_tokens=230_000) < cost(load, LONG, memory_tokens=200_000)
    )


def test_with_fixed_slots_a_slower_server_is_better_than_a_queue():
    slotted = replace(H100, knees=((4, 0.5),), slot_share=1 / 4)
    slow = cost(IDLE, SHORT, costs=slotted.scaled(1.5))
    assert (
        cost(running(1, SHORT), SHORT, costs=slotted) < slow < cost(running(5, SHORT), SHORT, costs=slotted)
    )


@pytest.mark.parametrize(("objective", "waits"), [(Objective.LATENCY, True), (Objective.FIRST_TOKEN, False)])
def test_the_first_token_objective_takes_a_busier_server_over_a_short_wait(objective, waits):
    leaf = leaf_with(2, endpoints={"m": Override(objective=objective)})
    behind = start(leaf, 1, Request("m", 500))[1].server
    other = next(server for server in leaf.members.servers.values() if server is not behind)
    other.set_share(1, "another leaf", running(3, Job(15_000, 0)))
    assert (start(leaf, 1, Request("m", 100))[1].server is behind) == waits


def test_documents_that_only_the_whole_cell_can_hold_each_keep_one_server():
    leaf, homes = leaf_with(4), set()
    for turn in range(600):
        request = Request("m", 6100, Keys([(1 + turn % 60, 6000), (-1 - turn, 6100)]))
        exchange, lease = start(leaf, turn, request)
        homes.add((turn % 60, lease.url))
        finish(exchange, turn + 1)
    assert len(homes) == 60


def test_one_shared_system_prompt_spreads_evenly():
    leaf, given = leaf_with(8), Counter()
    for turn in range(160):
        exchange, lease = start(leaf, 1, Request("m", 6100, Keys([(1, 6000), (-1 - turn, 6100)])))
        first_token(exchange, 1)
        given[lease.url] += 1
    assert max(given.values()) - min(given.values()) <= 2


def priced_root(home=IDLE, away=IDLE, rtt_s=0.0, **settings):
    root = root_with(["home", "away"], **settings)
    for name, load, distance_s in ("home", home, 0), ("away", away, rtt_s):
        sizes = {"memory_tokens": 300_000, "cache_tokens": 300_000}
        report(root, 1, name, distance_s, base_s=2, rif=load.rif, load=load, costs=H100, **sizes)
    return root


def test_a_root_sends_a_long_prompt_far_and_keeps_a_short_one_near():
    def cell_for(tokens):
        return start(priced_root(home=running(8, SHORT), rtt_s=0.5), 1, Request("m", tokens))[0].cell

    assert (cell_for(100), cell_for(10_000)) == ("home", "away")


def test_a_root_weighs_what_a_cell_holds_and_not_how_many():
    root = priced_root(home=running(5, LONG), away=running(10, SHORT))
    assert start(root, 1, Request("m", 100))[0].cell == "away"


def test_a_root_learns_from_a_cell_what_the_roots_of_other_cells_sent_it():
    leaf, root = leaf_with(1), priced_root(home=running(4, SHORT), away=running(4, SHORT), rtt_s=0.05)
    start(leaf, 1, replace(DOCUMENT, origin="third"))
    assert not leaf.report(1, Probe(id=1, origin="third", since_s=1)).sent
    cell = root.cells["away"]
    probe = cell.probe(1, cell.leaves["away"])
    sent = leaf.report(1, replace(probe, since_s=1)).sent
    assert sent == (Sent(DOCUMENT.keys, "s0", "m", "third"),)
    root.on_report(1.05, cell, cell.leaves["away"], Report(probe=probe.id, cell="away", pools=(), sent=sent))
    assert start(root, 1.05, DOCUMENT)[0].cell == "away"


@pytest.mark.parametrize(("policy", "in_force"), [("auto", "discrete-price"), ("flow-rif", "flow-rif")])
def test_only_auto_prices_and_the_leaf_is_told(policy, in_force):
    root = priced_root(policy=Policy(policy))
    assert describe(1, root).endpoints["m"].in_force == in_force
    assert start(root)[1].request.priced == (policy == "auto")


def test_a_cell_is_not_priced_while_some_of_its_leaves_are_of_an_earlier_release():
    root, seen = priced_root(), []
    for now, memory_tokens in (2, 0), (2.02, 1000), (8, 1000):
        report(root, now, "away", base_s=2, memory_tokens=memory_tokens)
        seen.append(root.endpoints["m"].priced)
    assert seen == [False, False, True]


def test_a_root_counts_tokens_as_a_leaf_has_learned_to():
    leaf, root = leaf_with(1), root_with(["home"])
    finish(start(leaf, 1, Request("m", 1000))[0], 2, prompt_tokens=2000)
    report(root, 2, "home", rates=leaf.report(2, Probe(id=1)).pools[0].rates)
    assert root.endpoints["m"].forecast.job(Request("m", 1000)).prompt == pytest.approx(2000)
