"""How slow each server is beside the others of its pool. The paper takes a cell's servers to be alike.

A pace is a reply's time for each token. Unlike its latency, that hardly depends on the request's size, so a
few replies tell an old GPU from a new one. What is known fades, so one that is passed over is tried again.
"""

import math

from msgspec import Struct

from router.core.leaf.server import Server

_HALF_LIFE_S = 30.0
_REVIEW_INTERVAL_S = 1.0
_PRIOR_SAMPLES = 1.0  # Of the usual pace.
_MAX_SAMPLES = 30.0
_NEGLIGIBLE_SAMPLES = 0.05
# Like servers differ a little by the batches that they happen to hold, which the load already shows.
_ALIKE = math.log(1.25)
_MAX_SPREAD = math.log(4)


class _Pace(Struct, gc=False):
    samples: float = 0.0
    log_s: float = 0.0  # Their mean.


class Paces:
    def __init__(self, now: float) -> None:
        self.slowness: dict[Server, float] = {}  # Beside the usual server's. Empty while all are alike.
        self._paces: dict[Server, _Pace] = {}
        self._reviewed_at = now

    def record(self, server: Server, token_s: float) -> None:
        pace = self._paces.get(server) or self._paces.setdefault(server, _Pace())
        if pace.samples < _MAX_SAMPLES:
            pace.samples += 1
        pace.log_s += (math.log(token_s) - pace.log_s) / pace.samples

    def review(self, now: float) -> None:
        if now - self._reviewed_at < _REVIEW_INTERVAL_S:
            return
        keep, self._reviewed_at = 0.5 ** ((now - self._reviewed_at) / _HALF_LIFE_S), now
        for pace in self._paces.values():
            pace.samples *= keep
        self._paces = {s: pace for s, pace in self._paces.items() if pace.samples > _NEGLIGIBLE_SAMPLES}
        usual = sum(pace.log_s for pace in self._paces.values()) / (len(self._paces) or 1)
        gaps = {
            server: min(max(pace.log_s - usual, -_MAX_SPREAD), _MAX_SPREAD)
            * (pace.samples / (pace.samples + _PRIOR_SAMPLES))
            for server, pace in self._paces.items()
        }
        alike = not gaps or max(gaps.values()) - min(gaps.values()) < _ALIKE
        self.slowness = {} if alike else {server: math.exp(gap) for server, gap in gaps.items()}
