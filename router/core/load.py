"""What a request asks of a server, and the sum of that over the requests that a server has."""

from typing import NamedTuple

from msgspec import Struct

from router.protocol.bounds import Amount


class Job(NamedTuple):
    """A request's lengths in tokens, as they are expected to turn out."""

    prompt: float
    output: float

    @property
    def context(self) -> float:
        """What its average step of decoding reads."""
        return self.prompt + self.output / 2


class Reuse(Struct, frozen=True, gc=False):
    """Shares of a request's prompt, at one place."""

    cached: float = 0.0
    duplicated: float = 0.0  # Not cached here, though it is elsewhere, where one copy is enough.


COLD = Reuse()


class Load(Struct, frozen=True, array_like=True, gc=False):
    """A router's own counts are whole numbers, so that they return to exactly zero."""

    rif: Amount = 0
    waiting: Amount = 0  # Uncached prompt tokens that have no first token yet.
    backlog: Amount = 0  # The same, with each weighed by the attention that it needs.
    held: Amount = 0  # The requests' contexts, which every step reads.
    memory: Amount = 0  # The same, with a prefix that several of them share counted once.
    starting: Amount = 0  # The requests that have no first token yet.

    def plus(self, other: "Load", times: float = 1) -> "Load":
        return Load(
            self.rif + times * other.rif,
            self.waiting + times * other.waiting,
            self.backlog + times * other.backlog,
            self.held + times * other.held,
            self.memory + times * other.memory,
            self.starting + times * other.starting,
        )


IDLE = Load()
