import socket
import sys
from contextlib import ExitStack

import pytest

from testbed.errors import UserError
from testbed.fleet.ports import HOST, reserve_port


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can hold a port for another process")
def test_a_port_is_held_before_between_and_after_its_listeners():
    with ExitStack() as stack:
        port = reserve_port(stack)
        for _ in range(2):
            with socket.socket() as stranger, pytest.raises(OSError, match="in use"):
                stranger.bind((HOST, port))
            with pytest.raises(ConnectionRefusedError):
                socket.create_connection((HOST, port))
            with socket.create_server((HOST, port)):
                socket.create_connection((HOST, port)).close()


def test_a_chosen_port_that_is_taken_is_the_users_mistake():
    with ExitStack() as stack, socket.create_server((HOST, 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(UserError, match=f"cannot listen on 127.0.0.1:{port}: Address already in use"):
            reserve_port(stack, port)
