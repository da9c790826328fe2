"""Tells systemd that a router listens. `systemctl start` waits for that, and fails if it never does."""

import os
import socket
from contextlib import suppress


def notify_ready() -> None:
    """As sd_notify(3). The variable may have been meant for a parent, so a failure is no reason to stop."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(b"READY=1", socket.MSG_DONTWAIT, "\0" + path[1:] if path[0] == "@" else path)
