"""A root's part in one request: a cell and a leaf for each attempt, and what the attempts teach."""

from collections.abc import Sequence

from msgspec.structs import replace

from router.core.dispatch import Dispatch
from router.core.lease import Lease
from router.core.liveness import Health
from router.core.record import Ending, Outcome, Stickiness
from router.core.request import Request
from router.core.root.cell import LeafAddress, RemotePool
from router.core.root.router import Root


class CellLease(Lease):
    """Bytes count for nothing here. Those from one leaf behind a balancer say nothing of its address."""

    def __init__(self, now: float, pool: RemotePool, leaf: LeafAddress, request: Request) -> None:
        self.pool, self.leaf = pool, leaf
        self.url, self.request, self.cell = leaf.url, request, pool.name
        self.sent_at, self.load = now, pool.load
        pool.hold(now, self)
        leaf.in_flight += 1

    def _give_back(self, now: float) -> None:
        self.pool.release(self)
        self.leaf.in_flight -= 1


class CellDispatch(Dispatch[RemotePool, CellLease]):
    router: Root
    to_leaves = True
    _failed_cells: frozenset[str] = frozenset()

    def __init__(self, now: float, root: Root, request: Request) -> None:
        self.router, self.request = root, request
        self._endpoint = root.use(now, request.model)
        self._size = self._endpoint.size_of(request)
        self._home = root.affinity.find(now, request.keys, request.tokens)[0] if request.keys else None
        self._pin = root.affinity.pinned(request.follows)
        self._tried: dict[str, int] = {}  # How often each leaf's address was.

    def candidates(self) -> Sequence[RemotePool]:
        if self._endpoint.ready and not self._tried and not self._pin:
            return self._endpoint.ready
        pools = [pool for pool in self._endpoint.pools if not self._pin or pool.name == self._pin.place]
        healths = [Health.BARRED if p.name in self._failed_cells else p.health(self._tried) for p in pools]
        best = min(healths, default=Health.BARRED)
        # An error now is better than a hang, so a silent cell is not for a request that failed elsewhere.
        if best is Health.BARRED or (best is Health.SILENT and self._failed_cells):
            return []
        return [pool for pool, health in zip(pools, healths, strict=True) if health is best]

    def acquire(self, now: float, candidates: Sequence[RemotePool], attempts_left: int) -> CellLease | None:
        """While another cell is untried, some attempts are kept for it."""
        pool, fallback = self._endpoint.choose(candidates, self._home, self._size), len(candidates) > 1
        allowed = max(attempts_left // 2, 1) if fallback else attempts_left
        handoff = replace(
            self.request,
            size=self._size,
            origin=self.router.cell,
            cell=pool.name,
            attempts=allowed,
            fallback=fallback,
        )
        if keys := self.request.keys:
            self.router.note_sent(now, keys, pool.name)
            self.stickiness = Stickiness.between(self._home.place if self._home else None, pool.name)
        return CellLease(now, pool, pool.cell.next_leaf(self._tried), handoff)

    def on_unreachable(self, now: float, lease: CellLease) -> None:
        self.router.on_unreachable(now, lease.pool.cell, lease.leaf)
        self.on_declined(now, lease)

    def on_failed(self, now: float, lease: CellLease, *, replied: bool) -> None:
        self.on_declined(now, lease)
        lease.pool.errors.record(now, failed=True)
        if replied:  # Its servers failed, so its other leaves would do no better.
            self._failed_cells |= {lease.cell}

    def on_declined(self, now: float, lease: CellLease) -> None:
        self._tried[lease.url] = self._tried.get(lease.url, 0) + 1

    def has_stalled(self, now: float, lease: CellLease, *, may_retry: bool) -> bool:
        if not may_retry or lease.leaf.liveness.silent_s(now) <= self.router.settings.tuning.give_up_s:
            return False
        return any(pool.health(self._tried) <= Health.DRAINING for pool in self.candidates())

    def on_ended(self, now: float, lease: CellLease | None, ending: Ending, attempts: int) -> None:
        if lease and ending.outcome is Outcome.OK:
            lease.pool.errors.record(now, failed=False)
            if self.request.timed and not ending.paced:
                self._endpoint.learn(self.request, lease.pool, lease.load, now - lease.sent_at)
        elif lease and ending.outcome is Outcome.FAILED:
            lease.pool.errors.record(now, failed=True)
