"""Replies in the shapes that vLLM 0.35.0 gives them, one in each API."""

import json
from typing import NamedTuple

from router.protocol.events import Usage
from tests.support.backend import DONE, event


def named(kind, **fields):
    return b"event: %b\ndata: %b\n\n" % (kind.encode(), json.dumps({"type": kind, **fields}).encode())


def chunk(finish_reason=None, **choice):
    return event({"id": "cmpl-1", "choices": [{"index": 0, **choice, "finish_reason": finish_reason}]})


def response(status, **fields):
    return {
        "id": "resp_1",
        "object": "response",
        "status": status,
        "error": None,
        "max_output_tokens": 3,
        "usage": None,
        **fields,
    }


class Recording(NamedTuple):
    path: str
    opening: bytes
    tokens: list[bytes]
    closing: bytes  # With no usage, where the API allows that.
    usage_closing: bytes
    id: str

    @property
    def whole(self):
        return self.opening + b"".join(self.tokens) + self.usage_closing


USAGE = Usage(33, 32, 3)
WORDS = ("Hé", "!", ' "error"')

_COUNTS = {"prompt_tokens": 33, "completion_tokens": 3, "prompt_tokens_details": {"cached_tokens": 32}}
_OPENAI_END = event({"id": "cmpl-1", "choices": [], "usage": _COUNTS}) + DONE
_ITEM = {"id": "msg_1", "type": "message", "role": "assistant", "content": []}
_RESPONSE_COUNTS = {"input_tokens": 33, "input_tokens_details": {"cached_tokens": 32}, "output_tokens": 3}
_RESPONSE_DONE = named("response.output_text.done", text="".join(WORDS)) + named(
    "response.output_item.done", item=_ITEM
)
_MESSAGE_COUNTS = {"input_tokens": 1, "output_tokens": 0, "cache_read_input_tokens": 32}
_BLOCK_STOP = named("content_block_stop", index=0)

RECORDINGS = {
    "chat": Recording(
        "/v1/chat/completions",
        chunk(delta={"role": "assistant", "content": ""}),
        [chunk(delta={"content": word}) for word in WORDS],
        chunk("length", delta={}) + DONE,
        chunk("length", delta={}) + _OPENAI_END,
        "cmpl-1",
    ),
    "completions": Recording(
        "/v1/completions", chunk(text=""), [chunk(text=word) for word in WORDS], DONE, _OPENAI_END, "cmpl-1"
    ),
    "responses": Recording(
        "/v1/responses",
        named("response.created", response=response("in_progress"))
        + named("response.in_progress", response=response("in_progress"))
        + named("response.output_item.added", item=_ITEM)
        + named("response.content_part.added", part={"type": "output_text", "text": ""}),
        [named("response.output_text.delta", delta=word, item_id="msg_1") for word in WORDS],
        _RESPONSE_DONE + named("response.completed", response=response("completed")),
        _RESPONSE_DONE
        + named("response.incomplete", response=response("incomplete", usage=_RESPONSE_COUNTS)),
        "resp_1",
    ),
    "messages": Recording(
        "/v1/messages",
        named(
            "message_start",
            message={"id": "msg_1", "type": "message", "content": [], "usage": _MESSAGE_COUNTS},
        )
        + named("content_block_start", content_block={"type": "text", "text": ""})
        + named("ping"),
        [named("content_block_delta", delta={"type": "text_delta", "text": word}) for word in WORDS],
        _BLOCK_STOP + named("message_stop"),
        _BLOCK_STOP
        + named("message_delta", delta={"stop_reason": "max_tokens"}, usage={"output_tokens": 3})
        + named("message_stop"),
        "msg_1",
    ),
}
