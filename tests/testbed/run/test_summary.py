import pytest

from tests.support.runs import a_record, summary_of


def test_latencies_are_of_successes_and_counts_are_of_all():
    served = [a_record(latency_s=n, ttft_s=n / 10) for n in range(1, 102)]
    summary = summary_of([*served, a_record(latency_s=0.001, ttft_s=0.001, error="http 503")])
    sand = summary.workloads["sand"]
    assert (summary.requests, summary.errors, sand.requests, sand.errors) == (102, 1, 102, 1)
    assert (sand.mean_s, sand.p50_s, sand.p90_s, sand.p99_s) == (51, 51, 91, 100)
    assert (sand.ttft.p50_s, sand.time_per_token.p50_s) == (5.1, None)
    assert summary.elapsed_s == 102


def test_traffic_is_counted_by_origin_and_cell():
    trips = [("us", "us"), ("us", "eu"), ("us", "eu"), ("eu", "eu"), ("eu", "")]
    summary = summary_of([a_record(origin=origin, cell=cell) for origin, cell in trips])
    assert summary.traffic == {"us": {"us": 1, "eu": 2}, "eu": {"eu": 1}}
    assert {cell: group.requests for cell, group in summary.cells.items()} == {"us": 1, "eu": 3}


def test_the_hit_rate_is_of_tokens_and_unknown_where_no_server_reports_it():
    cold = a_record(prompt_tokens=100, affinity="new")
    warm = a_record(prompt_tokens=900, cached_tokens=800, affinity="stayed")
    summary = summary_of([cold, warm])
    assert summary.overall.cache_hit_rate == 0.8
    assert {kind: group.requests for kind, group in summary.affinity.items()} == {"new": 1, "stayed": 1}
    assert summary_of([cold]).overall.cache_hit_rate is None


def test_causes_come_commonest_first_with_an_example():
    errors = [("aborted", "x"), ("http 503", "full"), ("http 503", "still full")]
    causes = summary_of([a_record(error=e, error_detail=d) for e, d in errors]).error_causes
    assert [(name, c.requests, c.example) for name, c in causes.items()] == [
        ("http 503", 2, "full"),
        ("aborted", 1, "x"),
    ]


@pytest.mark.parametrize(("late", "warned"), [(0, False), (1, False), (3, True)])
def test_the_generator_is_behind_when_over_one_request_in_a_hundred_is_late(late, warned):
    records = [a_record(lag_s=0.5 if n < late else 0.01) for n in range(200)]
    assert ("generator fell behind" in "".join(summary_of(records).warnings)) == warned


@pytest.mark.parametrize("ending", [{"duration_s": 4}, {"duration_s": None}, {"stopped_by": "Ctrl-C"}])
def test_a_run_that_did_not_end_as_planned_is_marked(ending):
    summary = summary_of([a_record()], **ending)
    assert summary.interrupted
    assert "interrupted" in summary.warnings[0]
