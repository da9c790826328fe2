"""What a comparison concludes from its runs, and the order in which it makes them."""

from random import Random

import pytest
from scipy import stats

from testbed.compare import search
from testbed.compare.analysis import analyse
from testbed.compare.answer import tail
from testbed.compare.contender import parse_contenders
from testbed.compare.figures import measure
from testbed.compare.intervals import change, estimate
from testbed.compare.record import CpuPressure, Trial
from testbed.compare.runner import turns
from testbed.errors import UserError
from tests.support.comparisons import a_comparison, with_means
from tests.support.runs import a_record, a_run, requests_of


def searched(figures_at, repeats=2, p90_s=4):
    """Plays a search against a formula. The testbed's own load is 10 requests a second."""
    comparison = a_comparison(["auto", "random"], repeats, hold_p90_s=p90_s)
    for contender, repeat, load in turns(parse_contenders("auto,random"), comparison):
        trial = Trial(policy=contender.name, repeat=repeat, load=load, rate_rps=10 * load, folder="f")
        trial.figures = figures_at(contender.name, 10 * load)
        comparison.runs.append(trial)
    return comparison


def queue(policy, rate_rps):
    """Its p90 is 4 s at three quarters of its limit."""
    return {"p90_s": 1 / max(1 - rate_rps / {"auto": 20, "random": 8}[policy], 0.001)}


def test_an_interval_is_students():
    values = [0.21, 0.25, 0.2, 0.28]
    found = estimate(values, is_share=True)
    assert (found.low, found.high) == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval(), abs=1e-6
    )


def test_equal_policies_are_told_apart_once_in_twenty():
    rng = Random(1)
    pairs = ([[rng.lognormvariate(0, 0.2) for _ in range(3)] for _ in "ab"] for _ in range(2000))
    assert sum(not change(*pair).within_noise for pair in pairs) == pytest.approx(100, abs=30)


def test_pairing_finds_a_difference_that_the_luck_of_arrivals_would_hide():
    results = analyse(with_means({"random": [1, 2, 4], "auto": [0.81, 1.6, 3.16], "mnlb": [0.7, 1.8, 3.4]}))
    assert results.policies["auto"]["mean_s"].high > results.policies["random"]["mean_s"].low
    assert results.answer == (
        "auto has the lowest mean latency, 1.60 s: 20% below random, but within noise of mnlb."
    )


def test_a_difference_within_noise_names_no_winner():
    assert analyse(with_means({"auto": [1, 1.2, 0.9], "random": [1.1, 1, 1.2]})).answer.startswith(
        "No clear winner"
    )


def test_one_repeat_claims_nothing():
    results = analyse(with_means({"auto": [1], "random": [2]}))
    assert results.answer.endswith("One repeat cannot tell that from noise.")
    assert results.changes["auto"]["random"]["mean_s"].within_noise


def test_a_policy_that_is_best_only_in_the_tail_is_mentioned():
    comparison = with_means({"auto": [1, 1, 1], "random": [2, 2, 2]})
    for trial in comparison.runs[3:]:
        trial.figures["p90_s"] = 1
    assert tail(analyse(comparison)) == "By p90, random is best: 50% below auto."


def test_only_repeats_that_every_policy_finished_count():
    comparison = with_means({"auto": [1, 1, 100], "random": [2, 2], "mnlb": []})
    comparison.finished = False
    results = analyse(comparison)
    assert (results.repeats, results.policies["auto"]["mean_s"].value) == (2, 1)
    assert results.warnings == [
        "The comparison was cut short after 5 runs. The figures are of 2 of its 3 repeats, without mnlb."
    ]


def test_failures_and_a_want_of_cpu_are_warned_of():
    comparison = with_means({"auto": [1, 1], "random": [2, 2]})
    assert analyse(comparison).warnings == []
    comparison.runs[0].figures["error_rate"] = 0.2
    comparison.runs[1].cpu_pressure = CpuPressure("a-server-0", running=0.3, waiting=0.4)
    comparison.runs[2].cpu_pressure = CpuPressure("the generator", running=0.3, waiting=0.01)
    cpu, failures = analyse(comparison).warnings
    assert "short of CPU in 1 of 4 runs: at worst, a-server-0 waited for a core 40% of the time" in cpu
    assert failures.startswith("10.0% of requests failed under auto")


def test_the_warm_up_is_left_out_and_a_roots_own_cell_is_not_across():
    records = [
        a_record(scheduled_s=0.5, latency_s=100, cell="eu"),
        a_record(scheduled_s=2, latency_s=1, origin="us-root-1", cell="us"),
        a_record(scheduled_s=3, latency_s=0.1, error="HTTP 503"),
        a_record(scheduled_s=9, latency_s=3, origin="us-root-1", cell="eu"),
    ]
    figures = measure(
        a_run(), requests_of(records), a_comparison(["auto"], homes={"us-root-1": "us"}).settings
    )
    assert (figures["requests"], figures["mean_s"], figures["cross_cell_share"]) == (3, 2, 0.5)
    assert (figures["error_rate"], figures["goodput_rps"]) == (1 / 3, 1 / 8)


def test_policies_take_turns_in_an_order_that_rotates():
    comparison, contenders = a_comparison(["auto", "local", "random"]), parse_contenders("auto,local,random")
    for contender, repeat, _ in turns(contenders, comparison):
        comparison.runs.append(Trial(policy=contender.name, repeat=repeat, folder="f"))
    assert "".join(trial.policy[0] for trial in comparison.runs) == "alr" + "lra" + "ral"


def test_a_search_finds_each_capacity_from_above_or_below():
    comparison = searched(queue)
    results = analyse(comparison)
    assert results.policies["auto"]["capacity_rps"].value == pytest.approx(15, rel=0.01)
    assert results.policies["random"]["capacity_rps"].value == pytest.approx(6, rel=0.01)
    assert results.answer.startswith("auto holds a p90 of 4.00 s up to 15 requests a second: 1")
    assert [trial.policy for trial in comparison.runs[:4]] == ["auto", "random"] * 2
    assert sum(trial.repeat == 2 for trial in comparison.runs) < len(comparison.runs) / 2


def test_a_policy_cannot_hold_a_p90_by_failing():
    results = analyse(searched(lambda _, rate_rps: {"p90_s": 1, "error_rate": 0.3 * (rate_rps > 12)}))
    assert 11 < results.policies["auto"]["capacity_rps"].value <= 12


def test_a_p90_that_no_load_holds_ends_the_search_with_no_figure():
    comparison = searched(queue, repeats=1, p90_s=0.5)
    results = analyse(comparison)
    assert (len(comparison.runs), results.best) == (2 * search.MAX_RUNS, None)
    assert "auto held a p90 of 500 ms at no load tried" in results.warnings[0]


def test_policies_are_read_in_any_letter_case_with_their_affinity():
    found = [(c.policy, c.affinity) for c in parse_contenders("Auto, auto:no_affinity")]
    assert found == [("auto", None), ("auto", False)]


@pytest.mark.parametrize(
    ("text", "message"),
    [(",", "no policy"), ("auto,auto", "twice"), ("randon", "mean 'random'"), ("auto:", "unknown variant")],
)
def test_a_mistaken_list_of_policies_is_refused(text, message):
    with pytest.raises(UserError, match=message):
        parse_contenders(text)
