"""The limit on a router's retries.

A refused connection counts against neither the budget nor a request's attempts, and nor does an idle one
that the server closed just as it was reused.
"""


class RetryBudget:
    """Keeps retries from multiplying an overload: a fifth of the requests, and ten a second.

    Only a retry that fails too is charged, so one bad server among good ones cannot use it up.
    """

    _SIZE = 100.0
    _PER_REQUEST = 0.2
    _PER_S = 10.0

    def __init__(self, now: float) -> None:
        self._tokens = self._SIZE
        self._refilled_at = now

    def deposit(self) -> None:
        self._tokens += self._PER_REQUEST

    def allows(self, now: float) -> bool:
        self._tokens = min(self._tokens + self._PER_S * (now - self._refilled_at), self._SIZE)
        self._refilled_at = now
        return self._tokens >= 1

    def charge(self) -> None:
        self._tokens = max(self._tokens - 1, 0)
