"""A request's affinity keys: its session, and chained hashes of its prompt.

Each hash covers the prompt from its start to a checkpoint, so two prompts share keys exactly as far as
they share text. Where the checkpoints fall depends only on what comes before them, so a later turn of a
conversation repeats the keys of the earlier ones. They thin out as the prompt grows: at the end of each
of the first messages, then of every second one, and so on; and at growing offsets inside long text.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Annotated

from msgspec import Meta, Raw, Struct
from xxhash import xxh3_64, xxh3_64_intdigest

from router.protocol.bounds import Count

MAX_KEYS = 96
_FIRST_OFFSET_TOKENS = 128
_OFFSET_GROWTH = 1.25
_DENSE_MESSAGES = 16


class Keys(Struct, frozen=True, array_like=True):
    chain: Annotated[list[tuple[int, Count]], Meta(max_length=MAX_KEYS)]  # A hash, and the tokens it covers.
    session: int = 0
    open_ended: bool = False  # A longer prompt will lack the last key. Only earlier releases read it.

    @property
    def tokens(self) -> int:
        return self.chain[-1][1] if self.chain else 0


class Piece(Struct, frozen=True, gc=False):
    """A run of a prompt's bytes, as they are in the body."""

    data: Raw | bytes
    tokens: float
    ends_message: bool = False
    divisible: bool = True  # An image is not.


def name_key(*parts: str) -> int:
    """A key for an id, which shares nothing with that of any other id."""
    return xxh3_64_intdigest(repr(parts).encode(errors="replace")) or 1


@lru_cache(maxsize=1024)
def _key_of_model(model: str) -> int:
    return name_key(model, "")


def make_keys(pieces: Iterable[Piece], *, model: str, salt: str, session: str) -> Keys:
    hasher = xxh3_64(seed=name_key(model, salt) if salt else _key_of_model(model))
    chain: list[tuple[int, int]] = []
    position, offset, messages = 0.0, _FIRST_OFFSET_TOKENS, 0
    open_ended = False

    for piece in pieces:
        data, tokens = piece.data, piece.tokens
        end = position + tokens
        if offset >= end:
            hasher.update(data)
        else:
            view, done = memoryview(data), 0
            while offset < end:
                if piece.divisible:
                    cut = round((offset - position) / tokens * len(view))
                    hasher.update(view[done:cut])
                    chain.append((hasher.intdigest(), offset))
                    done = cut
                offset = int(offset * _OFFSET_GROWTH)
            hasher.update(view[done:])
        position, open_ended = end, True
        if piece.ends_message:
            messages += 1
            if messages % (1 << (messages // _DENSE_MESSAGES).bit_length()) == 0:
                chain.append((hasher.intdigest(), int(position)))
                open_ended = False

    if open_ended or len(chain) > MAX_KEYS:
        chain[MAX_KEYS - 1 :], open_ended = [], True
        chain.append((hasher.intdigest(), int(position)))
    return Keys(chain, name_key(model, salt, session) if session else 0, open_ended)
