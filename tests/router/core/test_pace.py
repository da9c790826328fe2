"""A leaf learns which of its servers are slow."""

from collections import Counter

import pytest

from tests.support.cores import finish, first_token, leaf_with, poll, start


def serve(leaf, token_s, *, streamed=True, usage=True):
    """Twenty rounds of one request on each server. The first server's replies are ten times as long."""
    for now in range(10, 30):
        for exchange, lease in [start(leaf, now) for _ in token_s]:
            tokens = 100 if lease.url == "s0" else 10
            ends_at = now + tokens * token_s[lease.url]
            first_token(exchange, now + token_s[lease.url] if streamed else ends_at)
            finish(exchange, ends_at, streamed=streamed, output_tokens=tokens if usage else None)
    poll(leaf, 30)


def spread(leaf, requests, now=30):
    return Counter(start(leaf, now)[1].url for _ in range(requests))


@pytest.mark.parametrize("streamed", [True, False])
def test_a_fast_server_fills_first_and_a_slow_one_still_takes_its_part_of_a_heavy_load(streamed):
    leaf = leaf_with(2)
    serve(leaf, {"s0": 0.001, "s1": 0.002}, streamed=streamed)
    assert spread(leaf, 3) == {"s0": 3}
    assert spread(leaf, 87)["s1"] == pytest.approx(30, abs=2)


@pytest.mark.parametrize(("token_s", "usage"), [(0.0011, True), (0.002, False)])
def test_servers_count_as_alike_unless_replies_show_otherwise(token_s, usage):
    leaf = leaf_with(2)
    serve(leaf, {"s0": 0.001, "s1": token_s}, usage=usage)
    assert spread(leaf, 90) == {"s0": 45, "s1": 45}


def test_a_server_that_was_slow_long_ago_is_tried_again():
    leaf = leaf_with(2)
    serve(leaf, {"s0": 0.001, "s1": 0.004})
    spread(leaf, 2, now=400)
    poll(leaf, 401)
    assert spread(leaf, 2, now=401) == {"s1": 2}
