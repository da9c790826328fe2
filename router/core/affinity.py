"""Where a request's prompt is probably cached (paper, section 3.5).

Roots map keys to cells, and leaves map them to servers. The map only says where a request's home is and
how many tokens it would save there. Whether that beats the load is decided in `endpoint` and `pool`.

A key is popular once three different keys have followed it, as at the end of a system prompt. Every
server soon holds such a prefix, at the price of one miss, so only what lies beyond it counts as saved.
A new conversation therefore has no home, and is routed by load.
"""

from typing import Generic, NamedTuple, TypeVar

from msgspec import Struct

from router.protocol.keys import Keys

V = TypeVar("V")

MAX_KEYS_KEPT = 200_000
_KEY_LIFETIME_S = 1200.0
MAX_RESPONSES_KEPT = 100_000
_RESPONSE_LIFETIME_S = 86_400.0
_POPULAR = 3


class Recent(Generic[V]):
    """A map that is bounded in size and in age, at the cost of one dictionary lookup.

    Entries are written to the young generation. When that is half of the size or of the lifetime, it
    becomes the old one, and what was old is dropped.
    """

    def __init__(self, now: float, size: int, lifetime_s: float) -> None:
        self._young: dict[int, V] = {}
        self._old: dict[int, V] = {}
        self._size, self._lifetime_s, self._turned_at = size, lifetime_s, now

    def __len__(self) -> int:
        return len(self._young) + len(self._old)

    def get(self, key: int) -> V | None:
        return self._young.get(key) or self._old.get(key)

    def put(self, key: int, value: V) -> None:
        self._young[key] = value

    def age(self, now: float) -> None:
        age_s = now - self._turned_at
        if 2 * len(self._young) >= self._size or 2 * age_s >= self._lifetime_s:
            self._old = self._young if age_s < self._lifetime_s else {}
            self._young, self._turned_at = {}, now


class Home(NamedTuple):
    place: str
    since: float  # When the prompt was last sent there.
    tokens: int  # Saved there and nowhere else.


def miss_cost_s(prefill_s: float, load: float) -> float:
    """A prefill delays its own request, and each of the `load` that are running on the same server."""
    return prefill_s * (1 + load)


class Pin(NamedTuple):
    """The one place that holds a stored response."""

    model: str
    place: str


class _Entry(Struct, gc=False):
    place: str
    at: float
    tokens: int
    followers: tuple[int, ...] = ()
    open_end: int = 0  # Where the last follower stopped, if it was only the end of a prompt.


class Affinity:
    def __init__(self, now: float, size: int = MAX_KEYS_KEPT) -> None:
        self._entries: Recent[_Entry] = Recent(now, size, _KEY_LIFETIME_S)
        self._pins: Recent[Pin] = Recent(now, MAX_RESPONSES_KEPT, _RESPONSE_LIFETIME_S)

    def __len__(self) -> int:
        return len(self._entries)

    def find(self, now: float, keys: Keys, tokens: int) -> tuple[Home | None, int]:
        """A request's home if it has one, and how many of its tokens every server is likely to hold."""
        self._entries.age(now)
        deepest, common = None, 0
        for key, covered in reversed(keys.chain):
            if entry := self._entries.get(key):
                if len(entry.followers) >= _POPULAR:
                    common = covered
                    break
                deepest = deepest or entry
        # The prompt is evidence of what is cached. The session is only a hint, so it comes second.
        deepest = deepest or (self._entries.get(keys.session) if keys.session else None)
        saved = min(deepest.tokens, tokens) - common if deepest else 0
        return (Home(deepest.place, deepest.at, saved) if deepest and saved > 0 else None), common

    def record(self, now: float, keys: Keys, place: str, age_s: float = 0.0) -> None:
        """The prompt went to `place`, `age_s` ago. Late news never overrides what happened since."""
        self._entries.age(now)
        at, previous = now - age_s, None
        for key, tokens in keys.chain:
            if previous and len(previous.followers) < _POPULAR and key not in previous.followers:
                _follow(previous, key, tokens, is_open=keys.open_ended and key == keys.chain[-1][0])
            previous = self._place(key, place, at, tokens)
        if keys.session:
            self._place(keys.session, place, at, previous.tokens if previous else 0)

    def pin(self, now: float, response: int, pin: Pin) -> None:
        self._pins.age(now)
        self._pins.put(response, pin)

    def pinned(self, response: int) -> Pin | None:
        return self._pins.get(response) if response else None

    def _place(self, key: int, place: str, at: float, tokens: int) -> _Entry:
        entry = self._entries.get(key)
        if entry is None:
            entry = _Entry(place, at, tokens)
        elif at >= entry.at:
            entry.place, entry.at, entry.tokens = place, at, tokens
        self._entries.put(key, entry)
        return entry


def _follow(entry: _Entry, key: int, tokens: int, *, is_open: bool) -> None:
    # One conversation ends in a new place on every turn, and those ends must not look like a crowd.
    grew = 0 < entry.open_end < tokens
    entry.followers = (*(entry.followers[:-1] if grew else entry.followers), key)
    entry.open_end = tokens if is_open else 0
