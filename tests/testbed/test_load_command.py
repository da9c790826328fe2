"""`dlb load` and `dlb report`."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from testbed.run.reader import read_run
from tests.support.chat_stub import chat_stub
from tests.support.commands import dlb
from tests.support.family import descendants, wait_until_gone
from tests.support.runs import read_records
from tests.support.servers import running_server
from tests.support.waiting import PATIENCE_S, free_port, wait_until

BRIEFLY = ("--rate", 100, "--duration", 0.2)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch, undrawn):
    monkeypatch.chdir(tmp_path)


@contextmanager
def started(*args):
    command = [sys.executable, "-m", "testbed", *map(str, args)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_run_says_that_it_was_emulated_fails_on_a_missed_objective_and_can_be_rebuilt(tmp_path):
    objectives = "--slo", "ttft_p90=600", "--slo", "latency_p50=0.000001"
    with running_server("emulated", "--speed", 50, "--max-model-len", 512) as url:
        status, output, log = dlb("load", f"lab={url}/v1", "--workload=hot", *BRIEFLY, *objectives, "--json")
    assert (status, log.splitlines()[-1]) == (1, "dlb: the run missed latency_p50")
    summary = json.loads(output)
    assert (summary["engine"], summary["emulated"], summary["errors"]) == ("emulated", True, 0)
    assert (summary["slo_met"], summary["slo_share"], summary["slo"]["ttft_p90"]["met"]) == (False, 0, True)
    assert summary["overall"]["cache_hit_rate"] is not None

    (folder,) = (tmp_path / "runs").iterdir()
    derived = {path: path.read_text() for path in (folder / "summary.json", folder / "report.html")}
    status, loosely, _ = dlb("report", folder, "--slo", "latency_p50=600", "--json")
    assert (status, json.loads(loosely)["slo_share"]) == (0, 1)
    for path in derived:
        path.unlink()
    status, table, _ = dlb("report", folder)
    assert (status, "emulated requests" in table) == (1, True)
    assert derived == {path: path.read_text() for path in derived}
    assert derived[folder / "summary.json"] == output


def reject_ignore_eos(call):
    if "ignore_eos" in call.body:
        call.reply(400, {"error": {"message": "Unrecognized request argument supplied: ignore_eos"}})
    else:
        call.answer()


def test_a_server_that_rejects_a_field_fails_the_run_with_advice(tmp_path):
    with chat_stub(reject_ignore_eos) as stub:
        status, output, log = dlb("load", stub.url, *BRIEFLY, "--omit", "stream_options")
    assert (status, log.splitlines()[-1]) == (1, "dlb: every request failed")
    assert "Run again with --omit ignore_eos" in output
    assert not any("stream_options" in body for _, body in stub.requests)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_locust_never_outlives_dlb_and_what_finished_is_kept(tmp_path, how):
    def hang_once_some_are_recorded(call):
        (call.hang if answered() else call.answer)()

    def answered():
        return read_records(tmp_path)

    with (
        chat_stub(hang_once_some_are_recorded) as stub,
        started("load", stub.url, "--rate", 80, "--out", ".") as process,
    ):
        wait_until(lambda: stub.requests and answered(), "the first records")
        sent = len(stub.requests)
        wait_until(lambda: len(stub.requests) > sent, "a request that hangs")
        children = descendants(process.pid)
        process.send_signal(how)
        wait_until_gone(children)
        process.wait(PATIENCE_S)
    assert {record.error for record in read_records(tmp_path)} == {"", "cut off"}
    assert read_run(tmp_path).duration_s < 60
    assert (tmp_path / "report.html").exists() == (how == signal.SIGTERM)


def test_an_unreachable_url_gets_one_line_and_leaves_no_folder(tmp_path):
    status, _, log = dlb("load", f"127.0.0.1:{free_port()}")
    assert (status, log.count("\n")) == (2, 1)
    assert "cannot reach" in log
    assert not list(tmp_path.glob("runs/*"))


def whole_or_streamed(call):
    if call.body["stream"]:
        call.answer()
    else:
        usage = {"prompt_tokens": 9, "completion_tokens": 2}
        call.reply(200, {"choices": [{"message": {"content": "whole"}}], "usage": usage})


def test_each_workload_is_sent_with_its_own_settings_not_locusts_and_no_key_is_stored(tmp_path, monkeypatch):
    for name in ("locust.conf", ".locust.conf"):
        (tmp_path / name).write_text("worker = true\n")
    for name, value in {
        "DLB_API_KEYS": "secret-a,old",
        "LOCUST_MODE_WORKER": "true",
        "HOME": tmp_path,
    }.items():
        monkeypatch.setenv(name, str(value))
    flags = "--unstreamed", "boulder=1", "--key-env", "boulder=EVALS", "--service-tier", "boulder=flex"
    flags += "--header", "x-team: a", "--header", "boulder=x-team: b", *BRIEFLY
    with chat_stub(whole_or_streamed) as stub:
        assert "EVALS holds no API key" in dlb("load", stub.url, *flags)[2]
        monkeypatch.setenv("EVALS", "secret-b")
        status, output, log = dlb("load", stub.url, *flags, "--out", "run")
    assert status == 0, log
    sent = {
        (
            body["stream"],
            "stream_options" in body,
            body.get("service_tier"),
            head["x-team"],
            head["authorization"],
        )
        for head, body in stub.requests
    }
    assert sent == {
        (True, True, None, "a", "Bearer secret-a"),
        (False, False, "flex", "b", "Bearer secret-b"),
    }
    kept = {
        (r.workload, r.streamed, r.ttft_s is None, r.prompt_tokens) for r in read_records(tmp_path / "run")
    }
    assert kept == {("sand", True, False, 10), ("boulder", False, True, 9)}
    assert "secret" not in "".join(
        [output, log, *(path.read_text() for path in (tmp_path / "run").iterdir())]
    )
    assert (
        "100% unstreamed, the key in EVALS, service tier flex" in (tmp_path / "run/report.html").read_text()
    )
