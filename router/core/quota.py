"""Tenants' `tokens_per_minute`, which a cell's routers keep between them.

A request is charged what it is expected to use as it comes, and the difference when it ends. A tenant is
expected to write all that `max_tokens` allows, until it has shown otherwise. Each router counts its own
charges over the last minute, and tells its replicas the totals. The workers of one address also keep
theirs in a ledger that they share, which is never out of date.
"""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from msgspec import Struct

from router.core.load import Job
from router.core.record import Ending, Outcome, Record
from router.protocol.refusal import Refusal

_WINDOW_S = 60.0
_FILL_STEP = 0.2
_MAX_TOKENS = 2**48
_MAX_REPLICAS = 1024  # Counting those that have gone within the minute.


class _Second(Struct):
    ends_at: float  # When its charges leave the window.
    tokens: int = 0


class _Minute:
    """One tenant's charges at this router."""

    def __init__(self) -> None:
        self.tokens = 0
        self._seconds: deque[_Second] = deque()

    def slide(self, now: float) -> None:
        while self._seconds and self._seconds[0].ends_at <= now:
            self.tokens -= self._seconds.popleft().tokens

    def add(self, now: float, tokens: int) -> _Second:
        if not self._seconds or now + _WINDOW_S - self._seconds[-1].ends_at >= 1:
            self._seconds.append(_Second(now + _WINDOW_S))
        self.amend(self._seconds[-1], tokens)
        return self._seconds[-1]

    def amend(self, second: _Second, tokens: int) -> None:
        second.tokens += tokens
        self.tokens += tokens

    def wait_s(self, now: float, share: float) -> float:
        """Until this share of its charges has left the window."""
        left = share * self.tokens
        for second in self._seconds:
            if second.tokens and (left := left - second.tokens) <= 0:
                return second.ends_at - now
        return _WINDOW_S * min(share, 1)


class Charge(Struct, frozen=True):
    tenant: str
    job: Job
    most_output: int  # 0 if the client set no limit.
    second: _Second


class Heard(NamedTuple):
    """The last that a replica said."""

    at: float
    totals: Mapping[str, int]  # By tenant.


class Ledger(Protocol):
    def write(self, tenant: str, tokens: int) -> None:
        """This router's total."""

    def read(self, tenant: str) -> dict[str, int]:
        """The totals of some other replicas, by their ids."""


class Quotas:
    def __init__(self) -> None:
        self.has_news = False
        self.ledger: Ledger | None = None
        self.heard: dict[str, Heard] = {}  # By replica.
        self._own: dict[str, _Minute] = {}
        self._fills: dict[str, float] = {}  # The share of their limit that each tenant's replies take.

    def used(self, now: float, tenant: str) -> float:
        """A replica that has gone says no more, so its part is taken to leave the window evenly."""
        current = self.ledger.read(tenant) if self.ledger else {}
        used: float = sum(current.values())
        if own := self._own.get(tenant):
            own.slide(now)
            used += own.tokens
        for sender, (heard_at, totals) in self.heard.items():
            if sender not in current:
                used += totals.get(tenant, 0) * max(1 - (now - heard_at) / _WINDOW_S, 0)
        return used

    def charge(self, now: float, tenant: str, quota: int, job: Job, most_output: int = 0) -> Charge:
        """Raises a Refusal if the prompt does not fit in what is left."""
        used, own = self.used(now, tenant), self._own.setdefault(tenant, _Minute())
        if job.prompt > quota:
            problem = f"This prompt of about {job.prompt:.0f} tokens is over the quota of {quota} a minute."
            raise Refusal(429, "quota_exceeded", problem, retry_after_s=_WINDOW_S)
        if (excess := used + job.prompt - quota) > 0:
            problem = f"The quota of {quota} tokens a minute is used up."
            raise Refusal(429, "quota_exceeded", problem, retry_after_s=own.wait_s(now, excess / used))
        self.has_news = True
        if most_output:
            job = Job(job.prompt, min(most_output * self._fills.get(tenant, 1), quota))
        second = own.add(now, math.ceil(sum(job)))
        self._publish(tenant)
        return Charge(tenant, job, most_output, second)

    def settle(self, now: float, charge: Charge, record: Record) -> None:
        own, self.has_news = self._own.setdefault(charge.tenant, _Minute()), True
        ending = record.ending or Ending()
        if charge.most_output and (written := ending.steps()) and ending.outcome is Outcome.OK:
            fill = self._fills.get(charge.tenant, 1)
            self._fills[charge.tenant] = fill + _FILL_STEP * (written / charge.most_output - fill)
        more = math.ceil(_spent(ending, charge.job)) - math.ceil(sum(charge.job))
        own.slide(now)
        if charge.second.ends_at > now:
            own.amend(charge.second, more)
        elif more > 0:
            own.add(now, more)
        self._publish(charge.tenant)

    def totals(self, now: float) -> dict[str, int]:
        """For the replicas."""
        self.has_news = False
        for tenant, own in self._own.items():
            own.slide(now)
            self._publish(tenant)
        self._own = {tenant: own for tenant, own in self._own.items() if own.tokens}
        return {tenant: min(own.tokens, _MAX_TOKENS) for tenant, own in self._own.items()}

    def hear(self, now: float, sender: str, totals: Mapping[str, int]) -> None:
        if sender not in self.heard:
            self.heard = {name: last for name, last in self.heard.items() if now - last.at < _WINDOW_S}
        if not totals:
            self.heard.pop(sender, None)
        elif sender in self.heard or len(self.heard) < _MAX_REPLICAS:
            self.heard[sender] = Heard(now, totals)

    def inherit(self, heard: Mapping[str, Heard]) -> None:
        """From a worker with the same clock, so that what a dead one charged is not given again."""
        self.heard = {**heard, **self.heard}

    def _publish(self, tenant: str) -> None:
        if self.ledger:
            self.ledger.write(tenant, self._own[tenant].tokens)


def _spent(ending: Ending, job: Job) -> float:
    """A failure with no token is free. A client that leaves pays for its prompt, which may have been read."""
    if ending.outcome is Outcome.OK or ending.token_events:
        return ending.tokens(job)
    return job.prompt if ending.outcome is Outcome.ABANDONED else 0
