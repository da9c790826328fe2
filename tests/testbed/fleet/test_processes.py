import signal
import subprocess
import sys

import psutil
import pytest

from testbed.fleet.processes import Processes
from tests.support.family import descendants, wait_until_gone
from tests.support.waiting import PATIENCE_S, wait_until

WITH_A_CHILD = ["sh", "-c", "sleep 600 & echo started; wait"]

PARENT = f"""
import sys, time
from pathlib import Path
from testbed.fleet.processes import Processes, signals_as_interrupts

with signals_as_interrupts(), Processes(Path(sys.argv[1])) as processes:
    for name in "running", "frozen":
        processes.start(name, {WITH_A_CHILD})
        while not processes.log(name).read_text():
            time.sleep(0.01)
    processes.freeze("frozen")
    print("up", flush=True)
    time.sleep(600)
"""


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as processes:
        yield processes


def start_family(processes, command=WITH_A_CHILD):
    processes.start("child", command)
    wait_until(processes.log("child").read_text)
    return [psutil.Process(processes.pid("child")), *descendants(processes.pid("child"))]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_nothing_outlives_the_parent(tmp_path, number):
    command = [sys.executable, "-c", PARENT, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        assert parent.stdout.readline() == b"up\n"
        family = descendants(parent.pid)
        parent.send_signal(number)
        parent.wait(PATIENCE_S)
    assert len(family) == 5  # The reaper, two children, and a child of each.
    wait_until_gone(family)


def test_a_child_that_ignores_sigterm_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.fleet.processes._GRACE_S", 0.1)
    with Processes(tmp_path) as processes:
        family = start_family(processes, ["sh", "-c", "trap '' TERM; sleep 600 & echo started; wait"])
    wait_until_gone(family)


def test_a_child_may_finish_its_work_on_the_way_out(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.fleet.processes._GRACE_S", PATIENCE_S)
    with Processes(tmp_path) as processes:
        start_family(processes, ["sh", "-c", "trap 'exit 7' TERM; sleep 600 & echo started; wait"])
    assert processes.exit_status("child") == 7


def test_a_death_is_reported_once_with_the_end_of_the_log(processes):
    processes.start("child", ["sh", "-c", r"seq 1000; printf '\033[31mno memory\033[0m \377\n' >&2; exit 3"])
    (report,) = wait_until(processes.new_deaths)
    head, *tail = report.splitlines()
    assert head == f"child exited with status 3. The end of {processes.log('child')}:"
    assert tail[-2:] == ["    1000", "    no memory \ufffd"]
    assert len(tail) == 20
    assert processes.new_deaths() == []


def test_a_child_that_dies_takes_its_own_children_along(processes):
    child, grandchild = start_family(processes)
    child.kill()
    assert "was killed by SIGKILL" in wait_until(processes.new_deaths)[0]
    wait_until_gone([grandchild])


@pytest.mark.parametrize(("end", "status"), [("kill", -signal.SIGKILL), ("terminate", -signal.SIGTERM)])
def test_an_end_that_was_asked_for_is_not_reported(processes, end, status):
    family = start_family(processes)
    getattr(processes, end)("child")
    assert wait_until(lambda: processes.exit_status("child")) == status
    assert processes.new_deaths() == []
    wait_until_gone(family)


def test_freezing_and_thawing_reach_grandchildren(processes):
    family = start_family(processes)
    processes.freeze("child")
    wait_until(lambda: all(process.status() == psutil.STATUS_STOPPED for process in family))
    processes.thaw("child")
    wait_until(lambda: all(process.status() == psutil.STATUS_SLEEPING for process in family))


def test_a_restart_keeps_the_arguments_the_environment_and_the_log(processes):
    command = ["sh", "-c", 'echo "$GREETING $0"; sleep 600', "a b; $HOME"]
    processes.start("child", command, {"GREETING": "hello"})
    first = psutil.Process(processes.pid("child"))
    wait_until(processes.log("child").read_text)
    processes.restart("child")
    wait_until(lambda: processes.log("child").read_text() == "hello a b; $HOME\n" * 2)
    wait_until_gone([first])
