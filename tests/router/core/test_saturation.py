"""`saturation` is what autoscalers go by, so it must follow the load before anything has queued."""

from statistics import fmean

import pytest

from benchmarks.saturation import Case, readings, waiting_share
from router.core.describing import describe
from router.core.load import Load
from router.core.model.saturation import saturation
from router.core.model.steps import StepCosts
from tests.support.cores import report, root_with

H100S = Case("qwen3-32b-2xh100", "boulder")  # Its memory fills first.
FEW_SLOTS = Case(None, "mixed", max_num_seqs=8)
COSTS = StepCosts(0.01, 1e-4, 0, 1e-4, 1e-4, 1e-4, 0, 0)


def mean(pools):
    return fmean(pool.saturation for pool in pools)


@pytest.mark.parametrize("load", [0.15, 0.7])
@pytest.mark.parametrize(
    ("case", "duration_s"),
    [(H100S._replace(has_agent=False), 80), (Case(None, "mixed"), 30), (FEW_SLOTS, 40)],
)
def test_it_follows_the_load_of_a_cell_that_does_not_queue(case, duration_s, load):
    pools = readings(case, load, duration_s, seed=3)
    assert mean(pools) == pytest.approx(load, rel=0.15, abs=0.05)
    assert waiting_share(pools) < 0.02


def test_the_load_in_servers_worth_stays_the_same_when_servers_are_added():
    assert 6 * mean(readings(H100S, 0.15, 60, seed=3, servers=6)) == pytest.approx(
        2 * mean(readings(H100S, 0.45, 60, seed=3, servers=2)), rel=0.15
    )


@pytest.mark.parametrize("hold", [True, False])
def test_overload_passes_1_wherever_requests_wait_though_the_servers_publish_nothing(hold):
    case = Case(None, "boulder", has_agent=False)
    assert mean(readings(case, 1.5, 60, seed=3, hold=hold, publishes_cache_size=False)) > 1.1


@pytest.mark.parametrize(
    ("load", "queued", "expected"),
    [
        (Load(), 0, 0),
        # Steps of 15 ms make 1,667 tokens a second. With 100 requests, steps of 30 ms would make twice that.
        (Load(25), 0, 0.5),
        (Load(100), 0, 1),
        (Load(100), 40, 1.4),
        (Load(140), 0, 1.4),
        (Load(10, memory=1000), 0, 1),
    ],
)
def test_it_is_throughput_as_a_share_of_the_most_and_what_waits_adds_to_it(load, queued, expected):
    assert saturation(COSTS, 1, 100, 1000, load, queued) == pytest.approx(expected)


def test_one_long_prompt_is_no_queue():
    assert saturation(COSTS, 1, 100, 10**6, Load(1, 10**5, 10**5, starting=1), 0) < 0.1


def test_a_root_goes_by_the_knee_for_a_leaf_of_an_earlier_release():
    root = root_with(["a"])
    report(root, 1, "a", base_s=1, rif=6)
    assert describe(1, root).endpoints["m"].cells["a"].pool.saturation == 1.5
