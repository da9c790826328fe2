"""An operator's temporary change of policy, as `dlb compare` makes on a fleet that is deployed.

It expires by itself, so an experiment that dies leaves nothing behind. One root is told, and the others of
its cell learn by gossip: each repeats the newest that it knows, which also says that it has applied it.
"""

from msgspec.structs import replace

from router.core.messages import Stamped
from router.core.settings import PolicyOverride


class Overrides:
    def __init__(self) -> None:
        self._newest = Stamped((0, ""), PolicyOverride(0))
        self._expires_at = 0.0
        self._peers: dict[str, tuple[int, str]] = {}

    @property
    def applied_by(self) -> int:
        """How many of the cell's roots have the newest, counting this one."""
        return 1 + sum(stamp == self._newest.stamp for stamp in self._peers.values())

    def current(self, now: float) -> PolicyOverride | None:
        """As it was given, so that two calls give the same object until it changes."""
        return self._newest.override if self._newest.override.ttl_s and now < self._expires_at else None

    def news(self, now: float) -> Stamped | None:
        if not self._newest.stamp[0]:
            return None
        left_s = min(max(self._expires_at - now, 0), self._newest.override.ttl_s)
        return Stamped(self._newest.stamp, replace(self._newest.override, ttl_s=left_s))

    def give(self, now: float, override: PolicyOverride, own_id: str) -> None:
        self._take(now, Stamped((min(self._newest.stamp[0] + 1, 2**32), own_id), override))

    def hear(self, now: float, sender: str, news: Stamped | None) -> None:
        self._peers[sender] = news.stamp if news else (0, "")
        if news and news.stamp > self._newest.stamp:
            self._take(now, news)

    def forget(self, sender: str) -> None:
        self._peers.pop(sender, None)

    def _take(self, now: float, stamped: Stamped) -> None:
        self._newest, self._expires_at = stamped, now + stamped.override.ttl_s
