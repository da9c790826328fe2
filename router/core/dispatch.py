"""What an exchange asks of its tier: where one request should go next, and what to make of how that went."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, Protocol, Self, TypeVar

from msgspec.structs import replace

from router.core.lease import Lease
from router.core.load import Job
from router.core.record import Ending, Stickiness
from router.core.request import Request
from router.core.router import Router
from router.protocol.refusal import Refusal
from router.protocol.unfit import Unfit

Place = TypeVar("Place")
L = TypeVar("L", bound=Lease)


class Waiter(Protocol):
    """An exchange that waits. One of these is called, once."""

    def granted(self, now: float) -> None: ...

    def refused(self, now: float, refusal: Refusal) -> None: ...


class Dispatch(ABC, Generic[Place, L]):
    """It is told of a lease's fate before that is released."""

    router: Router[Any]
    request: Request
    job: Job
    to_leaves: bool  # If not, to servers.
    stickiness: Stickiness | None = None  # Of the last choice.

    @abstractmethod
    def __init__(self, now: float, router: Any, request: Request) -> None: ...

    def for_next_model(self, now: float) -> Self | None:
        """To take its place, if the request named an alias and this is the router that chose its model."""
        request = self.request
        ahead = [model for model in request.next_models if model in self.router.models]
        if not ahead or request.origin:
            return None
        model, *rest = ahead  # Its keys are of the first model's caches.
        request = replace(request, model=model, keys=None, next_models=tuple(rest), fallback=bool(rest))
        return type(self)(now, self.router, request)

    @property
    def queued_s(self) -> float:
        return 0.0

    @abstractmethod
    def candidates(self) -> Sequence[Place]:
        """The healthiest of the places that are left."""

    @abstractmethod
    def acquire(self, now: float, candidates: Sequence[Place], attempts_left: int) -> L | None:
        """Chooses one. None makes the request wait."""

    def enqueue(self, now: float, waiter: Waiter) -> None:
        raise NotImplementedError("only a leaf makes requests wait")

    @abstractmethod
    def on_unreachable(self, now: float, lease: L, cause: str) -> None: ...

    @abstractmethod
    def on_failed(self, now: float, lease: L, *, replied: bool) -> None:
        """With no reply, what broke may be a leaf and not its servers."""

    def was_full(self, now: float, lease: L, status: int) -> bool:
        """Whether a failure only says that there was no room, which the request can wait for."""
        return False

    @abstractmethod
    def on_unfit(self, now: float, lease: L, why: Unfit) -> None:
        """It cannot serve this request, which is no failure."""

    def on_declined(self, now: float, lease: L) -> None:
        """Only leaves decline."""

    @abstractmethod
    def has_stalled(self, now: float, lease: L, request_id: str, *, may_retry: bool) -> bool:
        """Whether its upstream is silent or hung, while somewhere else could take the request."""

    @abstractmethod
    def on_ended(self, now: float, lease: L | None, ending: Ending, attempts: int) -> None: ...
