"""What one event of a reply says, in chat, completions, the Responses API or Anthropic's messages.

A reply that is not a stream is read as one event. It is the structure that counts, so the word "error" in a
model's text means nothing.
"""

from typing import Any, NamedTuple

import msgspec
from msgspec import Raw, Struct

from router.protocol.bounds import Count

_LAST = frozenset({"message_stop", "response.completed", "response.incomplete", "response.failed"})
_FAMILIES = ("response.", "message_", "content_block_", "ping")
_PROSE = ("message", "reasoning", "text", "thinking")  # Any other item or block begins a tool call.
_BAD_FINISHES = ("abort", "error")
# By an error's type or code, in lower case and less its underscores and the word "error".
_STATUSES = {
    **dict.fromkeys(("invalidrequest", "badrequest", "validation", "invalidprompt"), 400),
    **dict.fromkeys(("contextlengthexceeded", "exceedcontextsize", "unprocessableentity"), 400),
    **dict.fromkeys(("permission", "permissiondenied"), 403),
    **dict.fromkeys(("ratelimit", "ratelimitexceeded"), 429),
    "authentication": 401,
    "notfound": 404,
    "requesttoolarge": 413,
}


class Usage(NamedTuple):
    prompt_tokens: int | None = None
    cached_tokens: int | None = None
    output_tokens: int | None = None


class _Details(Struct, gc=False):
    cached_tokens: Count | None = None


class _Counts(Struct, gc=False):
    prompt_tokens: Count | None = None
    prompt_tokens_details: _Details | None = None
    input_tokens: Count | None = None
    input_tokens_details: _Details | None = None
    cache_read_input_tokens: Count | None = None
    cache_creation_input_tokens: Count | None = None
    completion_tokens: Count | None = None
    output_tokens: Count | None = None


class _Choice(Struct, gc=False):
    delta: Any = None
    text: Any = None
    finish_reason: Any = None


class Event(Struct, gc=False):
    id: Any = None
    type: Any = None
    object: Any = None
    error: Any = None
    code: Any = None
    error_type: Any = None
    choices: list[_Choice] | None = None
    delta: Any = None
    item: Any = None
    content_block: Any = None
    usage: Raw = Raw()
    response: "Event | str | None" = None
    message: "Event | str | None" = None

    @property
    def is_token(self) -> bool:
        """Whether it has content, reasoning or a tool call. One of no known kind is taken to.

        The agent and the load generator have the same rule.
        """
        if self.choices is not None:
            return any(choice.text or _says_something(choice.delta) for choice in self.choices)
        if not isinstance(self.type, str) or not self.type.startswith(_FAMILIES):
            return not self._is_error
        if isinstance(begun := self.item or self.content_block, dict) and not self.type.endswith(".done"):
            return begun.get("type") not in _PROSE or bool(begun.get("text") or begun.get("thinking"))
        return self.type != "message_delta" and _says_something(self.delta)

    @property
    def is_last(self) -> bool:
        return isinstance(self.type, str) and self.type in _LAST

    @property
    def _is_error(self) -> bool:
        has_error = self.error not in (None, False, "") or self.object == "error"
        return has_error or self.type in ("error", "response.failed")

    def error_status(self) -> int:
        """The HTTP status that its failure stands for, or 0. A failure of no known kind is the server's."""
        if not self._is_error:
            for choice in self.choices or ():
                if choice.finish_reason in _BAD_FINISHES:
                    return 500
            return 0
        error = self.error if isinstance(self.error, dict) else {}
        clues = [
            str(clue)
            for clue in (error.get("code"), self.code, error.get("type"), self.type, self.error_type)
        ]
        codes = (int(clue) for clue in clues if len(clue) == 3 and clue.isdecimal() and clue[0] in "45")
        kinds = (_STATUSES.get(clue.lower().replace("_", "").replace("error", "")) for clue in clues)
        return next(codes, 0) or next(filter(None, kinds), 500)

    def error_message(self) -> str:
        said = self.error.get("message") if isinstance(self.error, dict) else self.error or self.message
        return said if isinstance(said, str) else ""

    def counted(self, before: Usage) -> Usage:
        """What is known after it. Anthropic gives the input in one event, and the output in another."""
        try:
            usage = _decode_counts(self.usage)
        except _UNREADABLE:
            return before
        output = usage.completion_tokens or usage.output_tokens or before.output_tokens
        tokens = usage.prompt_tokens or usage.input_tokens
        if tokens is None:
            return Usage(before.prompt_tokens, before.cached_tokens, output)
        cached = usage.cache_read_input_tokens  # Anthropic's count of the input leaves these out.
        tokens += (cached or 0) + (usage.cache_creation_input_tokens or 0)
        details = usage.prompt_tokens_details or usage.input_tokens_details
        return Usage(tokens, details.cached_tokens if details else cached, output)


_decode_event = msgspec.json.Decoder(Event).decode
_decode_counts = msgspec.json.Decoder(_Counts).decode
_UNREADABLE = (ValueError, RecursionError)


def read_event(data: bytes) -> Event | None:
    """None if it is no JSON object."""
    try:
        return _decode_event(data)
    except _UNREADABLE:
        return None


def _says_something(delta: Any) -> bool:
    if isinstance(delta, dict):
        return any(value for name, value in delta.items() if name not in ("role", "type"))
    return bool(delta)
