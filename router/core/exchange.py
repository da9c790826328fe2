"""One request's passage through a root or a leaf, as a state machine with no I/O.

A driver tells the exchange what happened, and is told what to do next:

    event                      in state              next
    start                      NEW                   Send, Wait or Refuse
    wait                       TO_WAIT               -
    granted, refused           WAITING               Send, Refuse or Relay, through the call given to `wait`
    unreachable, broke,        SENT                  Send or Wait, to try again. When nothing is left: Relay
    failed, declined, unfit                          the last failure that a server gave, or else Refuse
    not_sent                   SENT                  Refuse
    answered                   SENT                  Relay
    first_token                RELAYING, once        -
    ended                      any, once             the request's record

An event in any other state raises. The chunks of a stream never come here. The exchange holds each attempt's
lease until the next event that ends the attempt, so all counts return to zero as long as `ended` is called.
It knows when to try again. Where is for its `Dispatch` to say, which is all that differs between the tiers.
When a model behind an alias turns out to have no server, a dispatch for the next model takes over.
"""

from collections.abc import Callable
from enum import Enum
from typing import Any

from msgspec import Struct

from router.core.dispatch import Dispatch
from router.core.lease import Lease
from router.core.record import Attempt, Ending, Fault, Outcome, Record, Stickiness, Waits, wasted_s
from router.protocol.refusal import Refusal, unavailable
from router.protocol.unfit import Unfit

MAX_HOPS = 12  # Attempts for one model, counting those that reached no server too.
_NO_SERVER = (502, 503)


class Send(Struct, frozen=True, gc=False):
    lease: Lease


class Wait(Struct, frozen=True):
    """Call the exchange's `wait`."""


class Refuse(Struct, frozen=True):
    refusal: Refusal


class Relay(Struct, frozen=True):
    """Give the client the last reply that was `answered`, `failed` or, if that was final, `declined`."""


Action = Send | Wait | Refuse | Relay


class State(Enum):
    NEW = "new"
    TO_WAIT = "about to wait"
    WAITING = "waiting"
    SENT = "sent"
    RELAYING = "relaying"
    REFUSED = "refused"
    ENDED = "ended"


class IllegalEvent(RuntimeError):
    pass


def is_final_refusal(status: int) -> bool:
    """Whether a leaf's refusal is of the request itself, or comes after all the wait that it may have."""
    return status in (405, 413, 415, 429)


def _with_network(now: float, lease: Lease, at_leaf: Waits) -> Waits:
    """The network took what the leaf's own account leaves over."""
    network_s = max(now - lease.sent_at - at_leaf.elapsed_s, 0)
    return Waits(at_leaf.queue_s, at_leaf.retry_s, at_leaf.elapsed_s, network_s)


def _met_a_server(attempt: Attempt) -> bool:
    """One that failed the request, or found it too long. A fallback must not hide that of a canary."""
    if attempt.fault == Fault.FAILED:
        return attempt.status not in _NO_SERVER
    return attempt.fault == Fault.UNFIT and attempt.cause == Unfit.CONTEXT.name.lower()


class Exchange:
    _on_action: Callable[[Action], object]
    _max_hops = MAX_HOPS

    def __init__(self, arrived_at: float, dispatch: Dispatch[Any, Any], request_id: str = "") -> None:
        self.id, self.request = request_id, dispatch.request
        self.cell = dispatch.router.cell  # That of the last attempt.
        self._arrived_at, self._dispatch, self._router = arrived_at, dispatch, dispatch.router
        self._router.request_ids[self] = request_id
        self._router.budget.deposit()
        self.state = State.NEW
        self.attempts = 0  # On servers.
        self.stickiness: Stickiness | None = None
        self._lease: Lease | None = None
        self._tried: tuple[Attempt, ...] = ()  # Those that have ended.
        self._received_s = 0.0
        self._leaf_waits: Waits | None = None
        self._first_token_s: float | None = None
        self._has_reply = False  # A server's own failure says more than a refusal of ours could.
        self._owes_budget = self._is_on_credit = False
        self._unreported = 0  # Attempts that a leaf may have made after it gave its count.

    def start(self, now: float) -> Action:
        if self.state is not State.NEW:
            raise self._illegal("start")
        self._received_s = now - self._arrived_at
        return self._try(now)

    def wait(self, now: float, on_action: Callable[[Action], object]) -> None:
        """`on_action` is called once, perhaps before this returns. It must only schedule what it is given."""
        if self.state is not State.TO_WAIT:
            raise self._illegal("wait")
        self.state, self._on_action = State.WAITING, on_action
        self._dispatch.enqueue(now, self)

    def granted(self, now: float) -> None:
        if self.state is not State.WAITING:
            raise self._illegal("granted")
        self._on_action(self._try(now))

    def refused(self, now: float, refusal: Refusal) -> None:
        if self.state is not State.WAITING:
            raise self._illegal("refused")
        self.state = State.REFUSED
        self._on_action(Refuse(refusal))

    def unreachable(self, now: float, cause: str) -> Action:
        """No connection could be made, so nothing was sent, and no attempt is spent."""
        lease = self._sent("unreachable")
        self._dispatch.on_unreachable(now, lease, cause)
        return self._try_again(now, Fault.UNREACHABLE, cause=cause)

    def not_sent(self, now: float) -> Action:
        """The router itself lacks the means to connect, which is nobody else's fault."""
        self._sent("not_sent")
        self.state = State.REFUSED
        self._release(now, Fault.NOT_SENT)
        return Refuse(Refusal(503, "router_exhausted", "This router is out of descriptors, ports or memory."))

    def broke(self, now: float, status: int = 0) -> Action:
        """The upstream closed its connection, or was given up, with no reply worth having."""
        lease = self._sent("broke")
        self._dispatch.on_failed(now, lease, replied=False)
        self.attempts += 1
        # A leaf's requests die with it, a whole queue at a time. To send them again multiplies no load.
        self._owes_budget = not (self._dispatch.to_leaves and status in (0, 502))
        return self._try_again(now, Fault.BROKE, status)

    def failed(self, now: float, status: int, attempts: int = 1, *, or_more: bool = False) -> Action:
        """It replied with a failure. A leaf says how many servers it tried, or had when its head went out."""
        lease = self._sent("failed")
        self._unreported += lease.request.attempts - attempts if or_more else 0
        self._has_reply = True
        if self._dispatch.was_full(now, lease, status):
            return self._try_again(now, Fault.FULL, status)
        self._dispatch.on_failed(now, lease, replied=True)
        self.attempts, self._owes_budget = self.attempts + attempts, True
        return self._try_again(now, Fault.FAILED, status)

    def unfit(self, now: float, status: int, why: Unfit) -> Action:
        """It cannot serve this request, though another might. It did no work, so no attempt is spent."""
        lease = self._sent("unfit")
        self._has_reply |= why is not Unfit.KEY  # A client would take that one to be about its own key.
        self._dispatch.on_unfit(now, lease, why)
        return self._try_again(now, Fault.UNFIT, status, why.name.lower())

    def declined(self, now: float, status: int, waits: Waits | None = None) -> Action:
        """A leaf refused it without trying a server."""
        lease = self._sent("declined")
        self._dispatch.on_declined(now, lease)
        if not is_final_refusal(status):
            return self._try_again(now, Fault.DECLINED, status)
        self.state, self._leaf_waits = State.RELAYING, waits and _with_network(now, lease, waits)
        self._release(now, status=status)
        return Relay()

    def answered(
        self, now: float, attempts: int = 1, at_leaf: Stickiness | None = None, waits: Waits | None = None
    ) -> Action:
        """The reply is to be the client's, so the request will not be tried again."""
        lease = self._sent("answered")
        self.state, self.attempts = State.RELAYING, self.attempts + attempts
        self._leaf_waits = waits and _with_network(now, lease, waits)
        if at_leaf:
            self.stickiness = Stickiness.joined(self.stickiness, at_leaf)
        return Relay()

    def first_token(self, now: float) -> None:
        if self.state is not State.RELAYING or self._first_token_s is not None:
            raise self._illegal("first_token")
        self._first_token_s = now - self._arrived_at
        if self._lease:
            self._lease.on_first_token(now)

    def ended(self, now: float, ending: Ending) -> Record:
        """A client may leave, or the router stop, in any state. Only a reply that is relayed can end well."""
        state = self.state
        if state is not State.RELAYING and (state is State.ENDED or ending.outcome is Outcome.OK):
            raise self._illegal("ended")
        self.state = State.ENDED
        self._dispatch.on_ended(now, self._lease, ending, self.attempts)
        del self._router.request_ids[self]
        self._release(now, status=ending.status)
        return self.record(now, ending)

    def has_stalled(self, now: float) -> bool:
        """If so, the driver should close the connection, and call `broke`."""
        may_retry = self._attempts_left > 1
        return self.state is State.SENT and self._dispatch.has_stalled(
            now, self._lease, self.id, may_retry=may_retry
        )

    def waits(self, now: float) -> Waits:
        """So far, with those at the leaf that answered."""
        retry_s = wasted_s(self._tried)
        if leaf := self._leaf_waits:
            return Waits(leaf.queue_s, retry_s + leaf.retry_s, now - self._arrived_at, leaf.network_s)
        return Waits(self._dispatch.queued_s, retry_s, now - self._arrived_at)

    def record(self, now: float, ending: Ending | None = None) -> Record:
        return Record(
            self.id,
            ending,
            self.request,
            self.cell,
            self.attempts,
            (*self._tried, self._attempt(now, self._lease)) if self._lease else self._tried,
            self.stickiness,
            now - self._arrived_at,
            self._first_token_s,
            self._dispatch.queued_s,
            self.request.tenant,
            self._received_s,
        )

    @property
    def _attempts_left(self) -> int:
        return self.request.attempts - self.attempts - self._unreported

    def _try_again(self, now: float, fault: Fault, status: int = 0, cause: str = "") -> Action:
        if self._is_on_credit and self._owes_budget:
            self._router.budget.charge()
        self._release(now, fault, status, cause)
        return self._try(now)

    def _try(self, now: float) -> Action:
        candidates, left = self._dispatch.candidates(), self._attempts_left
        if left <= 0 or (self._owes_budget and not self._router.budget.allows(now)):
            return self._give_up()
        if not candidates or len(self._tried) >= self._max_hops:
            return self._try_next_model(now)
        self._is_on_credit, self._owes_budget = self._is_on_credit or self._owes_budget, False
        lease = self._lease = self._dispatch.acquire(now, candidates, left)
        if lease is None:
            self.state = State.TO_WAIT
            return Wait()
        self.state, self.cell, self.stickiness = State.SENT, lease.cell, self._dispatch.stickiness
        return Send(lease)

    def _try_next_model(self, now: float) -> Action:
        dispatch = None if any(map(_met_a_server, self._tried)) else self._dispatch.for_next_model(now)
        if dispatch is None:
            return self._give_up()
        self._dispatch.on_ended(now, None, Ending(Outcome.REJECTED), self.attempts)
        self._dispatch, self.request = dispatch, dispatch.request
        self._max_hops = len(self._tried) + MAX_HOPS
        return self._try(now)

    def _give_up(self) -> Action:
        if self._has_reply:
            self.state, self.attempts = State.RELAYING, max(self.attempts, 1)
            return Relay()
        self.state = State.REFUSED
        if self.attempts and not self._dispatch.to_leaves:
            return Refuse(Refusal(502, "server_failed", "The server closed its connection."))
        return Refuse(unavailable())

    def _release(self, now: float, fault: str = "", status: int = 0, cause: str = "") -> None:
        if lease := self._lease:
            self._lease = None
            self._tried += (self._attempt(now, lease, fault, status, cause),)
            lease.release(now)

    def _attempt(
        self, now: float, lease: Lease, fault: str = "", status: int = 0, cause: str = ""
    ) -> Attempt:
        return Attempt(
            lease.url,
            lease.cell,
            lease.sent_at - self._arrived_at,
            now - self._arrived_at,
            lease.choice,
            fault,
            status,
            cause,
            lease.outlook,
            lease.request.serial,
            lease.rtt_s,
            self._leaf_waits,
        )

    def _sent(self, event: str) -> Lease:
        if self.state is not State.SENT or self._lease is None:
            raise self._illegal(event)
        return self._lease

    def _illegal(self, event: str) -> IllegalEvent:
        return IllegalEvent(f"`{event}` cannot happen to an exchange that is {self.state.value}")
