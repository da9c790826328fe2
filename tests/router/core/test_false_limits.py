"""Slow replies pile requests up, just as a full server does. A leaf must tell the two apart."""

from statistics import fmean

import pytest

from tests.support.crowd import Call, Clients, Crowd, Slotted

UNCOUNTED = {"streamed": False, "has_usage": False, "max_tokens": range(20, 61)}


def mean_held_s(rate_rps, leaves, *, first_token_s=0.05, token_s=0.01, **clients):
    """By servers with no limit, whose replies take 0.5 s at first, and then these times."""
    clients = Clients(rate_rps, until_s=45, output=46, prompt=10, **clients)
    crowd = Crowd([Slotted(10**6) for _ in range(4)], clients=[clients], leaves=leaves, seed=100).run(15)
    for server in crowd.servers():
        server.first_token_s, server.token_s = first_token_s, token_s
    crowd.run(60)
    return fmean((call.started_at or 60) - call.began_at for call in clients.calls)


@pytest.mark.parametrize("leaves", [1, 2])
@pytest.mark.parametrize("varied", [False, True])
def test_nothing_is_held_for_replies_whose_length_is_never_told(leaves, varied):
    assert mean_held_s(40, leaves, token_s=0.2, varied=varied, **UNCOUNTED) == 0


@pytest.mark.parametrize("leaves", [1, 2])
def test_first_tokens_that_all_come_later_are_not_blamed_on_the_backlog(leaves):
    assert mean_held_s(40, leaves, first_token_s=3) < 0.1


@pytest.mark.parametrize("leaves", [1, 2])
def test_unstreamed_replies_that_slow_twentyfold_are_held_for_less_than_half_their_time(leaves):
    assert mean_held_s(40, leaves, first_token_s=1, token_s=0.2, streamed=False, varied=True) < 5


@pytest.mark.parametrize(("slots", "learned"), [(4, 4), (64, 5)])
def test_a_reply_that_overtakes_others_shows_that_they_all_run(slots, learned):
    crowd = Crowd([Slotted(4)], clients=[Clients(6, until_s=40, streamed=False)], seed=100).run(120)
    crowd.servers()[0].slots = slots
    (leaf,) = crowd.leaves()
    (server,) = leaf.members.servers.values()
    server.slots.hear(4, is_exact=True)
    for output in 500, 500, 500, 500, 5:
        Call(crowd, Clients(0, output=output, streamed=False), 1, 120)
    crowd.run(121)
    assert server.slots.count == learned
