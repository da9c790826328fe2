"""One request of a trace, whatever its format."""

from typing import NamedTuple

MAX_TOKENS = 100_000_000
MAX_TIME_US = 2**61


class Request(NamedTuple):
    at_us: int
    prompt_tokens: int
    output_tokens: int
    hash_ids: str  # With spaces between.
    block_tokens: int
    chat: str  # Its name, which later requests of the same conversation have as their parent.
    parent: str
    streamed: bool = True
