"""Sizing a workload to calibrated servers."""

import pytest

from testbed.evaluate.loads import BUSY, size_load
from testbed.fleet.sizing import DEFAULT_MAX_RATE_RPS
from testbed.fleet.spec import CellSpec, Engine


def h100s(servers=2, **more):
    return CellSpec(engine=Engine.EMULATED, servers=servers, hardware=("qwen3-32b-2xh100",), **more)


def test_the_rate_doubles_the_idle_latency_and_grows_with_the_fleet():
    two, four = (size_load("documents", h100s(servers, max_num_seqs=2), 30) for servers in (2, 4))
    for load in two, four:
        assert load.predicted_mean_s / load.idle_mean_s == pytest.approx(BUSY, rel=0.15)
        assert not load.capped
    assert four.rate_rps > 1.5 * two.rate_rps


def test_lengths_are_scaled_to_the_context_and_the_rate_stops_at_what_the_generator_sends():
    load = size_load("long-short", h100s(speed=100, args=("--max-model-len", "8192")), 2)
    assert (load.scale, load.rate_rps, load.capped) == (0.2, DEFAULT_MAX_RATE_RPS, True)
