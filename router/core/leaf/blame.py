"""Which servers to blame for a request's failures.

A bad request fails everywhere, and must not count against any server. So one is blamed only once another has
shown that the request was sound.
"""

from router.core.leaf.server import Server

# Blame cannot wait for a long reply. A request counts as sound once another server has kept it this long,
# plus twice what its failure took.
_PATIENCE_S = 0.25


class Suspicion:
    """Of the servers that failed one request."""

    def __init__(self) -> None:
        self.unblamed: list[Server] = []
        self._failed: list[Server] = []
        self._failure_s = self._patience_s = 0.0

    def add(self, server: Server, failure_s: float) -> None:
        self.unblamed.append(server)
        self._failed.append(server)
        self._failure_s = failure_s
        server.bounced += 1

    def on_retried(self) -> None:
        self._patience_s = _PATIENCE_S + 2 * self._failure_s

    def on_kept(self, now: float, for_s: float) -> None:
        """Another server has had the request for that much longer."""
        self._patience_s -= for_s
        if self._patience_s < 0:
            self._confirm(now)

    def close(self, now: float, *, confirmed: bool) -> None:
        if confirmed:
            self._confirm(now)
        for server in self._failed:
            server.bounced -= 1

    def _confirm(self, now: float) -> None:
        while self.unblamed:
            self.unblamed.pop().errors.record(now, failed=True)
