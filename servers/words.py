"""The emulated engine's tokenizer, which needs no vocabulary file.

A token is a word of up to nine letters with the space before it, or else one character. Its id spells
it, so every process agrees on the ids and any text decodes to itself.
"""

import re
import string
import sys
from collections.abc import Sequence
from functools import lru_cache

_LETTERS = 9  # Keeps ids below 2**53, which JavaScript can hold.
_PIECE = re.compile(rf" ?[A-Za-z][a-z]{{0,{_LETTERS - 1}}}|.", re.DOTALL)
_DIGITS = string.digits + string.ascii_lowercase

# Code points come first, then the marks around a chat message, then words.
_START, _END, _FIRST_WORD = range(sys.maxunicode + 1, sys.maxunicode + 4)
_MARKS = {_START: "<|start|>", _END: "<|end|>"}
_SPACED, _CAPITALIZED, _FORMS = 1, 2, 4


class WordTokenizer:
    vocabulary_size: int = _FIRST_WORD + 36**_LETTERS * _FORMS

    def encode(self, text: str, add_special_tokens: bool = False) -> list[int]:
        return list(map(token_of, _PIECE.findall(text)))

    def encode_chat(self, messages: list[dict[str, str]], add_generation_prompt: bool = True) -> list[int]:
        tokens = []
        for message in messages:
            tokens += [_START, *self.encode(f"{message['role']}\n{message['content']}"), _END]
        if add_generation_prompt:
            tokens += [_START, *self.encode("assistant\n")]
        return tokens

    def decode(self, tokens: Sequence[int], skip_special_tokens: bool = False) -> str:
        if skip_special_tokens:
            tokens = [token for token in tokens if token not in _MARKS]
        return "".join(map(_piece_of, tokens))


@lru_cache(maxsize=16_384)
def token_of(piece: str) -> int:
    if len(piece) == 1:
        return ord(piece)
    word = piece.lstrip()
    form = _SPACED * (word != piece) + _CAPITALIZED * word[0].isupper()
    return _FIRST_WORD + int(word, 36) * _FORMS + form


@lru_cache(maxsize=16_384)
def _piece_of(token: int) -> str:
    if token < _FIRST_WORD:
        is_surrogate = 0xD800 <= token <= 0xDFFF  # JSON cannot carry one alone.
        return _MARKS.get(token) or ("\N{REPLACEMENT CHARACTER}" if is_surrogate else chr(token))
    number, form = divmod(token - _FIRST_WORD, _FORMS)
    word = ""
    while number:
        number, digit = divmod(number, 36)
        word = _DIGITS[digit] + word
    return " " * (form & _SPACED) + (word.capitalize() if form & _CAPITALIZED else word)
