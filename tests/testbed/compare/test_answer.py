"""The sentences with which a comparison opens, where there are rivals or only one cell."""

import pytest

from loadgen.messages import NOT_SENT
from testbed.compare.analysis import analyse
from testbed.compare.answer import tail
from testbed.compare.contender import alike_on_one_cell, parse_contenders
from testbed.compare.figures import measure
from tests.support.comparisons import with_means
from tests.support.runs import a_record, a_run, requests_of

RIVALS = {"vllm-router": "", "mine": ""}


def failing(comparison, name, *rates):
    for trial, rate in zip([trial for trial in comparison.runs if trial.policy == name], rates, strict=True):
        trial.figures = {"error_rate": 1} if rate == 1 else trial.figures | {"error_rate": rate}
    return comparison


def test_it_says_who_won_by_how_much_and_how_sure_that_is():
    results = analyse(with_means({"auto": [0.8, 1.5, 3.1], "vllm-router": [1, 2, 4]}, against=RIVALS))
    assert results.answer == (
        "DLB (auto) beats vllm-router: its mean latency is 23% lower, 1.55 s against 2.00 s "
        "(95% confidence interval over 3 repeats: 16% to 28% lower)."
    )
    assert results.winner == "auto"


def test_a_loss_is_said_as_plainly_as_a_win():
    comparison = with_means({"auto": [2, 2], "vllm-router": [1, 1]}, against=RIVALS)
    comparison.emulated = True
    results = analyse(comparison)
    assert results.answer.startswith(
        "With emulated servers, vllm-router beats DLB (auto): its mean latency is 50% lower"
    )
    assert results.winner == "vllm-router"


@pytest.mark.parametrize(
    ("own", "doubt"),
    [
        ([0.9, 1.05, 1], "within noise (95% confidence interval over 3 repeats: 19% lower to 19% higher)."),
        ([0.5], "one repeat cannot tell that from noise."),
    ],
)
def test_a_lead_that_may_be_noise_is_no_win(own, doubt):
    results = analyse(with_means({"auto": own, "mine": [1] * len(own)}, against=RIVALS))
    assert results.answer.startswith("No clear winner: DLB (auto) leads mine")
    assert results.answer.endswith(doubt)
    assert (results.best, results.winner) == ("auto", None)


def test_dlbs_best_policy_meets_the_best_rival_and_the_other_rivals_follow():
    means_s = {"random": [1.1, 0.95], "auto": [1, 1], "vllm-router": [4, 4], "mine": [2, 2]}
    results = analyse(with_means(means_s, against=RIVALS))
    assert results.answer.startswith("DLB (auto) beats mine:")
    assert results.answer.endswith(" DLB (auto) is 75% below vllm-router.")
    assert results.winner == "auto"


@pytest.mark.parametrize(("quick", "winner"), [("auto", "mine"), ("mine", "auto")])
def test_nobody_wins_by_failing_the_slow_requests(quick, winner):
    means_s = {"auto": [2, 2, 2], "mine": [2, 2, 2]} | {quick: [1, 1, 1]}
    results = analyse(failing(with_means(means_s, against=RIVALS), quick, 0.29, 0.3, 0.31))
    assert (results.best, results.winner, tail(results)) == (winner, winner, "")
    assert results.answer.endswith(
        "failed 30.0% of its requests, against 0.0% (95% confidence interval over 3 repeats: 27.5% to 32.5%)."
    )


def test_a_rival_that_fails_everything_loses_and_one_bad_run_decides_nothing():
    def against_failures(*rates):
        comparison = with_means({"auto": [2, 2, 2], "mine": [1, 1, 1]}, against=RIVALS)
        return analyse(failing(comparison, "mine", *rates)).answer

    assert against_failures(1, 1, 1).startswith("DLB (auto) beats mine: mine failed 100.0%")
    assert against_failures(0, 0, 0.09).startswith("No clear winner")


def test_requests_that_the_generator_never_sent_make_nobody_the_winner():
    comparison = with_means({"auto": [1, 1], "mine": [1, 1]}, against=RIVALS)
    records = [a_record(scheduled_s=3, error=error) for error in ("", "", "", NOT_SENT)]
    for trial in comparison.runs[2:]:
        trial.figures = measure(a_run(), requests_of(records), comparison.settings)
    results = analyse(comparison)
    assert results.answer.startswith("No clear winner: the generator could not send 25.0% of the requests")
    assert results.winner is None


def test_requests_that_were_shrunk_for_one_contender_alone_are_warned_of():
    comparison = with_means({"auto": [1], "mine": [2]}, against=RIVALS)
    comparison.runs[0].shrunk_to = comparison.runs[1].shrunk_to = 4096
    assert analyse(comparison).warnings == []
    comparison.runs[1].shrunk_to = None
    assert "were shorter for auto than for mine" in analyse(comparison).warnings[0]


@pytest.mark.parametrize(
    ("policies", "alike"),
    [
        ("random,mnlb,flow-rif", [["random", "mnlb", "flow-rif"]]),
        ("auto,mnlb,random", [["mnlb", "random"]]),
        ("auto,auto:no-affinity,random", []),
        ("local:affinity,random,mnlb:no-affinity", [["local:affinity", "random"]]),
    ],
)
def test_on_one_cell_only_auto_and_affinity_set_policies_apart(policies, alike):
    assert alike_on_one_cell(parse_contenders(policies, ["vllm-router"]), usual_affinity=True) == alike


def test_policies_that_cannot_differ_have_no_winner_whatever_their_figures():
    comparison = with_means({"mnlb": [1, 1], "random": [2, 2]}, one_cell=True, alike=[["mnlb", "random"]])
    results = analyse(comparison)
    assert results.answer.startswith("mnlb and random cannot differ here")
    assert results.changes["mnlb"]["random"]["mean_s"].within_noise
    assert results.winner is None


def test_auto_may_still_win_on_one_cell_by_its_choice_of_server():
    results = analyse(with_means({"auto": [1, 1], "random": [2, 2]}, one_cell=True))
    assert results.answer.startswith("auto has the lowest mean latency")
    assert "cannot differ in the cell that they choose" in results.answer
