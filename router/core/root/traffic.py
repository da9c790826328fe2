"""Where a root has lately sent one endpoint's requests."""

import math
from collections.abc import Collection

_MEMORY_S = 5 / math.log(2)  # A half-life of five seconds.
_SHORTEST_S = 0.25


class Traffic:
    def __init__(self) -> None:
        self._requests: dict[str, float] = {}  # By cell.
        self._span_s = 0.0  # The time over which they came, decayed as they are.

    @property
    def rate_rps(self) -> float:
        return sum(self._requests.values()) / max(self._span_s, _SHORTEST_S)

    def count(self, cell: str) -> None:
        self._requests[cell] = self._requests.get(cell, 0) + 1

    def shares(self, cells: Collection[str]) -> dict[str, float]:
        total = sum(self._requests.values())
        return {cell: self._requests.get(cell, 0) / total for cell in cells} if total else {}

    def decay(self, elapsed_s: float, cells: Collection[str]) -> None:
        keep = math.exp(-elapsed_s / _MEMORY_S)
        self._requests = {cell: keep * count for cell, count in self._requests.items() if cell in cells}
        self._span_s = keep * (self._span_s + elapsed_s) if self._requests else 0.0
