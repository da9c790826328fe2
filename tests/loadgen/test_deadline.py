"""A generator that cannot keep up still ends with its drain, and accounts for what it never sent."""

import itertools
import re

import psutil
import pytest

from loadgen.plan import LoadPlan, Origin
from loadgen.workloads import sessions
from testbed.load import run_load
from tests.support.chat_stub import chat_stub
from tests.support.runs import read_records


def plan(stub, rate_rps, duration_s, drain_s):
    return LoadPlan([Origin("here", stub.url)], "sand", rate_rps, duration_s, drain_s=drain_s)


def test_what_was_due_while_the_generator_stalled_past_the_end_is_counted_and_never_sent(tmp_path):
    stalled = []

    def stall_locust_until_the_end_has_passed():
        if stub.requests and not stalled:
            children = psutil.Process().children()
            stalled.append(locust := next(child for child in children if "locust" in child.cmdline()))
            locust.suspend()
            with pytest.raises(psutil.TimeoutExpired):
                locust.wait(2.5)
            locust.resume()

    with chat_stub() as stub:
        summary = run_load(plan(stub, 40, 2, 0.4), tmp_path, check=stall_locust_until_the_end_has_passed)
    planned = list(itertools.takewhile(lambda session: session.start_s < 2, sessions("sand", 40, [1])))
    records = read_records(tmp_path)
    assert sorted(record.scheduled_s for record in records) == [round(s.start_s, 6) for s in planned]
    unsent = summary.error_causes["not sent"].requests
    assert 0 < unsent <= len(planned) - len(stub.requests)
    assert any(f"{unsent} requests were never sent" in warning for warning in summary.warnings)
    assert not summary.interrupted


def test_a_rate_beyond_even_counting_is_given_up_with_an_estimate(tmp_path):
    with chat_stub() as stub:
        summary = run_load(plan(stub, 100_000, 1, 0), tmp_path)
    (more,) = re.findall(r"About ([\d,]+) more were never sent", " ".join(summary.warnings))
    assert summary.requests + int(more.replace(",", "")) == pytest.approx(100_000, rel=0.02)
    assert summary.requests < 50_000
