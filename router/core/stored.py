"""Where each stored response is, so that a request that names one can be sent there."""

from typing import NamedTuple

MAX_RESPONSES_KEPT = 100_000
_LIFETIME_S = 86_400.0


class Pin(NamedTuple):
    """The one place that holds a stored response."""

    model: str
    place: str
    tenant: str = ""  # Its owner.


class Pins:
    """Bounded in size and in age.

    Entries are written to the young generation. When that is half of the size or of the lifetime, it
    becomes the old one, and what was old is dropped.
    """

    def __init__(self, now: float) -> None:
        self._young: dict[int, Pin] = {}
        self._old: dict[int, Pin] = {}
        self._turned_at = now

    def get(self, response: int) -> Pin | None:
        return self._young.get(response) or self._old.get(response) if response else None

    def all(self) -> dict[int, Pin]:
        """The oldest first."""
        return self._old | self._young

    def put(self, now: float, response: int, pin: Pin) -> None:
        age_s = now - self._turned_at
        if 2 * len(self._young) >= MAX_RESPONSES_KEPT or 2 * age_s >= _LIFETIME_S:
            self._old = self._young if age_s < _LIFETIME_S else {}
            self._young, self._turned_at = {}, now
        self._young[response] = pin
