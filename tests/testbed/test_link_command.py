import socket
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from testbed.commands.link import command
from testbed.errors import UserError
from tests.support.waiting import PATIENCE_S, free_port, wait_until


def test_a_link_delays_both_ways_and_stops_cleanly():
    port = free_port()

    def dial():
        with suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", port), PATIENCE_S)

    with socket.create_server(("127.0.0.1", 0)) as far:
        far.settimeout(PATIENCE_S)
        link = f"{port},localhost:{far.getsockname()[1]},200"
        process = subprocess.Popen([sys.executable, "-m", "testbed", "link", link])
        try:
            with wait_until(dial, "the link") as near, far.accept()[0] as other:
                sent_at = time.monotonic()
                near.sendall(b"?")
                other.sendall(other.recv(1) + b"!")
                assert near.recv(2) == b"?!"
                assert time.monotonic() - sent_at > 0.19
        finally:
            process.terminate()
            assert process.wait(PATIENCE_S) == 0


@pytest.mark.parametrize("text", ["7001", "7001,leaf,85", "0,leaf:1,85", "7001,leaf:1,nan", "1,dns://a:1,5"])
def test_a_malformed_link_is_refused(text):
    with pytest.raises(UserError, match="expected PORT,HOST:PORT,RTT_MS"):
        command([text])
