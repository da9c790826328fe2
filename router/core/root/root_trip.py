"""One request at a root: a cell and a leaf for each attempt, and what the attempts teach."""

from collections.abc import Sequence

from router.core.affinity import Pin
from router.core.liveness import Health
from router.core.messages import Handoff
from router.core.root.cell import LeafAddress, RemotePool
from router.core.root.router import Root
from router.core.trip import MAX_ATTEMPTS, MAX_HOPS, Ending, Outcome, Request, Stickiness


class RootTrip:
    """See `trip.Trip`."""

    def __init__(self, now: float, root: Root, request: Request) -> None:
        self.attempts = 0
        self.stickiness: Stickiness | None = None
        self.cell = ""  # That of the last attempt.
        self._root = root
        self._request = request
        self._endpoint = root.use(now, request.model)
        self._size = self._endpoint.size_of(request)
        self._sent_at = self._load = 0.0
        self._home = root.affinity.find(now, request.keys, request.tokens)[0] if request.keys else None
        self._pin = root.affinity.pinned(request.follows)
        self._held: tuple[RemotePool, LeafAddress] | None = None
        self._tried_leaves: dict[str, int] = {}
        self._hops = 0
        self._failed_cells: set[str] = set()
        self._fallback = False
        self._owes_budget = False
        root.in_flight += 1
        root.budget.deposit()

    def next(self, now: float) -> str | None:
        self._release()
        candidates = self._candidates()
        spent = self.attempts >= MAX_ATTEMPTS or self._hops >= MAX_HOPS
        if spent or not candidates or (self._owes_budget and not self._root.budget.withdraw(now)):
            return None
        pool = self._endpoint.choose(candidates, self._home, self._size)
        leaf = pool.cell.next_leaf(self._tried_leaves)
        self._held, self.cell, self._owes_budget = (pool, leaf), pool.name, False
        self._fallback = len(candidates) > 1
        self._sent_at, self._load = now, pool.load
        pool.hold(now, self)
        leaf.in_flight += 1
        if self._request.keys:
            self._root.note_sent(now, self._request.keys, pool.name)
            self.stickiness = Stickiness.between(self._home.place if self._home else None, pool.name)
        return leaf.url

    def handoff(self) -> Handoff:
        """For the leaf of this attempt. While another cell is untried, some attempts are kept for it."""
        request, left = self._request, MAX_ATTEMPTS - self.attempts
        allowed = max(left // 2, 1) if self._fallback else left
        return Handoff(
            model=request.model,
            origin=self._root.cell,
            cell=self.cell,
            tokens=request.tokens,
            keys=request.keys,
            follows=request.follows,
            attempts=allowed,
            fallback=self._fallback,
            size=self._size,
        )

    def refused(self, now: float) -> None:
        assert self._held
        pool, leaf = self._held
        self._root.on_unreachable(now, pool.cell, leaf)
        self.failed(now, 0)

    def failed(self, now: float, attempts: int | None) -> None:
        """With no count the leaf itself broke, and with 0 it declined. Either way another leaf may do."""
        assert self._held
        pool, leaf = self._held
        self._tried_leaves[leaf.url] = self._tried_leaves.get(leaf.url, 0) + 1
        self._hops += 1
        if attempts:
            self._failed_cells.add(pool.name)
        if attempts != 0:
            self.attempts += attempts or 1
            self._owes_budget = True
            pool.errors.record(now, failed=True)
        self._release()

    def answered(self, now: float, attempts: int | None) -> None:
        self.attempts += attempts or 1

    def heard(self) -> None:
        """Probes alone judge a leaf. Bytes from one leaf behind a balancer say nothing of the leaf."""

    def stored(self, now: float, response: int) -> None:
        self._root.note_stored(now, response, Pin(self._request.model, self.cell))

    def stalled(self, now: float) -> bool:
        if not self._held or self.attempts + 1 >= MAX_ATTEMPTS:
            return False
        if self._held[1].liveness.silent_s(now) <= self._root.settings.tuning.give_up_s:
            return False
        return any(pool.health(self._tried_leaves) <= Health.DRAINING for pool in self._candidates())

    def end(self, now: float, ending: Ending) -> None:
        if self._held and ending.outcome is Outcome.OK:
            pool = self._held[0]
            pool.errors.record(now, failed=False)
            if self._request.timed and not ending.paced:
                self._endpoint.learn(self._request, pool, self._load, now - self._sent_at)
        elif self._held and ending.outcome is Outcome.FAILED:
            self._held[0].errors.record(now, failed=True)
        self._release()
        self._root.in_flight -= 1

    def _candidates(self) -> Sequence[RemotePool]:
        """The healthiest of the pools that are left."""
        if self._endpoint.ready and not self._tried_leaves and not self._pin:
            return self._endpoint.ready
        pools = self._endpoint.pools
        if self._pin:
            pools = [pool for pool in pools if pool.name == self._pin.place]
        healths = [
            Health.BARRED if pool.name in self._failed_cells else pool.health(self._tried_leaves)
            for pool in pools
        ]
        best = min(healths, default=Health.BARRED)
        # An error now is better than a hang, so a silent cell is not for a request that failed elsewhere.
        if best is Health.BARRED or (best is Health.SILENT and self._failed_cells):
            return []
        return [pool for pool, health in zip(pools, healths, strict=True) if health is best]

    def _release(self) -> None:
        if self._held:
            pool, leaf = self._held
            self._held = None
            pool.release(self)
            leaf.in_flight -= 1
