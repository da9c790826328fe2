"""Finds what a process started, so that a test can tell whether any of it was left behind."""

import psutil

from tests.support.waiting import wait_until


def descendants(pid):
    return psutil.Process(pid).children(recursive=True)


def is_alive(process):
    """A zombie is dead: in a container, nobody may be there to collect it."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until_gone(processes):
    assert processes, "there is nothing to wait for"
    wait_until(lambda: not any(map(is_alive, processes)), f"the end of {processes}")
