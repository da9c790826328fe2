"""A key that every turn of a conversation has, from its first on, and that other conversations lack.

Affinity's keys will not do. The first of them are of a system prompt that all conversations share, and the
last change with each turn. What stays the same, and is the conversation's own, is its opening: all that comes
before the first answer to its user.
"""

import re
from collections.abc import Iterable, Iterator

import msgspec
from xxhash import xxh3_64

from router.protocol.keys import Piece, name_key

_USER = b'"user"'
# How the common chat templates, and people who write their own, begin a turn in a prompt of plain text.
_USERS_CUE = re.compile(r"[\n>|｜\[](?:user[\n:<>|｜]|human:|inst\]|### (?:user|human|instruction):)", re.I)
_ANSWERS_CUE = re.compile(
    r"[\n>|｜\[](?:assistant[\n:<>|｜]|assistant$|model\n|ai:|bot:|/inst\]|### (?:assistant|response):)", re.I
)
_MAX_SEARCHED = 2**18  # Characters.
_decode_string = msgspec.json.Decoder(str).decode


def conversation_key(prompt: Iterable[Piece], session: str = "") -> int:
    """A session's id is better still, since it also holds when a client trims or rewrites its history."""
    if session:
        return name_key(session)
    hasher = xxh3_64()
    for part in _opening(prompt):
        hasher.update(part)
    return hasher.intdigest()


def _opening(prompt: Iterable[Piece]) -> Iterator[bytes | memoryview]:
    """Roles are left out, so that a lone text equals a user's message. So are tools, which come and go."""
    message: list[Piece] = []
    has_asked = False
    for piece in prompt:
        if not piece.ends_message:
            message.append(piece)
            continue
        is_users = memoryview(piece.data) == _USER
        if has_asked and not is_users:
            return
        yield from map(_content, message)
        message, has_asked = [], is_users
    for piece in message:  # It is in no message, as with `/v1/completions`.
        yield _content(piece, is_transcript=True)


def _content(piece: Piece, *, is_transcript: bool = False) -> bytes | memoryview:
    """Text is unescaped, since not every client or proxy escapes alike."""
    try:
        text = _decode_string(piece.data) if piece.divisible else None
    except ValueError:
        text = None
    if text is None:
        return memoryview(piece.data)
    return (_first_turn(text) if is_transcript else text).rstrip().encode()


def _first_turn(text: str) -> str:
    """Without cues nothing tells where a shared preamble ends, so then the whole text counts."""
    searched = f"\n{text[:_MAX_SEARCHED]}"
    asks = _USERS_CUE.search(searched)
    answers = asks and _ANSWERS_CUE.search(searched, asks.end())
    return text[: answers.start() - 1] if answers else text
