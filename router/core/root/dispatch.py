"""A root's part in one request: a cell and a leaf for each attempt, and what the attempts teach."""

from collections.abc import Callable, Sequence
from functools import partial

from msgspec.structs import replace

from router.core.cache.claim import Claim
from router.core.context import ContextNeed
from router.core.dispatch import Dispatch
from router.core.lease import Lease
from router.core.liveness import Health
from router.core.load import Load
from router.core.messages import Sent
from router.core.record import Ending, Outcome
from router.core.request import Request
from router.core.root.cell import LeafAddress, RemotePool
from router.core.root.router import Root
from router.protocol.unfit import Unfit

_LONG_QUEUE = 4  # For each server.


class CellLease(Lease):
    """Bytes count for nothing here. Those from one leaf behind a balancer say nothing of its address."""

    claim: Claim | None = None

    def __init__(
        self,
        now: float,
        pool: RemotePool,
        leaf: LeafAddress,
        request: Request,
        share: Load,
        make_claim: Callable[[float], Claim] | None,
    ) -> None:
        self.pool, self.leaf, self._make_claim = pool, leaf, make_claim
        self.url, self.request, self.cell = leaf.url, request, pool.name
        self.sent_at, self.rtt_s = now, pool.cell.rtt.seconds
        # A prompt that waits is in no cache yet, and a long queue of them would flush the index.
        if not pool.report.queued or pool.queued(request.priority) < _LONG_QUEUE:
            self.on_prefill(now)
        pool.hold(now, self, share, request.priority)
        leaf.in_flight += 1

    def on_prefill(self, now: float) -> None:
        if self._make_claim and not self.claim:
            self.claim = self._make_claim(now)

    def on_first_token(self, now: float) -> None:
        self.first_token_s = now - self.sent_at
        self.on_prefill(now)

    def _give_back(self, now: float) -> None:
        self.pool.release(self, self.request.priority)
        self.leaf.in_flight -= 1
        if self.claim:
            self.claim.release(now)


class CellDispatch(Dispatch[RemotePool, CellLease]):
    router: Root
    to_leaves = True
    _failed_cells: frozenset[str] = frozenset()

    def __init__(self, now: float, root: Root, request: Request) -> None:
        self.router, self.request = root, request
        self._endpoint = root.use(now, request.model)
        self.job = self._endpoint.forecast.job(request)
        self._context = ContextNeed(request, self.job)
        self._lookup = self._endpoint.look_up(request.keys) if request.keys else None
        self._pin = root.pins.get(request.follows)
        self._tried: dict[str, int] = {}  # How often each leaf's address was.

    def candidates(self) -> Sequence[RemotePool]:
        ready = self._endpoint.ready
        if ready and not self._tried and not self._pin:
            return ready if len(ready) == 1 else self._context.sift(ready, RemotePool.context_tokens)
        pools = [pool for pool in self._endpoint.pools if not self._pin or pool.name == self._pin.place]
        healths = [Health.BARRED if p.name in self._failed_cells else p.health(self._tried) for p in pools]
        best = min(healths, default=Health.BARRED)
        # An error now is better than a hang, so a silent cell is not for a request that failed elsewhere.
        if best is Health.BARRED or (best is Health.SILENT and self._failed_cells):
            return []
        healthiest = [pool for pool, health in zip(pools, healths, strict=True) if health is best]
        return self._context.sift(healthiest, RemotePool.context_tokens)

    def acquire(self, now: float, candidates: Sequence[RemotePool], attempts_left: int) -> CellLease | None:
        """While another cell is untried, some attempts are kept for it."""
        endpoint, job, lookup = self._endpoint, self.job, self._lookup
        pool, choice = endpoint.choose(candidates, job, lookup, self.request.priority)
        fallback = len(candidates) > 1
        allowed = max(attempts_left // 2, 1) if fallback else attempts_left
        handoff = replace(
            self.request,
            priced=endpoint.is_auto,
            hold=self.router.hold_override,
            origin=self.router.cell,
            cell=pool.name,
            attempts=allowed,
            fallback=fallback or self.request.fallback,
            serial=next(self.router.serials),
        )
        make_claim, cache, hit = None, endpoint.caches[pool.name], 0.0
        if lookup:
            self.stickiness = lookup.stickiness(cache)
            sent, hit = Sent(lookup.keys, *cache.place), cache.predict(lookup.keys, job.prompt)
            make_claim = partial(Claim, router=self.router, mirror=cache, sent=sent, prompt=job.prompt)
        share = endpoint.step_costs[pool.name].load_of(job, hit)
        lease = CellLease(now, pool, pool.cell.next_leaf(self._tried), handoff, share, make_claim)
        lease.choice = choice
        return lease

    def on_unreachable(self, now: float, lease: CellLease, cause: str) -> None:
        self.router.on_unreachable(now, lease.pool.cell, lease.leaf)
        self.on_declined(now, lease)

    def on_failed(self, now: float, lease: CellLease, *, replied: bool) -> None:
        self.on_declined(now, lease)
        lease.pool.errors.record(now, failed=True)
        if replied:  # Its servers failed, so its other leaves would do no better.
            self._failed_cells |= {lease.cell}

    def on_unfit(self, now: float, lease: CellLease, why: Unfit) -> None:
        self.on_declined(now, lease)
        self._failed_cells |= {lease.cell}
        if why is Unfit.CONTEXT:
            self._context.on_refused(lease.pool.context_tokens())
        elif why is not Unfit.RESPONSE:  # It is not avoided, but operators should see that it serves nothing.
            lease.pool.errors.tally.add(now, failed=True)

    def on_declined(self, now: float, lease: CellLease) -> None:
        self._tried[lease.url] = self._tried.get(lease.url, 0) + 1

    def has_stalled(self, now: float, lease: CellLease, request_id: str, *, may_retry: bool) -> bool:
        give_up_s = self.router.settings.tuning.give_up_s
        if may_retry and lease.pool.cell.has_stranded(request_id, lease.sent_at + give_up_s / 2):
            return True
        if not may_retry or lease.leaf.liveness.silent_s(now) <= give_up_s:
            return False
        return self.request.fallback or any(
            pool.health(self._tried) <= Health.DRAINING for pool in self.candidates()
        )

    def on_ended(self, now: float, lease: CellLease | None, ending: Ending, attempts: int) -> None:
        if ending.outcome in (Outcome.OK, Outcome.FAILED):
            self._endpoint.endings.add(now, failed=ending.outcome is Outcome.FAILED)
        if not lease:
            return
        if succeeded := ending.outcome is Outcome.OK:
            lease.on_prefill(now)
        claim = lease.claim
        if succeeded or ending.outcome is Outcome.FAILED:
            lease.pool.errors.record(now, failed=not succeeded)
        if succeeded and self.request.timed:
            self._endpoint.forecast.learn(self.request, ending)
        if claim and (succeeded or lease.first_token_s is not None):
            claim.on_served(ending.steps())
        if claim and ending.prompt_tokens and ending.cached_tokens is not None:
            claim.on_reported(ending.cached_tokens, ending.prompt_tokens)
