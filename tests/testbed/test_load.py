"""`run_load`, with a real Locust."""

import json
import os
import re

import pytest

from testbed.errors import RunError
from testbed.load import LoadPlan, Origin, run_load
from tests.support.chat_stub import Call, chat_stub
from tests.support.family import descendants, is_alive
from tests.support.runs import read_records

pytestmark = pytest.mark.usefixtures("undrawn")


def plan(stub, workload="sand", rate_rps=30, duration_s=0.5, **options):
    return LoadPlan([Origin("here", stub.url)], workload, rate_rps, duration_s, **options)


def find_locust():
    (locust,) = (p for p in descendants(os.getpid()) if is_alive(p) and "locust" in p.cmdline())
    return locust


def test_a_generator_that_cannot_keep_up_ends_with_its_drain_and_accounts_for_what_it_never_sent(tmp_path):
    with chat_stub(Call.hang) as stub:
        summary = run_load(plan(stub, rate_rps=100_000, duration_s=0.5, drain_s=0), tmp_path)
    warnings, unsent = " ".join(summary.warnings), summary.error_causes["not sent"].requests
    assert f"{unsent:,} requests were never sent" in warnings
    (more,) = re.findall(r"About ([\d,]+) more were never sent", warnings)
    assert summary.requests + int(more.replace(",", "")) == pytest.approx(50_000, rel=0.02)
    assert summary.requests < 25_000
    assert not summary.interrupted


def test_ctrl_c_keeps_what_was_running_as_cut_off(tmp_path):
    def press_once_one_is_sent():
        if stub.requests:
            raise KeyboardInterrupt

    with chat_stub(Call.hang) as stub, pytest.raises(KeyboardInterrupt):
        run_load(plan(stub, duration_s=600), tmp_path, check=press_once_one_is_sent)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["error_causes"]["cut off"]["requests"] == summary["requests"] > 0
    assert re.search(r"Ctrl-C.* were cut off", " ".join(summary["warnings"]))


def test_a_failed_check_stops_locust_and_keeps_what_finished(tmp_path):
    started = []

    def check():
        if len(read_records(tmp_path) if stub.requests else []) >= 3:
            started.append(find_locust())
            raise RunError("leaf us-east died\nits log")

    with chat_stub() as stub, pytest.raises(RunError, match="leaf us-east died"):
        run_load(
            plan(stub, duration_s=600),
            tmp_path,
            engine="torch",
            policy="auto",
            facts={"a": "fact 1"},
            check=check,
        )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert not is_alive(*started)
    assert summary["requests"] - summary["errors"] >= 3
    assert (summary["interrupted"], summary["engine"], summary["policy"]) == (True, "torch", "auto")
    assert "leaf us-east died" in summary["warnings"][0]
    assert "fact 1" in (tmp_path / "report.html").read_text()


def test_a_locust_that_dies_is_reported(tmp_path):
    def kill_locust():
        if stub.requests and not killed:
            killed.append(find_locust())
            killed[0].kill()

    killed = []
    with chat_stub() as stub, pytest.raises(RunError, match="Locust ended with status -9"):
        run_load(plan(stub, duration_s=600), tmp_path, check=kill_locust)
    assert json.loads((tmp_path / "summary.json").read_text())["interrupted"]
