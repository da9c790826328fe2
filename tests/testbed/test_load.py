"""`run_load`, with a real Locust."""

import itertools
import json
import os
import threading
import time

import pytest

from loadgen.workloads import sessions
from testbed.errors import RunError
from testbed.load import LoadPlan, Origin, run_load
from tests.support.chat_stub import Call, chat_stub
from tests.support.family import descendants, is_alive
from tests.support.runs import read_records
from tests.support.waiting import PATIENCE_S


def plan(stub, workload="sand", rate_rps=30, duration_s=0.5, **options):
    return LoadPlan([Origin("here", stub.url)], workload, rate_rps, duration_s, **options)


def find_locust():
    (locust,) = (p for p in descendants(os.getpid()) if is_alive(p) and "locust" in p.cmdline())
    return locust


def test_a_server_that_answers_nothing_until_the_end_still_gets_the_whole_load(tmp_path):
    planned = list(itertools.takewhile(lambda session: session.start_s < 1, sessions("sand", 150, [1])))
    everyone = threading.Barrier(len(planned), timeout=PATIENCE_S)

    def answer_when_all_have_come(call):
        everyone.wait()
        call.answer()

    with chat_stub(answer_when_all_have_come) as stub:
        summary = run_load(plan(stub, rate_rps=150, duration_s=1), tmp_path)
    assert len(planned) > 100  # Which is the size of httpx's own pool.
    assert (summary.requests, summary.errors, summary.interrupted) == (len(planned), 0, False)


def test_latency_counts_from_the_scheduled_time_and_a_late_generator_is_reported(tmp_path):
    frozen = []

    def freeze_locust_and_stop_once_it_shows():
        if stub.requests and not frozen:
            frozen.append(locust := find_locust())
            locust.suspend()
            time.sleep(0.5)
            locust.resume()
        if frozen and any(record.lag_s > 0.3 for record in read_records(tmp_path)):
            raise KeyboardInterrupt

    with chat_stub() as stub, pytest.raises(KeyboardInterrupt):
        run_load(plan(stub, duration_s=PATIENCE_S), tmp_path, check=freeze_locust_and_stop_once_it_shows)
    late = [record for record in read_records(tmp_path) if record.lag_s > 0.3 and not record.error]
    assert all(record.latency_s >= record.ttft_s >= record.lag_s for record in late)
    assert max(record.latency_s for record in read_records(tmp_path)) > 0.3
    assert "generator fell behind" in (tmp_path / "summary.json").read_text()


def test_a_second_run_has_the_same_lengths_and_none_of_the_same_prompts(tmp_path):
    runs = []
    for name in ("first", "second"):
        with chat_stub(cards=[{"id": "m", "max_model_len": 1024}]) as stub:
            run_load(plan(stub, "boulder"), tmp_path / name)
        runs.append(
            [(body["messages"][0]["content"].split(), body["max_tokens"]) for _, body in stub.requests]
        )
    first, second = (sorted((len(prompt), output) for prompt, output in run) for run in runs)
    assert first == second
    assert 800 < max(map(sum, first)) < 1024
    assert len({tuple(prompt[:4]) for run in runs for prompt, _ in run}) == 2 * len(first)


def test_a_turn_carries_the_real_earlier_replies_and_only_the_hot_session_is_named(tmp_path):
    def histories():
        return [body["messages"] for _, body in stub.requests if len(body["messages"]) > 2]

    def stop_once_there_are_later_turns():
        if len(histories()) >= 5:
            raise KeyboardInterrupt

    with chat_stub() as stub, pytest.raises(KeyboardInterrupt):
        run_load(
            plan(stub, "hot", 60, PATIENCE_S, scale=0.2), tmp_path, check=stop_once_there_are_later_turns
        )
    for system, question, reply, *_ in histories():
        assert (system["role"], question["role"]) == ("system", "user")
        assert reply == {"role": "assistant", "content": f"about {question['content']}"}
    systems = {}
    for headers, body in stub.requests:
        systems.setdefault(headers["x-session-id"], set()).add(body["messages"][0]["content"])
    assert 1 < len(systems.pop(None)) <= 4
    assert [len(prompts) for prompts in systems.values()] == [1]


def test_requests_that_outlast_the_drain_are_errors(tmp_path):
    with chat_stub(Call.hang) as stub:
        summary = run_load(plan(stub, drain_s=0.2), tmp_path)
    assert summary.error_causes["cut off"].requests == summary.requests > 0
    assert any("cut off" in warning for warning in summary.warnings)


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
