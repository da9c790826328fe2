"""An attempt's share of a server's load."""

from itertools import islice, takewhile

from router.core.cache.claim import Claim
from router.core.leaf.pool import Pool
from router.core.leaf.router import Leaf
from router.core.leaf.server import Reading, Server
from router.core.lease import Lease
from router.core.load import IDLE, Job, Load
from router.core.messages import Sent
from router.core.model.steps import StepCosts
from router.core.record import Outlook
from router.core.request import Request

_MIN_LATENCY_S = 1e-6
_MAX_PREFILL_S = 300.0
_LONG_REPLY = 4  # Times the expected length.
_MOST_LOOKED_AT = 16
_BRIEF_OUTPUT = 2  # Such a reply, as of an embedding, ends with its prefill.


class ServerLease(Lease):
    decoding_from: Reading | None = None

    def __init__(
        self,
        now: float,
        leaf: Leaf,
        pool: Pool,
        server: Server,
        request: Request,
        job: Job,
        load: float,
        queued_s: float,
    ) -> None:
        """For the latency model, `load` is the pool's when it came, and `queued_s` its wait since."""
        self.url, self.request, self.cell, self.sent_at = server.name, request, leaf.cell, now
        self.server, self.stats, self.job = server, pool.stats, job
        self.load, self.queued_s, self.found = load, queued_s, server.load
        sent = Sent(request.keys, server.name, request.model, request.origin) if request.keys else None
        self.claim = claim = Claim(now, leaf, server.cache, sent, job.prompt) if sent else None
        hit, shared = (claim.predicted, claim.shared) if claim else (0, 0)
        costs = pool.stats.steps.costs(server.name)
        self.share = costs.load_of(job, hit, shared)
        self.outlook = Outlook(job, hit, self.found, costs, pool.stats.steps.samples > 0)
        self._leaf = leaf
        leaf.count(now, server, self.share, 1)
        self._serial = server.sent = server.sent + 1
        server.progress.on_sent(self.found.backlog, self.share.backlog)
        server.progress.streams += not request.whole
        if request.timed:
            self.stats.running[self] = None
        self._is_unseen = request.whole and job.output > _BRIEF_OUTPUT  # Its first token will be.
        server.starting[self] = None
        if self._is_unseen:
            self._expect_prefill(now, self._prefill_s(now, costs))

    @property
    def overtaken(self) -> float:
        """At least so many that this leaf sent before it are still there."""
        return self.server.own.rif - 1 - (self.server.sent - self._serial)

    def sample_s(self, now: float) -> float | None:
        """Its latency so far, with its wait at the leaf. None if that says nothing about load."""
        if self.server.stalled_at > self.sent_at or not self.request.timed:
            return None
        return max(now - self.sent_at, _MIN_LATENCY_S) + self.queued_s

    def on_bytes(self) -> None:
        self.server.liveness.heard()

    def on_progress(self, now: float) -> None:
        if self.request.timed:  # To tokenize needs no engine.
            self._leaf.on_progress(now, self.server)

    def is_overdue(self, now: float) -> bool:
        """Whether a sound server would surely have given something by now, unless it was kept waiting."""
        if not self.request.whole:
            return True
        step_s = self.stats.steps.costs(self.url).step_s(self.found.rif + 1, self.found.held)
        return now - self.sent_at > step_s * (self.request.max_tokens or _LONG_REPLY * self.job.output)

    def on_first_token(self, now: float) -> None:
        self.first_token_s = now - self.sent_at
        server = self.server
        server.liveness.heard()
        server.slots.on_accepted(self.found.rif, self.sent_at)
        if self.request.timed and not self.request.whole and server.stalled_at <= self.sent_at:
            server.delay.add(self.found.backlog, self.share.backlog, self.first_token_s)
        if self in server.starting:  # Prompts are taken in order, so those before it are done too.
            for earlier in [*takewhile(lambda lease: lease is not self, server.starting)]:
                if earlier._is_unseen:
                    earlier._end_prefill(now)
        self._end_prefill(now)
        self.on_progress(now)
        server.slots.on_started(server.load.rif, server.load.rif - server.load.starting)
        self._leaf.grant(now, is_first_to_know=True)

    def _expect_prefill(self, now: float, in_s: float) -> None:
        self._due_at = now + min(in_s, _MAX_PREFILL_S)
        self._leaf.at(self._due_at, self._on_prefill_due)

    def _prefill_s(self, now: float, costs: StepCosts) -> float:
        """A backlog counts prompts that are nearly done in full, so it is better to follow the one before."""
        found, queued_s = self.found, costs.first_token_s(self.found, self.share)
        before = next(islice(reversed(self.server.starting), 1, None), None)
        if not (before and before._is_unseen):
            return queued_s
        others = Load(
            found.rif, backlog=found.backlog + self.share.backlog - self.server.own.backlog, held=found.held
        )
        return min(queued_s, max(before._due_at - now, 0) + costs.first_token_s(others, self.share))

    def _on_prefill_due(self, now: float) -> None:
        """It cannot have ended while an earlier stream is seen to have no first token."""
        if self not in self.server.starting:
            return
        earlier = takewhile(lambda lease: lease is not self, self.server.starting)
        if all(lease._is_unseen for lease in islice(earlier, _MOST_LOOKED_AT)):
            self._end_prefill(now)
        else:
            self._expect_prefill(now, self.stats.steps.costs(self.url).first_token_s(IDLE, self.share))

    def _end_prefill(self, now: float) -> None:
        if self in self.server.starting:
            del self.server.starting[self]
            prefill = Load(waiting=self.share.waiting, backlog=self.share.backlog, starting=1)
            self._leaf.count(now, self.server, prefill, -1)
            self.share, self.decoding_from = self.share.plus(prefill, -1), self.server.reading(now)

    def _give_back(self, now: float) -> None:
        self._leaf.count(now, self.server, self.share, -1)
        self.share = IDLE
        self.server.progress.streams -= not self.request.whole
        self.server.starting.pop(self, None)
        self.stats.running.pop(self, None)
        if self.claim:
            self.claim.release(now)
        self._leaf.grant(now, is_first_to_know=True)
