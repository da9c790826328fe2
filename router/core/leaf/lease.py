"""An attempt's share of a server's load."""

from router.core.leaf.pool import Pool
from router.core.leaf.router import Leaf
from router.core.leaf.server import Server
from router.core.lease import Lease
from router.core.request import Request

_MIN_LATENCY_S = 1e-6


class ServerLease(Lease):
    def __init__(
        self, now: float, leaf: Leaf, pool: Pool, server: Server, request: Request, waiting: int
    ) -> None:
        self.url, self.request, self.cell, self.sent_at = server.name, request, leaf.cell, now
        self.server, self.stats, self.load = server, pool.stats, pool.group.load
        self.waiting = waiting  # The tokens that it adds to the server's queue, until its first token.
        self.unqueued = not server.waiting and server.rif + 1 <= max(pool.stats.estimator.model.knee, 1)
        self._leaf = leaf
        leaf.count(now, server, 1, waiting)
        if request.timed:
            self.stats.running[self] = None

    def sample_s(self, now: float) -> float | None:
        """Its latency so far, as if it were of average size. None if that says nothing about load."""
        if self.server.stalled_at > self.sent_at or not self.request.timed:
            return None
        return max((now - self.sent_at) / self.request.size, _MIN_LATENCY_S)

    def on_bytes(self) -> None:
        self.server.liveness.heard()

    def on_first_token(self, now: float) -> None:
        self.first_token_s = now - self.sent_at
        self._leaf.count(now, self.server, 0, -self.waiting)
        self.waiting = 0
        self.server.liveness.heard()

    def _give_back(self, now: float) -> None:
        self._leaf.count(now, self.server, -1, -self.waiting)
        self.stats.running.pop(self, None)
