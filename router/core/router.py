"""What a root and a leaf have in common: replicas, an index of caches that they share, and a retry budget."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from itertools import count
from random import Random
from typing import Any, Generic, TypeVar

from router.core import aliases, catalog
from router.core.cache.index import Index
from router.core.catalog import Card
from router.core.effects import Effect, SendGossip
from router.core.lag import Lag
from router.core.messages import Gossip, Sent, Stored
from router.core.quota import Quotas
from router.core.replicas import HEARTBEAT_S, Replicas
from router.core.retries import RetryBudget
from router.core.settings import Settings
from router.core.sides import Sides
from router.core.stored import Pin, Pins

G = TypeVar("G", bound=Gossip)
T = TypeVar("T")

BUSY_S = 2.0  # A router is polled fast for this long after its last work.
IDLE_POLL_S = 0.2
_NOTICEABLE_S = 0.1
MAX_NEWS = 2048  # Items of one kind that may wait for the next gossip. Older ones are dropped.


class Router(ABC, Generic[G]):
    def __init__(self, now: float, cell: str, settings: Settings, rng: Random) -> None:
        self.cell = cell
        self.settings = settings
        self.rng = rng
        self.replicas = Replicas(f"{rng.getrandbits(64):016x}")
        self.serials = count(int(self.replicas.id, 16) >> 2)  # No other router's come near them.
        self.index = Index()
        self.pins = Pins(now)
        self.sides = Sides(now, MAX_NEWS)
        self.budget = RetryBudget(now)
        self.quotas = Quotas()
        self.draining = False
        self.lag = Lag(now)
        self.request_ids: dict[object, str] = {}  # By exchange.
        self.busy_until = now + BUSY_S
        self._sent: deque[Sent] = deque(maxlen=MAX_NEWS)
        self._stored: deque[Stored] = deque(maxlen=MAX_NEWS)
        self._has_urgent_news = False
        self._sequence = 0
        self._gossiped_at = now - HEARTBEAT_S

    @property
    def in_flight(self) -> int:
        return len(self.request_ids)

    @property
    @abstractmethod
    def cards(self) -> Mapping[str, Card]:
        """The models that some server offers."""

    @property
    def models(self) -> Collection[str]:
        """Every name that is known, whether or not a server offers it just now."""
        return self.cards

    @property
    @abstractmethod
    def ready(self) -> bool: ...

    @abstractmethod
    def gossip(self, now: float) -> G | None:
        """What to tell the other replicas, if anything."""

    def poll(self, now: float) -> Iterator[Effect]:
        """Moves everything that time moves. Call it again after `poll_interval_s`."""
        yield from self._advance(now)
        if gossip := self.gossip(now):
            yield SendGossip(gossip)

    def on_late(self, now: float, late_s: float) -> None:
        """The driver should have polled that long ago. Nobody's silence counts for that time."""
        self.lag.record(now, late_s)
        if late_s > _NOTICEABLE_S:
            self.replicas.excuse(now, late_s)
            self._excuse(now, late_s)

    def poll_interval_s(self, now: float) -> float:
        fast_s = self.settings.tuning.probe_interval_s
        return fast_s if now < self.busy_until else max(fast_s, IDLE_POLL_S)

    def resolve(self, name: str, follows: int = 0, tenant: str = "") -> str:
        """The model or the alias that a request means. One that only names a stored response means its."""
        endpoints, allowed = self.settings.endpoints, self.settings.tenant(tenant).models
        if (name in self.models or self.settings.is_alias(name)) and (allowed is None or name in allowed):
            return name
        if pin := None if name else self.pins.get(follows):
            name = pin.model
            if name in self.models and aliases.may_follow(endpoints, pin, allowed):
                return name
        return catalog.only_choice(name, self.cards, self.listing(tenant))

    def listing(self, tenant: str = "") -> Mapping[str, Card]:
        """The models and aliases that a tenant sees."""
        return aliases.listing(self.settings.endpoints, self.cards, self.settings.tenant(tenant).models)

    def note_sent(self, now: float, sent: Sent) -> None:
        self._write(now, sent)
        if len(self.replicas) > 1:
            self._sent.append(sent)
            self._has_urgent_news |= sent.is_new

    def note_stored(self, now: float, response: int, pin: Pin) -> None:
        self.pins.put(now, response, pin)
        self._stored.append(Stored(response, *pin))
        self._has_urgent_news = True

    def on_gossip(self, now: float, gossip: G) -> None:
        newcomer = gossip.sender not in self.replicas
        if gossip.cell != self.cell or not self.replicas.accept(now, gossip):
            return
        for sent in gossip.sent:
            self._write(now, sent)
        for stored in gossip.stored:
            self.pins.put(now, stored.response, Pin(stored.model, stored.place, stored.tenant, stored.alias))
        for placed in gossip.placed:
            self.sides.hear(now, placed)
        self.quotas.hear(now, gossip.sender, gossip.spent)
        self._take_gossip(now, gossip, newcomer=newcomer)

    def forget(self, sender: str) -> None:
        """A replica is gone."""
        self.replicas.forget(sender)

    @abstractmethod
    def _advance(self, now: float) -> Iterator[Effect]: ...

    @abstractmethod
    def _excuse(self, now: float, late_s: float) -> None: ...

    @abstractmethod
    def _write(self, now: float, sent: Sent) -> None:
        """Into the index."""

    @abstractmethod
    def _take_gossip(self, now: float, gossip: G, *, newcomer: bool) -> None: ...

    def _expire_replicas(self, now: float) -> list[str]:
        for sender in (silent := self.replicas.silent(now)):
            self.forget(sender)
        return silent

    def _gossip_due(self, now: float, *, has_news: bool = False) -> bool:
        """A request's start is told at once, or others would take the same room. Its progress can wait.

        It waits a tick for each further replica. So between them they send about one message for each
        request and one for each tick, however many they are.
        """
        quiet_s = now - self._gossiped_at
        if self._has_urgent_news or self.quotas.has_news or quiet_s >= HEARTBEAT_S:
            return True
        wait_s = (len(self.replicas) - 2) * self.settings.tuning.probe_interval_s
        return (has_news or bool(self._sent or self.sides.news)) and quiet_s >= wait_s

    def _envelope(self, now: float) -> dict[str, Any]:
        """The fields that the next gossip has, whichever tier sends it."""
        self._sequence += 1
        self._gossiped_at, self._has_urgent_news = now, False
        return {
            "cell": self.cell,
            "sender": self.replicas.id,
            "sequence": self._sequence,
            "beat_s": self.replicas.beat_s(now),
            "sent": take_all(self._sent),
            "stored": take_all(self._stored),
            "placed": take_all(self.sides.news),
            "spent": self.quotas.totals(now),
        }


def take_all(news: deque[T] | set[T]) -> tuple[T, ...]:
    taken = tuple(news)
    news.clear()
    return taken
