"""Whole fleets with more work than they can do, and no settings. The clock is virtual."""

from statistics import fmean

import pytest

from benchmarks.flood import BATCH, CHAT, KINDS
from router.core.priority import Priority
from router.core.settings import Settings, Tenant
from testbed.sim.baselines import Baseline
from tests.support.crowd import Clients, Crowd, Slotted, quantile

CAPACITY_RPS = 8  # Of the usual server.


def busy_share(crowd, cell, from_s, until_s):
    before = sum(server.busy_s for server in crowd.run(from_s).servers(cell))
    after = sum(server.busy_s for server in crowd.run(until_s).servers(cell))
    return (after - before) / (until_s - from_s) / sum(server.slots for server in crowd.servers(cell))


@pytest.mark.parametrize(("streamed", "leaves"), [(True, 1), (False, 1), (True, 2), (False, 3)])
def test_at_three_times_capacity_most_of_it_still_goes_to_clients_who_give_up(streamed, leaves):
    hasty = Clients(3 * CAPACITY_RPS, patience_s=3, tries=3, streamed=streamed)
    patient = Clients(0.2, 20, 50, streamed=streamed)
    Crowd([Slotted(4), Slotted(4)], clients=[hasty, patient], leaves=leaves, seed=100).run(60)
    assert len(hasty.served(20, 60) + patient.served(20, 60)) / 40 >= 6
    assert patient.calls and all(call.is_served for call in patient.calls)


@pytest.mark.parametrize("flood", [{"patience_s": 3, "tries": 3}, {"priority": Priority.LOW}, {}], ids=str)
def test_latency_is_back_to_normal_soon_after_a_floods_last_request(flood):
    usual, extra = Clients(2), Clients(20, 10, 25, **flood)
    Crowd([Slotted(4), Slotted(4)], clients=[usual, extra], seed=100).run(110)
    calm_at = max(call.ended_at for call in extra.calls) + 10
    assert fmean(call.latency_s for call in usual.between(calm_at, calm_at + 10)) < 1.1


def test_a_cell_that_refuses_when_full_is_kept_busy():
    clients = Clients(1.17 * 2 * CAPACITY_RPS, patience_s=10)
    crowd = Crowd([Slotted(refuses=True)], [Slotted()], clients=[clients], seed=100)
    assert busy_share(crowd, 0, 15, 45) > 0.9
    assert not any(call.refusal for call in clients.calls)


@pytest.mark.parametrize("refuses", [False, True])
def test_a_limit_that_was_learned_grows_with_its_server(refuses):
    crowd = Crowd([Slotted(4, refuses=refuses)], clients=[Clients(24, varied=True)], seed=100).run(30)
    crowd.servers()[0].slots = 16
    assert busy_share(crowd, 0, 100, 110) > 0.9


@pytest.mark.parametrize("leaves", [1, 3])
@pytest.mark.parametrize("slots", [4, 32])
def test_streams_that_never_end_still_show_whether_a_limit_holds(slots, leaves):
    short, endless = Clients(6, until_s=40, varied=True), Clients(20, 120, 130, output=10**6)
    crowd = Crowd([Slotted(4)], clients=[short, endless], leaves=leaves, seed=100).run(120)
    (server,) = crowd.servers()
    server.slots = slots
    crowd.run(150)
    assert len(server.running) == slots
    assert len(server.waiting) <= slots / 2 + 2  # The rest wait at the leaves, where they keep their order.


@pytest.mark.parametrize("leaves", [1, 4])
def test_busy_tenants_share_by_weight_and_a_quiet_one_hardly_notices(leaves):
    small, large = (
        Clients(40, tenant="small", varied=True),
        Clients(40, tenant="large", varied=True, output=48),
    )
    large.rate_rps, quiet, alone = 80, Clients(1, tenant="quiet"), Clients(1, tenant="quiet")
    tenants = {"small": Tenant(), "large": Tenant(weight=3), "quiet": Tenant()}
    for clients in [small, large, quiet], [alone]:
        servers = [Slotted(16, first_token_s=0.2) for _ in range(2)]
        Crowd(servers, clients=clients, leaves=leaves, tenants=tenants, seed=100).run(60)
    small_tokens, large_tokens = (
        sum(each.prompt + call.output for call in each.served(20, 60)) for each in (small, large)
    )
    assert large_tokens / small_tokens == pytest.approx(3, rel=0.1)
    loaded_s, unloaded_s = (
        quantile([call.first_token_s for call in each.served(20, 60)], 0.9) for each in (quiet, alone)
    )
    assert loaded_s < 2 * unloaded_s


def test_batch_work_fills_an_idle_cell_and_chat_stays_at_home():
    chat, batch = Clients(3), Clients(30, priority=Priority.LOW)
    crowd = Crowd([Slotted()], [Slotted()], clients=[chat, batch], rtt_s=0.2, seed=100)
    assert busy_share(crowd, 1, 20, 50) > 0.85
    served = chat.served(20, 50)
    assert fmean(call.server in crowd.servers(0) for call in served) > 0.8
    assert quantile([call.first_token_s for call in served], 0.5) < 0.3


@pytest.mark.parametrize(("kind", "seed"), [("plain", 100), ("unstreamed", 100), ("four leaves", 1)])
def test_a_batch_job_leaves_chats_first_token_quick_and_loses_nothing_by_it(kind, seed):
    ours, theirs = (KINDS[kind].run(routing, seed) for routing in (Settings(), Baseline.RUST_DEFAULT))
    assert ours[CHAT].ttft_p50_s < 0.3 < 10 < theirs[CHAT].ttft_p50_s and ours[CHAT].ttft_p99_s < 1
    assert ours[BATCH].finished >= 0.95 * theirs[BATCH].finished
