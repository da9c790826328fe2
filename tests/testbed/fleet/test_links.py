"""The link process, driven through real sockets. Delays are bounded from below only: a busy machine adds."""

import random
import socket
import struct
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import httpx
import msgspec
import psutil
import pytest

from testbed.fleet.links import Link, LinkPlan
from testbed.fleet.ports import HOST, reserve_port
from testbed.fleet.processes import Processes
from testbed.fleet.wire import WINDOW_BYTES
from tests.support.waiting import PATIENCE_S, wait_until

RTT_S = 0.06
ONE_WAY_S = RTT_S / 2 - 0.001


class Network:
    """Links from cell `a` to a listener and a dead port in `b`, and to a listener in `c`."""

    def __init__(self, stack, folder):
        self.listeners = {cell: stack.enter_context(socket.create_server((HOST, 0))) for cell in "bc"}
        self.ports = {name: reserve_port(stack) for name in ("b", "c", "dead", "control")}
        far = {self.ports[cell]: listener.getsockname()[1] for cell, listener in self.listeners.items()}
        to_b = {self.ports["b"]: far[self.ports["b"]], self.ports["dead"]: reserve_port(stack)}
        to_c = {self.ports["c"]: far[self.ports["c"]]}
        plan = LinkPlan(self.ports["control"], [Link(("a", "b"), RTT_S, to_b), Link(("a", "c"), RTT_S, to_c)])
        (folder / "links.json").write_bytes(msgspec.json.encode(plan))
        self.processes = stack.enter_context(Processes(folder))
        self.processes.start("links", [sys.executable, "-m", "testbed.fleet.links", folder / "links.json"])
        self.control = httpx.Client(base_url=f"http://{HOST}:{plan.control_port}", trust_env=False)
        stack.enter_context(self.control)
        wait_until(self._is_up)

    def _is_up(self):
        with suppress(httpx.TransportError):
            return self.control.get("/health").is_success

    def dial(self, name):
        return socket.create_connection((HOST, self.ports[name]), timeout=PATIENCE_S)

    def accept(self, cell):
        self.listeners[cell].settimeout(PATIENCE_S)
        far, _ = self.listeners[cell].accept()
        far.settimeout(PATIENCE_S)
        return far

    def outlast_the_delay(self):
        """Takes two round trips through the other link, so whatever was to arrive on this one has."""
        with self.dial("c") as near, self.accept("c") as far:
            for sender, receiver in [(near, far), (far, near)] * 2:
                sender.sendall(b"x")
                assert receiver.recv(1) == b"x"


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with ExitStack() as stack:
        network = Network(stack, tmp_path_factory.mktemp("links"))
        yield network
        assert "Traceback" not in network.processes.log("links").read_text()


@pytest.fixture(params=["outward", "homeward"])
def ends(network, request):
    with network.dial("b") as near, network.accept("b") as far:
        yield (near, far) if request.param == "outward" else (far, near)


def read_all(end):
    return b"".join(iter(lambda: end.recv(1 << 20), b""))


def is_silent(end):
    end.setblocking(False)
    try:
        end.recv(1, socket.MSG_PEEK)
    except BlockingIOError:
        return True
    finally:
        end.settimeout(PATIENCE_S)
    return False


def test_bytes_take_half_the_round_trip(ends):
    sender, receiver = ends
    sent = time.monotonic()
    sender.sendall(b"hello")
    assert receiver.recv(5) == b"hello"
    assert time.monotonic() - sent >= ONE_WAY_S


def test_more_than_a_window_arrives_whole_and_in_order(ends):
    sender, receiver = ends
    rng = random.Random(0)
    pieces = [rng.randbytes(rng.choice([1, 100, 200_000])) for _ in range(200)]
    assert sum(map(len, pieces)) > 2 * WINDOW_BYTES
    with ThreadPoolExecutor() as pool:
        received = pool.submit(read_all, receiver)
        for piece in pieces:
            sender.sendall(piece)
        sender.close()
        assert received.result() == b"".join(pieces)


def test_a_half_closed_connection_still_carries_the_answer(ends):
    asker, answerer = ends
    asker.sendall(b"question")
    asker.shutdown(socket.SHUT_WR)
    assert read_all(answerer) == b"question"
    answerer.sendall(b"answer")
    answerer.close()
    assert read_all(asker) == b"answer"


def test_a_reset_arrives_as_a_reset(ends):
    sender, receiver = ends
    sender.sendall(b"x")
    assert receiver.recv(1) == b"x"
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sender.close()
    with pytest.raises(ConnectionResetError):
        receiver.recv(1)


def test_a_refusal_at_the_far_end_resets_the_caller(network):
    with pytest.raises(ConnectionResetError), network.dial("dead") as near:
        near.recv(1)


def test_a_reader_that_stops_holds_the_writer_back(ends):
    sender, receiver = ends
    sender.settimeout(0.3)
    sent = 0
    with suppress(TimeoutError):
        while sent < 64 * WINDOW_BYTES:
            sent += sender.send(bytes(1 << 20))
    assert sent < 64 * WINDOW_BYTES
    sender.close()
    assert len(read_all(receiver)) == sent


def test_a_cut_link_is_silent_and_delivers_once_restored(network, ends):
    sender, receiver = ends
    network.control.put("/cuts/b/a").raise_for_status()
    sender.sendall(b"held")
    sender.shutdown(socket.SHUT_WR)
    network.outlast_the_delay()
    silent = is_silent(receiver) and is_silent(sender)
    network.control.delete("/cuts/a/b").raise_for_status()
    assert silent
    assert read_all(receiver) == b"held"


def test_only_callers_that_outlast_a_cut_reach_the_far_end(network):
    network.control.put("/cuts/a/b").raise_for_status()
    with network.dial("b") as impatient:
        impatient.sendall(b"impatient")
    with network.dial("b") as patient:
        patient.sendall(b"patient")
        network.outlast_the_delay()
        network.control.delete("/cuts/a/b").raise_for_status()
        with network.accept("b") as far:
            assert far.recv(100) == b"patient"
    network.outlast_the_delay()
    network.listeners["b"].setblocking(False)
    with pytest.raises(BlockingIOError):
        network.listeners["b"].accept()


def test_cells_with_no_link_cannot_be_cut(network):
    assert network.control.put("/cuts/b/c").status_code == 404


def test_finished_connections_leave_no_socket_behind(network):
    with network.dial("b") as near, network.accept("b") as far:
        near.sendall(b"x")
        assert far.recv(1) == b"x"
    links = psutil.Process(network.processes.pid("links"))

    def relayed():
        return [c for c in links.net_connections() if c.raddr and c.laddr.port != network.ports["control"]]

    wait_until(lambda: not relayed(), "the relay to close its sockets")
