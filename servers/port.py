"""Takes a server's port, so that a bad address shows before minutes go into loading a model."""

import socket

from servers.settings import Settings, StartError


def bind(settings: Settings) -> socket.socket:
    listener = socket.socket(socket.AF_INET6 if ":" in settings.host else socket.AF_INET)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((settings.host, settings.port))
    except OSError as error:
        listener.close()
        raise cannot_listen(settings, error) from None
    return listener


def cannot_listen(settings: Settings, error: OSError) -> StartError:
    return StartError(f"cannot listen on {settings.authority}: {error.strerror}")
