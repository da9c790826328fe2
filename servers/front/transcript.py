"""Turns a growing list of tokens into text that is safe to send."""

from servers.engine import Generation, Tokenizer
from servers.front.requests import InferenceRequest


class Transcript:
    """Holds back half a character, and text that may yet prove to be the start of a stop string."""

    def __init__(self, generation: Generation, request: InferenceRequest, tokenizer: Tokenizer) -> None:
        self.generation = generation
        self.tokens = 0  # Read so far.
        self.finish_reason: str | None = None
        self.stop_reason: str | None = None
        self._request = request
        self._stops = request.stops
        self._tokenizer = tokenizer
        self._held = ""
        # A token's text can depend on those before it, so the last that were decoded stay as context.
        self._context = generation.prompt[-4:]
        self._undecoded: list[int] = []

    def read(self) -> str | None:
        """The text that the next token releases, which may be none. None if there is no next token."""
        output = self.generation.output
        if self.finish_reason or self.tokens == len(output):
            return None
        self._undecoded.append(output[self.tokens])
        self.tokens += 1
        if self.tokens == len(output):
            self.finish_reason = self.generation.finish_reason
        text = self._decode()
        return self._screen(text) if self._stops else text

    def _decode(self) -> str:
        skip = self._request.skip_special_tokens
        before = self._tokenizer.decode(self._context, skip)
        after = self._tokenizer.decode(self._context + self._undecoded, skip)
        if after.endswith("\N{REPLACEMENT CHARACTER}") and not self.finish_reason:
            return ""
        if len(after) > len(before):
            self._context, self._undecoded = self._undecoded, []
        else:
            self._undecoded = []
        return after[len(before) :]

    def _screen(self, new: str) -> str:
        text = self._held + new
        if found := [(text.index(stop), stop) for stop in self._stops if stop in text]:
            start, self.stop_reason = min(found)
            self.finish_reason = "stop"
            return text[:start] + (self.stop_reason if self._request.include_stop_str_in_output else "")
        safe = len(text) if self.finish_reason else max(0, len(text) - max(map(len, self._stops)) + 1)
        self._held = text[safe:]
        return text[:safe]
