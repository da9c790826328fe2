"""The long prompts that have lately come to a cell, which its leaves pass on in their reports.

Roots of different cells never speak to each other. Without this each would find a document's cache by itself,
and every cell would end up holding every document. A report has only the newest few, so that it stays small.
"""

from collections import deque

from router.core.messages import Probe, Sent

_KEPT = 32
_PER_REPORT = 4
_LEAST_TOKENS = 1_000  # A shorter prompt is not worth a journey.


class Arrivals:
    def __init__(self) -> None:
        self._newest_first: deque[tuple[float, Sent]] = deque(maxlen=_KEPT)

    def note(self, now: float, sent: Sent) -> None:
        if sent.origin and sent.is_new and sent.keys.tokens >= _LEAST_TOKENS:
            self._newest_first.appendleft((now, sent))

    def news_for(self, now: float, probe: Probe) -> tuple[Sent, ...]:
        news: list[Sent] = []
        for at, sent in self._newest_first:
            if now - at >= probe.since_s or len(news) == _PER_REPORT:
                break
            if sent.origin != probe.origin:
                news.append(sent)
        return tuple(news)
