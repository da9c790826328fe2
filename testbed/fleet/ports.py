"""Free loopback ports that stay free until a child listens on them, and between its restarts.

A port that is merely found free can be handed to any outgoing connection a moment later. So we keep a socket
bound to it that never listens. Linux then gives the port to nobody who asks for just any, refuses connections
while no child listens, and lets in a child that sets SO_REUSEADDR, as servers do. Other systems would keep
the child out too, so there the port is released at once.
"""

import socket
import sys
from contextlib import ExitStack

from testbed.errors import UserError

HOST = "127.0.0.1"


def reserve_port(until: ExitStack, port: int = 0) -> int:
    """Reserves `port`, or any free one, until the stack closes."""
    holder = until.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        holder.bind((HOST, port))
    except (OSError, OverflowError) as error:
        raise UserError(f"cannot listen on {HOST}:{port}: {getattr(error, 'strerror', error)}") from None
    reserved: int = holder.getsockname()[1]
    if sys.platform != "linux":
        holder.close()
    return reserved
