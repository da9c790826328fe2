"""One request at a leaf: a server for each attempt, and what the attempts teach."""

import math
from collections.abc import Sequence

from router.core.affinity import Pin
from router.core.leaf.pool import Attempt
from router.core.leaf.router import Leaf, Suspicion
from router.core.leaf.server import Server
from router.core.liveness import Health
from router.core.trip import MAX_ATTEMPTS, MAX_HOPS, Ending, Outcome, Request, Stickiness

_MIN_PACED_TOKENS = 4
_MIN_TIMED_TOKENS = 32  # With fewer, the time to a first token is mostly overhead.
# A failing server's blame cannot wait for a long reply. A request counts as sound once another server has
# kept it this long, plus twice what its failure took.
_PATIENCE_S = 0.25


class LeafTrip:
    """See `trip.Trip`."""

    _attempt: Attempt  # The latest.

    def __init__(
        self, now: float, leaf: Leaf, request: Request, allowed: int = MAX_ATTEMPTS, fallback: bool = False
    ) -> None:
        self.attempts = 0
        self.stickiness: Stickiness | None = None
        self.request = request
        self.waiting = 0  # The tokens that this attempt adds to its server's queue.
        self._leaf = leaf
        self._pool = leaf.members.use(request.model)
        self._allowed, self._fallback = allowed, fallback
        found = leaf.affinity.find(now, request.keys, request.tokens) if request.keys else (None, 0)
        self._home, self._common_tokens = found
        self._pin = leaf.affinity.pinned(request.follows)
        self._server: Server | None = None
        self._tried: list[Server] = []
        self._failed: list[Server] = []
        self._unblamed: list[Server] = []
        self._owes_budget = False
        self._stats = self._pool.stats
        self._first_chunk_s = self._failure_s = 0.0
        self._unqueued = False
        leaf.in_flight += 1
        leaf.budget.deposit()

    def next(self, now: float) -> str | None:
        self._release(now)
        leaf, pool, request = self._leaf, self._pool, self.request
        candidates = self._candidates()
        spent = self.attempts >= self._allowed or len(self._tried) >= MAX_HOPS
        if spent or not candidates or (self._owes_budget and not leaf.budget.withdraw(now)):
            return None
        prefill = self._stats.prefill
        home, saved = self._warm_server(candidates) if self._home else (None, 0)
        saving_s = math.inf if leaf.settings.tuning.always_sticky else saved * prefill.scale * prefill.token_s
        # A retry goes anywhere. By load it could go to the next server that fails at once, and so looks idle.
        choices = 1 if self._unblamed else leaf.settings.tuning.choices
        server = pool.choose(candidates, choices, home, saving_s, leaf.rng)

        if self._unblamed:
            leaf.suspicions[self] = Suspicion(self._unblamed, _PATIENCE_S + 2 * self._failure_s)
        cached = self._common_tokens + (saved if server is home else 0)
        self.waiting = int(max(request.tokens - cached, 0) * prefill.scale)
        self._server, self._owes_budget = server, False
        self._attempt = Attempt(server, now, pool.group.load, request.size)
        if request.timed:
            self._stats.running[self] = self._attempt
        self._unqueued = not server.waiting and server.rif + 1 <= max(self._stats.estimator.model.knee, 1)
        self._tried.append(server)
        leaf.count(now, server, 1, self.waiting)
        if request.keys:
            leaf.note_sent(now, request.keys, server.name)
            self.stickiness = Stickiness.between(self._home.place if self._home else None, server.name)
        return server.name

    def refused(self, now: float) -> None:
        assert self._server
        self._leaf.members.on_down(now, self._server)
        self._release(now)

    def failed(self, now: float, attempts: int | None) -> None:
        assert self._server
        self.attempts += 1
        self._owes_budget = True
        self._failed.append(self._server)
        self._unblamed.append(self._server)
        self._server.bounced += 1
        self._failure_s = now - self._attempt.sent_at
        self._release(now)

    def answered(self, now: float, attempts: int | None) -> None:
        assert self._server
        self.attempts += 1
        self._first_chunk_s = now - self._attempt.sent_at
        self._leaf.count(now, self._server, 0, -self.waiting)
        self.waiting = 0
        self.heard()

    def heard(self) -> None:
        if self._server:
            self._server.liveness.heard()

    def stored(self, now: float, response: int) -> None:
        self._leaf.note_stored(now, response, Pin(self.request.model, self._tried[-1].name))

    def stalled(self, now: float) -> bool:
        if not self._server or self._server.liveness.silent_s(now) <= self._leaf.settings.tuning.give_up_s:
            return False
        here = self.attempts + 1 < self._allowed
        return self._fallback or (here and any(s.health <= Health.DRAINING for s in self._candidates()))

    def end(self, now: float, ending: Ending) -> None:
        """A server is blamed for a failure only once another has shown that the request was sound."""
        server, outcome = self._server, ending.outcome
        if server and outcome is Outcome.OK:
            for culprit in self._unblamed:
                culprit.errors.record(now, failed=True)
            self._pool.errors.record(now, failed=False)
            server.errors.record(now, failed=False)
            self._learn(now, ending)
        elif outcome is Outcome.FAILED and self.attempts:
            self._pool.errors.record(now, failed=True)
            if server:  # A failure with a server still held came after the reply had begun.
                server.errors.record(now, failed=True)
        elif server and outcome is Outcome.ABANDONED and not ending.paced:
            self._learn_bound(now)
        self._release(now)
        for culprit in self._failed:
            culprit.bounced -= 1
        self._leaf.in_flight -= 1

    def _learn(self, now: float, ending: Ending) -> None:
        stats, request = self._stats, self.request
        if not request.timed or self._attempt.stalled:
            return
        if not ending.paced:
            self._leaf.sample(now, stats, self._attempt.load, self._attempt.elapsed_s(now))
            self._learn_pace(now, ending)
        if ending.prompt_tokens and request.tokens:
            stats.prefill.counted(request.tokens, ending.prompt_tokens)
        if ending.streamed and self._unqueued:
            tokens = ending.prompt_tokens or request.tokens * stats.prefill.scale
            cached = ending.cached_tokens
            if cached is None:
                cached = self._common_tokens + (self._home.tokens if self._home else 0)
            if tokens - cached >= _MIN_TIMED_TOKENS:
                stats.prefill.timed(tokens - cached, self._first_chunk_s)

    def _learn_pace(self, now: float, ending: Ending) -> None:
        """A reply that comes whole hides how long it queued, so it counts only if its server had room."""
        tokens, attempt = ending.output_tokens or 0, self._attempt
        decode_s = now - attempt.sent_at - (self._first_chunk_s if ending.streamed else 0)
        if tokens >= _MIN_PACED_TOKENS and decode_s > 0 and (ending.streamed or self._unqueued):
            self._pool.paces.record(attempt.server, decode_s / (tokens - ending.streamed))

    def _learn_bound(self, now: float) -> None:
        """Where clients time out, only the quickest requests of a slow cell would otherwise count."""
        attempt = self._attempt
        bound_s = self._stats.estimator.bound_s(attempt.load, attempt.elapsed_s(now))
        if bound_s and self.request.timed and not attempt.stalled:
            self._leaf.sample(now, self._stats, attempt.load, bound_s)

    def _candidates(self) -> Sequence[Server]:
        """The healthiest of the servers that are left. One that is down is never tried."""
        group = self._pool.group
        if group.ready and not self._tried and not self._pin:
            return group.ready
        servers = [s for s in group.servers if not self._pin or s.name == self._pin.place]
        # An error now is better than a hang, so a silent server is only for when all are silent.
        hopeless = not self._fallback and all(server.health > Health.DRAINING for server in servers)
        for health in (Health.READY, Health.DRAINING, *([Health.SILENT] if hopeless else [])):
            if found := [
                server for server in servers if server.health is health and server not in self._tried
            ]:
                return found
        return []

    def _warm_server(self, candidates: Sequence[Server]) -> tuple[Server | None, int]:
        """The request's home and the tokens saved there, if it may go there and the cache has survived."""
        home = self._home
        server = self._leaf.members.servers.get(home.place) if home else None
        if home is None or server is None or home.since < server.cold_at:
            return None, 0
        if candidates is self._pool.group.ready:  # Spares a search through a large cell.
            usable = server.health is Health.READY and self._pool.group in server.groups
        else:
            usable = server in candidates
        return (server, home.tokens) if usable else (None, 0)

    def _release(self, now: float) -> None:
        if self._server:
            self._leaf.count(now, self._server, -1, -self.waiting)
            self._stats.running.pop(self, None)
            self._leaf.suspicions.pop(self, None)
            self._server, self.waiting = None, 0
