"""How often a leaf asks its servers."""

import asyncio
from statistics import fmean

import pytest

from router.net.polling import Poller
from tests.support.cores import leaf_with


@pytest.mark.parametrize(("servers", "mean_s", "spread"), [(50, 0.5, False), (1000, 10, True)])
async def test_a_large_cell_is_polled_no_faster_in_all_and_not_all_at_once(
    monkeypatch, servers, mean_s, spread
):
    leaf, pauses_s = leaf_with(servers), []

    async def sleep(pause_s):
        pauses_s.append(pause_s)

    monkeypatch.setattr(asyncio, "sleep", sleep)
    for server in leaf.servers.values():
        await Poller(leaf, server, None, None, {})._pause(0.5)
    assert fmean(pauses_s) == pytest.approx(mean_s, rel=0.05)
    assert (len(set(pauses_s)) > 1) == spread
