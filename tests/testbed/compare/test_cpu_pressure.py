"""Noticing a want of CPU. A busy machine only makes it worse, so that is the side on which it is tested."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from testbed.compare import cpu_pressure
from tests.support.waiting import wait_until


@pytest.mark.skipif(not Path("/proc/self/schedstat").exists(), reason="only Linux counts the wait")
def test_processes_that_share_a_core_are_seen_to_wait_for_it(monkeypatch):
    monkeypatch.setattr(cpu_pressure, "_INTERVAL_S", 0.2)
    spin = (
        f"import os\nos.sched_setaffinity(0, [{min(os.sched_getaffinity(0))}])\nfor _ in range(10**10): pass"
    )
    spinners = [subprocess.Popen([sys.executable, "-S", "-c", spin]) for _ in range(2)]
    try:
        watch = cpu_pressure.CpuWatch(lambda: {spinner.pid: "a-server-0" for spinner in spinners})
        worst = wait_until(lambda: watch.sample() or watch.worst())
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()
    assert (worst.process, worst.waiting > 0.25) == ("a-server-0", True)
