"""A run against its objectives, in each of its outputs."""

import json

import pytest

from testbed.errors import UserError
from testbed.run.folder import write_report
from testbed.run.table import print_summary
from tests.support.runs import a_record, a_run, record_run, summary_of

QUICK = a_record(ttft_s=0.5, time_per_token_s=0.01)
FAILED = a_record(latency_s=0.001, error="http 503")


def test_each_output_gives_the_share_and_each_objectives_result(tmp_path, capsys, undrawn):
    records = [*[QUICK] * 7, a_record(ttft_s=3.0, time_per_token_s=0.01), QUICK, FAILED]
    run = a_run(slo={"ttft_p90": 1, "tpot_p50": 0.05, "latency_mean": 10})
    print_summary(write_report(record_run(tmp_path, run, records)))
    summary = json.loads((tmp_path / "summary.json").read_bytes())
    assert (summary["slo_met"], summary["slo_share"]) == (False, 0.8)
    assert summary["slo"] == {
        "ttft_p90": {"limit_s": 1, "reached_s": 3, "met": False},
        "tpot_p50": {"limit_s": 0.05, "reached_s": 0.01, "met": True},
        "latency_mean": {"limit_s": 10, "reached_s": None, "met": False},
    }
    table = capsys.readouterr().out
    assert "ttft_p90 at most 1.00 s: missed (3.00 s)" in table
    for output in table, (tmp_path / "report.html").read_text(encoding="utf-8"):
        assert "2 of 3 objectives were missed: 80.0% of requests succeeded within every limit." in output
        assert "endless, as requests failed" in output


@pytest.mark.parametrize(
    ("record", "told"),
    [(a_record(ttft_s=1.002), "missed (1.002 s)"), (a_record(), "missed (no request had such a time)")],
)
def test_a_miss_shows_why(capsys, record, told):
    print_summary(summary_of([record], slo={"ttft_p90": 1}))
    assert told in capsys.readouterr().out


def test_a_run_with_no_objectives_is_not_judged():
    summary = summary_of([FAILED])
    assert (summary.slo_met, summary.slo_share, summary.slo) == (None, None, {})


def test_a_stored_objective_that_makes_no_sense_is_refused_with_its_file(tmp_path):
    with pytest.raises(UserError, match=r"run\.json: .*speed=1"):
        write_report(record_run(tmp_path, a_run(slo={"speed": 1}), [QUICK]))
