import itertools
from collections import Counter

import pytest
from msgspec.structs import replace

from loadgen.plan import Burst, LoadError, LoadPlan, Origin, Spikes, check_plan
from loadgen.schedule import schedule
from loadgen.workloads import WORKLOADS, sessions

PLAN = LoadPlan([Origin("us", "localhost:1", 3), Origin("eu", "localhost:2", 1)], "sand", 200, 30, seed=5)


def planned(**changes):
    return list(schedule(replace(PLAN, **changes)))


def rate_rps(stream, origin, start_s, end_s):
    return sum(s.origin == origin and start_s <= s.start_s < end_s for s in stream) / (end_s - start_s)


def test_a_plan_without_events_is_its_workload_until_its_duration():
    assert planned() == list(
        itertools.takewhile(lambda s: s.start_s < 30, sessions("sand", 200, [3, 1], seed=5))
    )


@pytest.mark.parametrize("factor", [0, 0.5, 3])
def test_a_burst_multiplies_the_rate_of_one_origin_while_it_lasts(factor):
    stream = planned(bursts=[Burst(10, 10, "eu", factor)])
    assert rate_rps(stream, 1, 10, 20) == pytest.approx(50 * factor, rel=0.15)

    def others(sessions):
        return [s for s in sessions if s.origin == 0 or not 10 <= s.start_s < 20]

    assert others(stream) == others(planned())


def test_bursts_that_overlap_multiply():
    stream = planned(bursts=[Burst(0, 20, "eu", 2), Burst(10, 20, "eu", 3)])
    rates = [rate_rps(stream, 1, start_s, start_s + 10) for start_s in (0, 10, 20)]
    assert rates == pytest.approx([100, 300, 150], rel=0.1)


@pytest.mark.parametrize(("origin", "at_eu"), [("eu", 1), ("us", 0), (None, 0.25)])
def test_spikes_add_their_requests_at_exact_instants(origin, at_eu):
    stream = planned(workload="chat", rate_rps=5, spikes=[Spikes(10, 6, origin, 2, 200)])
    added = Counter(stream) - Counter(planned(workload="chat", rate_rps=5))
    assert Counter(s.start_s for s in added.elements() for _ in s.turns) == {10: 200, 12: 200, 14: 200}
    assert sum(s.origin for s in added.elements()) / 600 == pytest.approx(at_eu, abs=0.06)


@pytest.mark.parametrize("workload", WORKLOADS)
def test_events_keep_to_the_order_the_duration_and_the_seed(workload):
    events = {"bursts": [Burst(5, 99, "us", 2)], "spikes": [Spikes(0, 99, None, 7, 5)]}
    stream, again, other = (planned(workload=workload, rate_rps=9, seed=seed, **events) for seed in (1, 1, 2))
    times_s = [session.start_s for session in stream]
    assert times_s == sorted(times_s)
    assert times_s[-1] < 30
    assert stream == again != other


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (Burst(0, 1, "asia", 2), "unknown origin 'asia' for a burst: choose from us, eu"),
        (Burst(-1, 1, "us", 2), "the start of a burst"),
        (Burst(0, 0, "us", 2), "the length of a burst"),
        (Burst(0, 1, "us", -2), "the factor"),
        (Spikes(0, 1, "asia", 1, 1), "unknown origin"),
        (Spikes(0, 1, None, 0, 1), "the time between spikes"),
        (Spikes(0, 1, None, 1, 0), "the requests in a spike"),
        (Spikes(0, 1, None, 1e-9, 1), "the rate"),
    ],
)
def test_an_unsound_event_is_refused_with_its_cause(event, cause):
    with pytest.raises(LoadError, match=cause):
        check_plan(replace(PLAN, **{"bursts" if isinstance(event, Burst) else "spikes": [event]}))
