"""How large a request is likely to be, beside the endpoint's average one. The paper has no such notion.

Size matters twice. A request of size s costs s times as much to serve but no more to send, so sand stays
near and boulders travel. And a leaf divides each latency by it, so a cell that is sent more boulders does
not seem to have slowed.

Requests fall into classes by the length of the prompt and by `max_tokens`, each to a factor of two. A
class's size is the mean of its latencies, each over what the cell's model expected. So nothing is assumed
of what those two lengths mean, and where they say nothing every size is 1.
"""

from msgspec import Struct

from router.core.request import Request

_MAX_BITS = 20  # So there are at most 21² classes.
_PRIOR_SAMPLES = 3  # A class starts with this many of average size.
_RATIO_MEMORY = 300  # In samples of the class.
# In samples of the endpoint. It is long, so that the unit of size outlasts a change in the mix.
_MIX_MEMORY = 100_000
_SMALLEST, _LARGEST = 0.05, 50.0


class _Class(Struct):
    ratio: float
    weight: float = _PRIOR_SAMPLES


class Sizes:
    def __init__(self) -> None:
        self._classes: dict[tuple[int, int], _Class] = {}
        self._mean = 1.0

    def of(self, request: Request) -> float:
        known = self._classes.get(_key(request))
        return min(max(known.ratio / self._mean, _SMALLEST), _LARGEST) if known else 1.0

    def record(self, request: Request, ratio: float) -> None:
        """The request took `ratio` times as long as an average one would have."""
        key = _key(request)
        known = self._classes.get(key) or self._classes.setdefault(key, _Class(self._mean))
        known.weight += 1
        known.ratio += (min(ratio, _LARGEST) - known.ratio) / min(known.weight, _RATIO_MEMORY)

    def review(self) -> None:
        """Holds the average size at 1. Sizes and models are each learned from the other, and could drift."""
        if total := sum(known.weight for known in self._classes.values()):
            self._mean = sum(known.weight * known.ratio for known in self._classes.values()) / total
        if total > _MIX_MEMORY:
            for known in self._classes.values():
                known.weight = max(known.weight / 2, _PRIOR_SAMPLES)


def _key(request: Request) -> tuple[int, int]:
    return min(request.tokens.bit_length(), _MAX_BITS), min(request.max_tokens.bit_length(), _MAX_BITS)
