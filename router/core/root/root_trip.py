"""One request at a root: a cell and a leaf for each attempt, and what the attempts teach."""

from collections.abc import Sequence

from router.core.affinity import Pin
from router.core.liveness import Health
from router.core.messages import Handoff
from router.core.root.cell import Door, Target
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
        self._held: tuple[Target, Door] | None = None
        self._tried_doors: dict[str, int] = {}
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
        target = self._endpoint.choose(candidates, self._home, self._size)
        door = target.cell.next_door(self._tried_doors)
        self._held, self.cell, self._owes_budget = (target, door), target.name, False
        self._fallback = len(candidates) > 1
        self._sent_at, self._load = now, target.load
        target.hold(now, self)
        door.in_flight += 1
        if self._request.keys:
            self._root.note_sent(now, self._request.keys, target.name)
            self.stickiness = Stickiness.between(self._home.place if self._home else None, target.name)
        return door.url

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
        target, door = self._held
        self._root.on_refused(now, target.cell, door)
        self.failed(now, 0)

    def failed(self, now: float, attempts: int | None) -> None:
        """With no count the leaf itself broke, and with 0 it declined. Either way another leaf may do."""
        assert self._held
        target, door = self._held
        self._tried_doors[door.url] = self._tried_doors.get(door.url, 0) + 1
        self._hops += 1
        if attempts:
            self._failed_cells.add(target.name)
        if attempts != 0:
            self.attempts += attempts or 1
            self._owes_budget = True
            target.errors.record(now, failed=True)
        self._release()

    def answered(self, now: float, attempts: int | None) -> None:
        self.attempts += attempts or 1

    def heard(self) -> None:
        """Probes alone judge a leaf. Bytes from one leaf behind a balancer say nothing of the door."""

    def stored(self, now: float, response: int) -> None:
        self._root.note_stored(now, response, Pin(self._request.model, self.cell))

    def stalled(self, now: float) -> bool:
        if not self._held or self.attempts + 1 >= MAX_ATTEMPTS:
            return False
        if self._held[1].liveness.silent_s(now) <= self._root.settings.tuning.give_up_s:
            return False
        return any(target.health(self._tried_doors) <= Health.DRAINING for target in self._candidates())

    def end(self, now: float, ending: Ending) -> None:
        if self._held and ending.outcome is Outcome.OK:
            target = self._held[0]
            target.errors.record(now, failed=False)
            if self._request.timed and not ending.paced:
                self._endpoint.learn(self._request, target, self._load, now - self._sent_at)
        elif self._held and ending.outcome is Outcome.FAILED:
            self._held[0].errors.record(now, failed=True)
        self._release()
        self._root.in_flight -= 1

    def _candidates(self) -> Sequence[Target]:
        """The healthiest of the targets that are left."""
        if self._endpoint.ready and not self._tried_doors and not self._pin:
            return self._endpoint.ready
        targets = self._endpoint.targets
        if self._pin:
            targets = [target for target in targets if target.name == self._pin.place]
        healths = [
            Health.BARRED if target.name in self._failed_cells else target.health(self._tried_doors)
            for target in targets
        ]
        best = min(healths, default=Health.BARRED)
        # An error now is better than a hang, so a silent cell is not for a request that failed elsewhere.
        if best is Health.BARRED or (best is Health.SILENT and self._failed_cells):
            return []
        return [target for target, health in zip(targets, healths, strict=True) if health is best]

    def _release(self) -> None:
        if self._held:
            target, door = self._held
            self._held = None
            target.release(self)
            door.in_flight -= 1
