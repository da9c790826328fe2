"""A leaf's part in one request: a server for each attempt."""

import math
from collections.abc import Sequence

from router.core.dispatch import Dispatch
from router.core.leaf.blame import Suspicion
from router.core.leaf.learning import learn_from_departure, learn_from_success
from router.core.leaf.lease import ServerLease
from router.core.leaf.router import Leaf
from router.core.leaf.server import Server
from router.core.liveness import Health
from router.core.record import Ending, Outcome, Stickiness
from router.core.request import Request


class ServerDispatch(Dispatch[Server, ServerLease]):
    router: Leaf
    to_leaves = False
    _tried: tuple[Server, ...] = ()
    _suspicion: Suspicion | None = None

    def __init__(self, now: float, leaf: Leaf, request: Request) -> None:
        self.router, self.request = leaf, request
        self._pool = leaf.members.use(request.model)
        found = leaf.affinity.find(now, request.keys, request.tokens) if request.keys else (None, 0)
        self._home, self._common_tokens = found
        self._pin = leaf.affinity.pinned(request.follows)

    def candidates(self) -> Sequence[Server]:
        """One that is down is never tried."""
        group = self._pool.group
        if group.ready and not self._tried and not self._pin:
            return group.ready
        servers = [s for s in group.servers if not self._pin or s.name == self._pin.place]
        # An error now is better than a hang, so a silent server is only for when all are silent.
        hopeless = not self.request.fallback and all(server.health > Health.DRAINING for server in servers)
        for health in (Health.READY, Health.DRAINING, *([Health.SILENT] if hopeless else [])):
            if found := [s for s in servers if s.health is health and s not in self._tried]:
                return found
        return []

    def acquire(self, now: float, candidates: Sequence[Server], attempts_left: int) -> ServerLease | None:
        leaf, request, prefill = self.router, self.request, self._pool.stats.prefill
        home, saved = self._warm_server(candidates) if self._home else (None, 0)
        saving_s = math.inf if leaf.settings.tuning.always_sticky else saved * prefill.scale * prefill.token_s
        choices = leaf.settings.tuning.choices
        if (suspicion := self._suspicion) and suspicion.unblamed:
            # A retry goes anywhere. By load it could go to the next server that fails at once, so is idle.
            choices, leaf.suspicions[suspicion] = 1, None
            suspicion.on_retried()
        server = self._pool.choose(candidates, choices, home, saving_s, leaf.rng)
        if request.keys:
            leaf.note_sent(now, request.keys, server.name)
            self.stickiness = Stickiness.between(self._home.place if self._home else None, server.name)
        self._tried += (server,)
        cached = self._common_tokens + (saved if server is home else 0)
        return ServerLease(
            now, leaf, self._pool, server, request, int(max(request.tokens - cached, 0) * prefill.scale)
        )

    def on_unreachable(self, now: float, lease: ServerLease) -> None:
        self.router.members.on_down(now, lease.server)
        if self._suspicion:
            self.router.suspicions.pop(self._suspicion, None)

    def on_failed(self, now: float, lease: ServerLease, *, replied: bool) -> None:
        self._suspicion = self._suspicion or Suspicion()
        self._suspicion.add(lease.server, now - lease.sent_at)
        self.router.suspicions.pop(self._suspicion, None)

    def has_stalled(self, now: float, lease: ServerLease, *, may_retry: bool) -> bool:
        if lease.server.liveness.silent_s(now) <= self.router.settings.tuning.give_up_s:
            return False
        return self.request.fallback or (
            may_retry and any(s.health <= Health.DRAINING for s in self.candidates())
        )

    def on_ended(self, now: float, lease: ServerLease | None, ending: Ending, attempts: int) -> None:
        outcome, succeeded = ending.outcome, lease is not None and ending.outcome is Outcome.OK
        if suspicion := self._suspicion:
            self.router.suspicions.pop(suspicion, None)
            suspicion.close(now, confirmed=succeeded)
        if succeeded or (outcome is Outcome.FAILED and attempts):
            self._pool.errors.record(now, failed=not succeeded)
            if lease:  # A failure with a lease still held came after the reply had begun.
                lease.server.errors.record(now, failed=not succeeded)
        if lease and succeeded:
            cached = self._common_tokens + (self._home.tokens if self._home else 0)
            learn_from_success(now, self.router, self._pool, lease, ending, cached)
        elif lease and outcome is Outcome.ABANDONED and not ending.paced:
            learn_from_departure(now, self.router, lease)

    def _warm_server(self, candidates: Sequence[Server]) -> tuple[Server | None, int]:
        """The request's home and the tokens saved there, if it may go there and the cache has survived."""
        home = self._home
        server = self.router.members.servers.get(home.place) if home else None
        if home is None or server is None or home.since < server.cold_at:
            return None, 0
        if candidates is self._pool.group.ready:  # Spares a search through a large cell.
            usable = server.health is Health.READY and self._pool.group in server.groups
        else:
            usable = server in candidates
        return (server, home.tokens) if usable else (None, 0)
