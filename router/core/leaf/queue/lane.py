"""Waiting requests that are alike in all but their lengths and their ages, and the order among them."""

from bisect import bisect_left, insort
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, takewhile
from operator import attrgetter
from typing import NamedTuple, Protocol

from router.core.dispatch import Waiter
from router.core.leaf.pool import Pool
from router.core.leaf.queue.patience import Deadline
from router.core.leaf.queue.room import Headroom
from router.core.leaf.server import Server
from router.core.load import IDLE, Job, Load
from router.core.priority import Priority

# A request gives way to shorter ones that come after it, for this many times as long as it would keep a
# server to itself. So short work goes first, and nothing waits for ever.
_YIELDING = 20.0
_SAFETY = 1.5  # On a request's expected latency, in judging whether its client will wait for it.
_ALWAYS_FRESH = 0.25  # Of a deadline, which may be for the first token alone.

_serials = count()
_BY_TURN, _BY_AGE = attrgetter("turn"), attrgetter("age_order")


class LaneKey(NamedTuple):
    model: str
    priority: Priority
    tenant: str
    restriction: object  # Requests with the same one may use the same servers.


class Claimant(Protocol):
    """What the queue needs of a request's `Placement`."""

    job: Job

    @property
    def pool(self) -> Pool: ...

    @property
    def lane_key(self) -> LaneKey: ...

    @property
    def may_be_held(self) -> bool: ...

    def candidates(self) -> Sequence[Server]: ...

    def prefer(
        self,
        servers: Sequence[Server],
        roomy: Sequence[Server],
        plans: Mapping[Server, Load],
        passed_s: float,
    ) -> Server: ...

    def open_among(self, servers: Sequence[Server], headroom: Headroom) -> list[Server]: ...

    def fitting_among(self, servers: Sequence[Server], headroom: Headroom) -> list[Server]: ...

    def fits(self, server: Server, headroom: Headroom, rivals: int = 0) -> bool: ...

    def load_at(self, server: Server | None) -> Load: ...


class Ticket:
    """One request's place in a lane."""

    server: Server | None = None  # The one that it was granted.
    is_waiting = True
    waited_s = 0.0  # Once it no longer is.
    passed_up_at: float | None = None  # When it first chose to wait, with room to be had elsewhere.

    def __init__(self, claimant: Claimant, waiter: Waiter, since: float, weight: float) -> None:
        self.claimant, self.waiter, self.since, self.weight = claimant, waiter, since, weight
        self.key, self.load = claimant.lane_key, claimant.load_at(None)
        job, costs, group = claimant.job, claimant.pool.stats.steps.pool, claimant.pool.group
        prefill_s, rif = costs.prefill_s * self.load.backlog, group.mean_rif
        self.latency_s = prefill_s + job.output * costs.step_s(
            rif, group.total.held / (len(group.ready) or 1)
        )
        own_step_s = costs.base_s / max(rif, 1) + costs.request_s + costs.context_s * job.context
        serial = next(_serials)
        self.turn = since + _YIELDING * (prefill_s + job.output * own_step_s), serial
        self.age_order = since, serial

    def is_in_time(self, now: float, deadline: Deadline) -> bool:
        slack_s = max(deadline.usual_s - _SAFETY * self.latency_s, _ALWAYS_FRESH * deadline.usual_s)
        return now - self.since <= slack_s


class Lane:
    def __init__(self, key: LaneKey) -> None:
        self.key = key
        self.load = IDLE
        self.deferred_at: float | None = None  # Since when it has been leaving room for another leaf.
        self.by_age: list[Ticket] = []
        self._by_turn: list[Ticket] = []

    def add(self, ticket: Ticket) -> None:
        insort(self.by_age, ticket, key=_BY_AGE)
        insort(self._by_turn, ticket, key=_BY_TURN)
        self.load = self.load.plus(ticket.load)

    def remove(self, ticket: Ticket) -> None:
        del self.by_age[bisect_left(self.by_age, ticket.age_order, key=_BY_AGE)]
        del self._by_turn[bisect_left(self._by_turn, ticket.turn, key=_BY_TURN)]
        self.load = self.load.plus(ticket.load, -1)

    def in_order(self, now: float, deadline: Deadline | None, *, has_idle_server: bool) -> Iterator[Ticket]:
        """`deadline` is given while clients are giving up. Then those that are too late are left out."""
        if not deadline:
            yield from self._by_turn
            return
        yield from takewhile(lambda ticket: now - ticket.since > deadline.longest_s, self.by_age)
        newest = reversed(self.by_age)
        yield from newest if has_idle_server else takewhile(lambda t: t.is_in_time(now, deadline), newest)
