"""The locustfile as users run it themselves: headless, from the web UI, and on workers."""

import itertools
import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress

import httpx
import pytest

from loadgen.workloads import sessions
from testbed.load import LOCUSTFILE
from testbed.run.reader import read_run
from tests.support.chat_stub import chat_stub
from tests.support.family import descendants
from tests.support.runs import read_records
from tests.support.waiting import PATIENCE_S, free_port, wait_until


@pytest.fixture
def locust(tmp_path):
    """Starts Locust in an empty folder, which is where its runs go."""

    @contextmanager
    def running(*flags, cwd=tmp_path):
        command = [sys.executable, "-m", "locust", "-f", LOCUSTFILE, "--only-summary", *map(str, flags)]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, cwd=cwd, text=True, start_new_session=True, **pipes) as process:
            try:
                yield process
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)  # With any workers that it forked.

    with ExitStack() as stack:
        yield lambda *flags, **where: stack.enter_context(running(*flags, **where))


def folders(tmp_path):
    return sorted((tmp_path / "runs").iterdir())


def with_workers(count):
    """The flags that make one command a master, with workers that it forks."""
    ports = "--master-bind-port", (port := free_port()), "--master-port", port
    return "--processes", count, "--master-bind-host", "127.0.0.1", *ports


def test_a_headless_run_puts_three_times_in_locusts_own_statistics(locust, tmp_path):
    with chat_stub(cards=[{"id": "m", "owned_by": "emulated"}]) as stub:
        process = locust(
            "--headless", "-H", stub.url, "--workload", "sand", "--rate", 20, "--duration", 0.5, "--json"
        )
        output, log = process.communicate(timeout=2 * PATIENCE_S)
    assert process.returncode == 0, log
    rows = {(row["method"], row["name"]): row["num_requests"] for row in json.loads(output)}
    sent = len(stub.requests)
    assert rows == {(kind, "sand (emulated)"): sent for kind in ("latency", "first token", "per token")}
    assert len(read_records(*folders(tmp_path))) == sent > 0


def test_a_headless_run_that_cannot_start_says_why_and_exits(locust):
    process = locust("--headless", "-H", f"http://127.0.0.1:{free_port()}")
    _, log = process.communicate(timeout=2 * PATIENCE_S)
    assert process.returncode == 2
    assert "cannot reach" in log
    assert "Traceback" not in log


def test_an_edit_on_workers_starts_a_new_run_while_the_last_one_drains(locust, tmp_path):
    def answer_late(call):
        call.server.released.wait()
        call.answer()

    locust(*with_workers(1), "--web-host", "127.0.0.1", "--web-port", port := free_port())
    with (
        chat_stub(answer_late) as stub,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as ui,
    ):

        def has_worker():
            with suppress(httpx.ConnectError):
                return ui.get("/stats/requests").json()["worker_count"]

        def submit(**options):
            form = {"user_count": 1, "spawn_rate": 1, "host": stub.url, "rate": 30.5, **options}
            return ui.post("/swarm", data=form).json()

        wait_until(has_worker, "the worker", 2 * PATIENCE_S)
        assert "runs_dir" not in ui.get("/").text
        assert "Run time: expected a time" in submit(run_time="soon")["message"]
        assert submit(workload="sand", runs_dir="elsewhere")["success"]
        wait_until(lambda: stub.requests)
        assert "counts from the start of the test" in submit(duration="1ms")["message"]
        assert submit(workload="boulder")["success"]
        wait_until(lambda: any(body["max_tokens"] > 200 for _, body in stub.requests), "a boulder")
        stub.released.set()
        assert ui.post("/stop").json()["success"]

    runs = [read_records(folder) for folder in folders(tmp_path)]
    assert [{record.workload for record in records} for records in runs] == [{"sand"}, {"boulder"}]
    assert sum(map(len, runs)) == len(stub.requests)
    assert not any(record.error for records in runs for record in records)


def test_two_workers_together_send_what_one_process_would_into_one_folder(locust, tmp_path):
    with chat_stub() as us, chat_stub() as eu:
        hosts = ["-H", f"us={us.url},eu={eu.url}", "--weights", "3,1"]
        load = "--rate", 80, "--duration", 0.5, "--seed", 3
        master = locust(*with_workers(2), "--headless", *hosts, *load, "--json")
        output, log = master.communicate(timeout=3 * PATIENCE_S)
    assert (master.returncode, "Traceback" in log) == (0, False), log

    planned = list(itertools.takewhile(lambda s: s.start_s < 0.5, sessions("mixed", 80, [3, 1], seed=3)))
    (folder,) = folders(tmp_path)
    recorded = sorted((record.scheduled_s, record.origin) for record in read_records(folder))
    assert recorded == [(round(session.start_s, 6), ["us", "eu"][session.origin]) for session in planned]
    assert len(us.requests) + len(eu.requests) == len(planned)
    rows = json.loads(output.replace("[]", ""))  # Each worker prints an empty list.
    assert sum(row["num_requests"] for row in rows if row["method"] == "latency") == len(planned)
    assert (read_run(folder).workers, read_run(folder).warnings) == (2, [])


def test_a_lost_worker_is_reported_and_a_stopped_master_waits_for_the_others_replies(locust, tmp_path):
    def answer_late(call):
        call.server.released.wait()
        call.answer()

    with chat_stub(answer_late) as stub:
        master = locust(*with_workers(2), "--headless", "-H", stub.url, "--rate", 60, "--session-header")

        def sent_by(worker):
            return sum(
                int(headers["x-session-id"].split("-")[1]) % 2 == worker for headers, _ in stub.requests
            )

        wait_until(lambda: min(sent_by(0), sent_by(1)) > 10, "both workers to send", 2 * PATIENCE_S)
        descendants(master.pid)[0].kill()
        master.terminate()
        assert any("Waiting up to" in line for line in master.stderr)
        stub.released.set()
        master.communicate(timeout=2 * PATIENCE_S)

    (folder,) = folders(tmp_path)
    records = read_records(folder)
    assert len(records) == sent_by(int(records[0].session) % 2)
    assert not any(record.error for record in records)
    assert "1 of 2 Locust workers were lost" in read_run(folder).warnings[0]


def test_workers_share_a_trace_and_refuse_a_copy_that_differs(locust, tmp_path):
    rows = [
        "Timestamp,Request tokens,Response tokens",
        *(f"{index / 10},9,{10 + index}" for index in range(7)),
    ]
    (tmp_path / "t.csv").write_text("\n".join(rows))
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere/t.csv").write_text("\n".join(rows[:-1]))
    with chat_stub() as stub:
        flags = ["--headless", "-H", stub.url, "--trace", "t.csv", "--trace-speed", 3]
        address = "--master-bind-host", "127.0.0.1", "--master-bind-port", (port := free_port())
        master = locust("--master", *address, "--expect-workers", 2, *flags)
        for folder in tmp_path, tmp_path / "elsewhere":
            locust("--worker", "--master-host", "127.0.0.1", "--master-port", port, cwd=folder)
        _, log = master.communicate(timeout=3 * PATIENCE_S)
        assert (master.returncode, stub.requests) == (2, []), log
        assert "t.csv is not the file that the run was planned with" in log

        master = locust(*with_workers(2), *flags)
        _, log = master.communicate(timeout=3 * PATIENCE_S)
    assert master.returncode == 0, log
    assert sorted(body["max_tokens"] for _, body in stub.requests) == list(range(10, 17))
