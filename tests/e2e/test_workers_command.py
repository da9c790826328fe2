"""`--workers`, as a user starts and stops it."""

import asyncio
import json
import signal
import socket

import pytest

from tests.support.backend import token
from tests.support.family import descendants, wait_until_gone
from tests.support.rig import CHAT, Rig, chat, local_address
from tests.support.waiting import eventually


@pytest.fixture
async def rig(tmp_path, dlb):
    """`dlb route` with two workers, each of which has a stream that does not end."""
    rig, main, admin = Rig(tmp_path), local_address(), local_address()
    rig.main, rig.admin = f"http://{main}", f"http://{admin}"

    async def script(exchange):
        exchange.begin()
        await exchange.send(token("a"))
        await exchange.closed.wait()

    async def is_ready():
        return (await rig.http.get(f"{rig.admin}/ready")).ok

    (server := await rig.backend()).script = script
    rig.route = dlb("route", "--workers", 2, "--listen", main, "--admin-listen", admin, server.url)
    await asyncio.to_thread(rig.route.wait_for, "listening")
    await eventually(is_ready)
    rig.workers = descendants(rig.route.process.pid)
    rig.streams = [await rig.http.post(rig.main + CHAT, json=chat(stream=True)) for _ in range(2)]
    yield rig
    await rig.close()


def events(command):
    return [json.loads(line)["event"] for line in command.stderr.splitlines()]


def signal_all(rig, number):
    """As a terminal does."""
    for process in rig.route.process, *rig.workers:
        process.send_signal(number)


async def test_sighup_reloads_once_and_ctrl_c_drains_every_worker_until_a_second_stops_them(rig):
    signal_all(rig, signal.SIGHUP)
    await eventually(lambda: "reloaded" in events(rig.route))
    signal_all(rig, signal.SIGINT)
    await eventually(lambda: events(rig.route).count("draining") == 2)
    assert (await rig.http.get(f"{rig.admin}/ready")).status == 503
    rig.streams.append(await rig.http.post(rig.main + CHAT, json=chat(stream=True)))
    signal_all(rig, signal.SIGINT)
    assert all([b"error" in await reply.read() for reply in rig.streams])
    assert await asyncio.to_thread(rig.route.finish) == 0
    logged = events(rig.route)
    assert [logged.count(event) for event in ("listening", "reloaded", "worker ended")] == [1, 1, 0]


async def test_workers_have_no_socket_to_connect_to_and_do_not_outlive_their_supervisor(rig):
    assert len(rig.workers) == 2
    for worker in rig.workers:
        assert not [each for each in worker.net_connections("unix") if each.laddr]
        assert not [each for each in worker.net_connections() if each.status == "LISTEN"]
    rig.route.process.kill()
    await asyncio.to_thread(wait_until_gone, rig.workers)


async def test_workers_that_are_still_starting_do_not_outlive_their_supervisor(dlb):
    route = dlb("route", "--workers", 2, "--listen", local_address(), local_address())
    await eventually(lambda: len(descendants(route.process.pid)) == 2, "the workers to be started", 120)
    workers = descendants(route.process.pid)
    route.process.kill()
    await asyncio.to_thread(wait_until_gone, workers)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--workers 0", "Invalid value for '--workers'"),
        ("--workers 4 --admin-listen 127.0.0.1:TAKEN", "cannot listen on 127.0.0.1:"),
    ],
)
def test_a_mistake_gets_one_line_however_many_workers(dlb, flags, cause):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = flags.replace("TAKEN", str(taken.getsockname()[1])).split()
        command = dlb("route", "--listen", local_address(), *flags, local_address())
        assert command.finish() == 2
    assert cause in command.stderr and command.stderr.count("\n") == 1
