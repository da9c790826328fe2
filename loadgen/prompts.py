"""Text of a given length, without a tokenizer.

Each word is common and has three letters, so with its space it is one token in the usual vocabularies, and
also by the rule of four characters to a token.
"""

import hashlib
from collections.abc import Sequence

from loadgen.sessions import Block

_VOCABULARY = """
    act add age ago aid aim air all and any arm art ask bad bag bar bed big bit box boy bus but buy can cap
    car cat cup cut day did dog dry due eat egg end eye fan far fat fee few fit fix fly for fun gap gas get
    got had has hat her him his hit hot how ice its job joy key kid law lay led leg let lie lot low man map
    may men met mix net new nor not now odd off oil old one our out own pay pen per put ran raw red row run
    sat saw say sea see set she sit six sky son sun tax tea ten the tip too top try two use was way who why
    win yes yet you
"""
_WORDS = 2 * _VOCABULARY.split()  # So that there is one for each value of a byte.


def words(tokens: int, salt: str, name: str) -> str:
    """The same salt and name give the same words. Any other pair differs from the start."""
    return " ".join([_WORDS[byte] for byte in hashlib.shake_128(f"{salt} {name}".encode()).digest(tokens)])


def words_after(blocks: Sequence[Block], tokens: int, salt: str, name: str) -> str:
    """So many words in all: those of the blocks, which other prompts share, and then its own."""
    parts = [words(block.tokens, salt, f"block {block.key}") for block in blocks]
    if own := tokens - sum(block.tokens for block in blocks):
        parts.append(words(own, salt, name))
    return " ".join(parts)
