"""One request of a trace, whatever its format."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

MAX_TOKENS = 100_000_000
MAX_TIME_US = 2**61


class LaterTurn(NamedTuple):
    """One that has no time of its own, and is sent a while after the reply before it."""

    delay_us: int
    prompt_tokens: int  # As the trace gives them.
    added_tokens: int  # To the conversation so far.
    output_tokens: int


class Request(NamedTuple):
    """Its fields are plain values, since it is also a row in SQLite."""

    at_us: int
    prompt_tokens: int
    output_tokens: int
    hash_ids: str  # With spaces between.
    block_tokens: int
    chat: str  # Its name, which later requests of the same conversation have as their parent.
    parent: str
    streamed: bool = True
    later_json: str = ""

    @property
    def later(self) -> list[LaterTurn]:
        return msgspec.json.decode(self.later_json, type=list[LaterTurn]) if self.later_json else []

    @property
    def last_us(self) -> int:
        """When its last turn would be sent, if replies took no time."""
        if not self.later_json:
            return self.at_us
        return min(self.at_us + sum(turn.delay_us for turn in self.later), MAX_TIME_US)

    def followed_by(self, later: Sequence[LaterTurn]) -> "Request":
        return self._replace(later_json=msgspec.json.encode(later).decode()) if later else self
