"""The bodies of replies, whole and streamed."""

import secrets
import time
from typing import Any

import msgspec

from servers.front.requests import ChatRequest, InferenceRequest, StreamOptions
from servers.front.transcript import Transcript

DONE = b"data: [DONE]\n\n"


def event(data: bytes) -> bytes:
    return b"data: " + data + b"\n\n"


class Reply:
    def __init__(self, request: InferenceRequest, transcript: Transcript, model: str, engine: str) -> None:
        self._transcript = transcript
        self._is_chat = isinstance(request, ChatRequest)
        self._options = request.stream_options or StreamOptions()
        chat_object = "chat.completion.chunk" if request.stream else "chat.completion"
        self._head = {
            "id": f"{'chatcmpl' if self._is_chat else 'cmpl'}-{secrets.token_hex(8)}",
            "object": chat_object if self._is_chat else "text_completion",
            "created": int(time.time()),
            "model": model,
            "system_fingerprint": engine,
        }

    def whole(self, text: str) -> bytes:
        content = {"message": {"role": "assistant", "content": text}} if self._is_chat else {"text": text}
        return self._encode([self._choice(content)], with_usage=True)

    def opening(self) -> bytes:
        return self._chunk({"delta": {"role": "assistant", "content": ""}}) if self._is_chat else b""

    def delta(self, text: str) -> bytes:
        if not text and not self._transcript.finish_reason:
            return b""
        return self._chunk({"delta": {"content": text}} if self._is_chat else {"text": text})

    def closing(self) -> bytes:
        return (event(self._encode([], with_usage=True)) if self._options.include_usage else b"") + DONE

    def _chunk(self, content: dict[str, Any]) -> bytes:
        with_usage = bool(self._options.include_usage and self._options.continuous_usage_stats)
        return event(self._encode([self._choice(content)], with_usage))

    def _choice(self, content: dict[str, Any]) -> dict[str, Any]:
        ending = {
            "finish_reason": self._transcript.finish_reason,
            "stop_reason": self._transcript.stop_reason,
        }
        return {"index": 0, **content, "logprobs": None, **ending}

    def _encode(self, choices: list[dict[str, Any]], with_usage: bool) -> bytes:
        body = {**self._head, "choices": choices}
        if with_usage:
            generation, tokens = self._transcript.generation, self._transcript.tokens
            body["usage"] = {
                "prompt_tokens": len(generation.prompt),
                "total_tokens": len(generation.prompt) + tokens,
                "completion_tokens": tokens,
                "prompt_tokens_details": {"cached_tokens": generation.cached_tokens},
            }
        return msgspec.json.encode(body)
