"""One request's passage through a router, and the limits on trying it again.

A trip is the handle that owns a request's share of every count. The relay drives it:

    next → refused | failed → next → … → answered → end

`next` and `end` each release whatever the last attempt held, so every count is released exactly once,
however the request ends, as long as `end` is called.
"""

from enum import StrEnum
from typing import Protocol

from msgspec import Struct

from router.protocol.keys import Keys

MAX_ATTEMPTS = 4  # On servers, across both tiers.
MAX_HOPS = 12  # Counting those that reached no server too.


class Request(Struct, frozen=True, array_like=True):
    """What routing knows of a request."""

    model: str
    tokens: int = 0  # In the prompt, estimated.
    keys: Keys | None = None
    follows: int = 0  # The key of a stored response that it needs.
    timed: bool = True  # Whether its latency says anything about load. Tokenizing does not.
    max_tokens: int = 0  # The client's limit on the reply, if it gave one.
    size: float = 1.0  # As a root judged it. See `sizes`.


class Outcome(StrEnum):
    OK = "ok"
    REJECTED = "rejected"  # The request's own fault, as with a 400.
    FAILED = "failed"
    ABANDONED = "abandoned"  # The client left.


class Ending(Struct):
    outcome: Outcome = Outcome.ABANDONED
    prompt_tokens: int | None = None
    cached_tokens: int | None = None
    streamed: bool = False
    paced: bool = False  # The client read slowly, so the latency is not the server's.
    output_tokens: int | None = None


class Stickiness(StrEnum):
    NEW = "new"
    STAYED = "stayed"
    MOVED = "moved"

    @staticmethod
    def between(home: str | None, place: str) -> "Stickiness":
        if home is None:
            return Stickiness.NEW
        return Stickiness.STAYED if home == place else Stickiness.MOVED


class Trip(Protocol):
    attempts: int  # On servers, so far.
    stickiness: Stickiness | None

    def next(self, now: float) -> str | None:
        """Where to send the request, or None if there is nowhere left to try."""

    def refused(self, now: float) -> None:
        """No connection could be made, so nothing was sent."""

    def failed(self, now: float, attempts: int | None) -> None:
        """The attempt failed before the client had a byte. A leaf's reply says how many it used."""

    def answered(self, now: float, attempts: int | None) -> None:
        """The reply has begun, and the request will not be tried again."""

    def heard(self) -> None:
        """More of the reply has come."""

    def stored(self, now: float, response: int) -> None:
        """The server keeps this response, and later requests may need it."""

    def stalled(self, now: float) -> bool:
        """Whether to give up waiting for a first byte, because somewhere else can take the request."""

    def end(self, now: float, ending: Ending) -> None: ...


class RetryBudget:
    """Keeps retries from multiplying an overload: a fifth of the requests, and ten a second."""

    _SIZE = 100.0
    _PER_REQUEST = 0.2
    _PER_S = 10.0

    def __init__(self, now: float) -> None:
        self._tokens = self._SIZE
        self._refilled_at = now

    def deposit(self) -> None:
        self._tokens += self._PER_REQUEST

    def withdraw(self, now: float) -> bool:
        self._tokens = min(self._tokens + self._PER_S * (now - self._refilled_at), self._SIZE)
        self._refilled_at = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
