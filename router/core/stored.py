"""Where each stored response is, so that a request that names one can be sent there."""

from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

MAX_RESPONSES_KEPT = 100_000
_LIFETIME_S = 86_400.0


class Pin(NamedTuple):
    """The one place that holds a stored response."""

    model: str
    place: str
    tenant: str = ""  # Its owner.
    alias: str = ""  # That which it was made through.


class Recent(Generic[T]):
    """Bounded in size and in age.

    Entries are written to the young generation. When that is half of the size or of the lifetime, it
    becomes the old one, and what was old is dropped.
    """

    def __init__(self, now: float) -> None:
        self._young: dict[int, T] = {}
        self._old: dict[int, T] = {}
        self._turned_at = now

    def get(self, key: int) -> T | None:
        return self._young.get(key) or self._old.get(key) if key else None

    def all(self) -> dict[int, T]:
        """The oldest first."""
        return self._old | self._young

    def put(self, now: float, key: int, value: T) -> None:
        age_s = now - self._turned_at
        if 2 * len(self._young) >= MAX_RESPONSES_KEPT or 2 * age_s >= _LIFETIME_S:
            self._old = self._young if age_s < _LIFETIME_S else {}
            self._young, self._turned_at = {}, now
        self._young[key] = value


Pins = Recent[Pin]  # By the key of the response's id.
