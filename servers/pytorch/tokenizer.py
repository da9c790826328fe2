"""A model's own tokenizer, as the front needs it."""

from collections.abc import Sequence
from typing import Any

from jinja2 import TemplateError
from transformers import AutoTokenizer


class ModelTokenizer:
    def __init__(self, model: str, vocabulary_size: int) -> None:
        self.vocabulary_size = vocabulary_size
        self._tokenizer: Any = AutoTokenizer.from_pretrained(model, clean_up_tokenization_spaces=False)

    def encode(self, text: str, add_special_tokens: bool) -> list[int]:
        return list(self._tokenizer.encode(text, add_special_tokens=add_special_tokens, verbose=False))

    def encode_chat(self, messages: list[dict[str, str]], add_generation_prompt: bool) -> list[int]:
        if not self._tokenizer.chat_template:
            raise ValueError("This model has no chat template: use /v1/completions.")
        try:
            text = self._tokenizer.apply_chat_template(
                messages, add_generation_prompt=add_generation_prompt, tokenize=False
            )
        except TemplateError as error:
            raise ValueError(f"The model's chat template refuses these messages: {error}") from None
        return self.encode(text, add_special_tokens=False)

    def decode(self, tokens: Sequence[int], skip_special_tokens: bool) -> str:
        return str(self._tokenizer.decode(list(tokens), skip_special_tokens=skip_special_tokens))
