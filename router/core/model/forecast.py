"""How long a request's prompt and reply will turn out to be. A router sees only bytes, and a limit.

An unstreamed reply with no `usage` is taken to have had the usual length. A request for `n` replies
counts as one in its server's load.
"""

from collections.abc import Sequence
from operator import mul
from typing import Annotated

from msgspec import Meta, Struct

from router.core.load import Job
from router.core.record import Ending
from router.core.request import Request
from router.protocol.script import TOKENS_PER_ESTIMATE

_TEMPLATE_TOKENS = 64  # The unit in which a chat template's own tokens are learned.
_COUNT_MEMORY = 10  # In replies.
_LEAST_RATE, _MOST_RATE = 0.05, 20.0
_MOST_SURPRISE = 4  # One prompt counts as at most this many times as long as was expected.

Rates = tuple[Annotated[float, Meta(ge=0, le=_MOST_RATE)], ...]

USUAL_OUTPUT = 200.0  # Until a reply has been seen.
_MAX_BITS = 20  # So there are at most 21² classes.
_PRIOR_SAMPLES = 3
_LENGTH_MEMORY = 300
_MAX_OUTPUT = 2**_MAX_BITS


class TokenRates:
    """True tokens for each one estimated from bytes, by the kind of text. A prompt may have several kinds."""

    def __init__(self) -> None:
        self.usual = 1.0  # Over the traffic's own mix.
        self._rates = [0.0, *TOKENS_PER_ESTIMATE]
        self._counts = 0

    @property
    def learned(self) -> Rates:
        return (self.usual, *self._rates) if self._counts else ()

    def adopt(self, learned: Rates) -> None:
        """A root takes a leaf's, which has the servers' counters too."""
        if len(learned) == 1 + len(self._rates):
            self.usual, self._rates = max(learned[0], _LEAST_RATE), [*learned[1:]]

    @staticmethod
    def amounts(request: Request) -> list[float]:
        """Its template, and then its estimate for each kind."""
        return [_TEMPLATE_TOKENS, max(request.tokens - sum(request.mix), 0), *request.mix]

    def count(self, amounts: Sequence[float]) -> float:
        return sum(map(mul, self._rates, amounts), 0.0)

    def correct(self, amounts: Sequence[float], tokens: float) -> None:
        """Normalized least mean squares: each kind takes a part of the error, by how much of it there was."""
        self._counts += 1
        gain, expected = 1 / min(self._counts, _COUNT_MEMORY), self.count(amounts)
        tokens = min(tokens, _MOST_SURPRISE * expected + _TEMPLATE_TOKENS)
        step = gain * (tokens - expected) / sum([amount * amount for amount in amounts])
        for kind, amount in enumerate(amounts[: len(self._rates)]):
            self._rates[kind] = min(
                max(self._rates[kind] + step * amount, _LEAST_RATE if kind else 0), _MOST_RATE
            )
        if estimate := sum(amounts[1:]):
            rate = min(max(tokens / estimate, _LEAST_RATE), _MOST_RATE)
            self.usual += gain * estimate / (estimate + _TEMPLATE_TOKENS) * (rate - self.usual)


class _Mean(Struct, gc=False):
    value: float = 0.0
    samples: int = 0

    def add(self, value: float) -> None:
        self.samples = min(self.samples + 1, _LENGTH_MEMORY)
        self.value += (value - self.value) / self.samples

    def beside(self, prior: float) -> float:
        return prior + (self.value - prior) * self.samples / (self.samples + _PRIOR_SAMPLES)


class ReplyLengths:
    """The mean reply of requests with about the same `max_tokens`, and then about the same prompt length.

    Many clients send a huge limit or none, so nothing is assumed of it but that it is a ceiling.
    """

    def __init__(self) -> None:
        self._all = _Mean(USUAL_OUTPUT)
        self._classes: dict[tuple[int, ...], _Mean] = {}

    @property
    def usual(self) -> float:
        return self._all.value

    def expected(self, request: Request) -> float:
        ceiling = request.max_tokens or _MAX_OUTPUT
        output = min(self._all.value, ceiling)
        for key in _classes(request):
            if known := self._classes.get(key):
                output = known.beside(output)
        return min(output, ceiling)

    def record(self, request: Request, output: float) -> None:
        self._all.add(output)
        for key in _classes(request):
            (self._classes.get(key) or self._classes.setdefault(key, _Mean())).add(output)


def _classes(request: Request) -> tuple[tuple[int, ...], ...]:
    limit = min(request.max_tokens.bit_length(), _MAX_BITS)
    return (limit,), (limit, min(request.tokens.bit_length(), _MAX_BITS))


class Forecast:
    def __init__(self) -> None:
        self.rates = TokenRates()
        self.lengths = ReplyLengths()
        self._prompts = _Mean()
        self._counted = _Mean(1.0)  # The share of replies whose length was seen.

    @property
    def usual(self) -> Job:
        return Job(self._prompts.value, self.lengths.usual)

    @property
    def knows_lengths(self) -> bool:
        return self._counted.value > 0.5

    def job(self, request: Request) -> Job:
        """Of a request that has just come."""
        self._prompts.add(prompt := self.rates.count(TokenRates.amounts(request)))
        return Job(prompt, self.lengths.expected(request))

    def learn(self, request: Request, ending: Ending) -> None:
        """From a request that has ended well."""
        if ending.prompt_tokens and request.tokens and not request.follows:  # Its history is not in its body.
            self.rates.correct(TokenRates.amounts(request), ending.prompt_tokens)
        if steps := ending.steps(request.choices):
            self.lengths.record(request, steps)
        self._counted.add(steps > 0)
