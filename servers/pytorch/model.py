"""A transformers model that advances many sequences in one pass, with no padding.

The sequences' new tokens are packed into one row, so the weights are read once for all of them. Only
attention tells them apart: each attends to a history of keys and values that is its own.
"""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface, AutoModelForCausalLM

from servers.engine import Sampling

_ATTENTION = "dlb_packed"
_GROWTH_TOKENS = 256


@dataclass(slots=True)
class History:
    """The keys and values of one sequence."""

    states: Tensor  # [layer, key or value, head, position, channel], with positions to spare.
    length: int = 0

    def reserve(self, tokens: int) -> None:
        if self.length + tokens > self.states.shape[3]:
            layers, _, heads, _, channels = self.states.shape
            grown = self.states.new_empty(layers, 2, heads, self.length + tokens + _GROWTH_TOKENS, channels)
            grown[:, :, :, : self.length] = self.states[:, :, :, : self.length]
            self.states = grown

    def extend(self, block: Tensor) -> None:
        tokens = block.shape[3]
        self.reserve(tokens)
        self.states[:, :, :, self.length : self.length + tokens] = block
        self.length += tokens

    def copy(self, start: int, tokens: int) -> Tensor:
        return self.states[:, :, :, start : start + tokens].clone()


@dataclass(slots=True)
class Chunk:
    """The tokens that one sequence adds in a pass."""

    history: History
    tokens: list[int]
    _masks: dict[int | None, Tensor] = field(default_factory=dict)

    def mask(self, window: int | None) -> Tensor | None:
        """Which positions each new token may see."""
        start, device = self.history.length, self.history.states.device
        if len(self.tokens) == 1 and (window is None or start < window):
            return None
        if window not in self._masks:
            seen = torch.ones(len(self.tokens), start + len(self.tokens), dtype=torch.bool, device=device)
            self._masks[window] = seen.tril(start).triu(start - window + 1) if window else seen.tril(start)
        return self._masks[window]


class PackedModel:
    def __init__(self, name: str, device: str) -> None:
        """Raises ValueError for a model that cannot be run this way."""
        dtype = torch.float32 if device == "cpu" else "auto"  # Most CPUs only emulate 16-bit arithmetic.
        self._model: Any = AutoModelForCausalLM.from_pretrained(name, dtype=dtype)
        self._model.to(device).eval()
        config = self._model.config.get_text_config()
        self.vocabulary_size: int = config.vocab_size
        self.max_positions: int = getattr(config, "max_position_embeddings", 2_048)
        ends = self._model.generation_config.eos_token_id
        self.end_tokens = frozenset(ends if isinstance(ends, list) else [ends])
        heads = getattr(config, "num_key_value_heads", None) or config.num_attention_heads
        channels = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
        shape = (config.num_hidden_layers, 2, heads, 0, channels)
        self._no_states = torch.empty(shape, dtype=self._model.dtype, device=device)
        self.token_bytes: int = config.num_hidden_layers * 2 * heads * channels * self._no_states.itemsize
        self._pack_attention()

    def new_history(self) -> History:
        return History(self._no_states)

    @torch.inference_mode()
    def advance(self, chunks: list[Chunk]) -> Tensor:
        """Adds each chunk to its history, and returns the logits of the token after it."""
        tokens: list[int] = []
        positions: list[int] = []
        last = []
        for chunk in chunks:
            chunk.history.reserve(len(chunk.tokens))
            tokens += chunk.tokens
            positions += range(chunk.history.length, chunk.history.length + len(chunk.tokens))
            last.append(len(tokens) - 1)
        output = self._model(
            input_ids=self._tensor([tokens]),
            position_ids=self._tensor([positions]),
            logits_to_keep=self._tensor(last),
            use_cache=False,
            dlb_chunks=chunks,
        )
        for chunk in chunks:
            chunk.history.length += len(chunk.tokens)
        logits: Tensor = output.logits[0]
        return logits.float()

    @torch.inference_mode()
    def _pack_attention(self) -> None:
        """Swaps our attention in, and checks that the model still gives the same answer.

        One that keeps other state, such as a state-space model, would otherwise write nonsense in silence.
        """
        tokens = list(range(10, 18))
        expected = self._model(input_ids=self._tensor([tokens]), use_cache=False).logits[0, -1].float()
        self._model.set_attn_implementation(_ATTENTION)
        history = self.new_history()
        try:
            self.advance([Chunk(history, tokens[:-1])])
            logits = self.advance([Chunk(self.new_history(), tokens[:3]), Chunk(history, tokens[-1:])])[1]
            tolerance = 1e-3 if self._model.dtype == torch.float32 else 0.1
            agrees = bool(torch.dist(logits, expected) <= tolerance * torch.linalg.norm(expected))
        except (RuntimeError, TypeError, IndexError):
            agrees = False
        if not agrees:
            raise ValueError(f"the torch engine cannot run {type(self._model).__name__}: use --engine vllm")

    def _tensor(self, values: list[Any]) -> Tensor:
        return torch.tensor(values, device=self._no_states.device)


def _attend(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: None,
    *,
    dlb_chunks: list[Chunk],
    scaling: float | None = None,
    sliding_window: int | None = None,
    **_: object,
) -> tuple[Tensor, None]:
    new_states = torch.cat([key, value])
    outputs = []
    start = 0
    for chunk in dlb_chunks:
        count, length = len(chunk.tokens), chunk.history.length
        states = chunk.history.states[module.layer_idx, :, :, : length + count]
        states[:, :, length:] = new_states[:, :, start : start + count]
        queries, mask = query[:, :, start : start + count], chunk.mask(sliding_window)
        outputs.append(
            scaled_dot_product_attention(
                queries, states[:1], states[1:], mask, scale=scaling, enable_gqa=True
            )
        )
        start += count
    return torch.cat(outputs, dim=2).transpose(1, 2), None


AttentionInterface.register(_ATTENTION, _attend)


def sample(logits: Tensor, sampling: Sampling, generator: torch.Generator) -> int:
    if sampling.temperature < 1e-5:  # Dividing by less could overflow.
        return int(logits.argmax())
    chances = (logits.cpu() / sampling.temperature).softmax(0)
    if sampling.top_k or sampling.top_p < 1:
        likeliest = chances.topk(min(sampling.top_k or len(chances), len(chances))).values
        last = int((likeliest.cumsum(0)[:-1] < sampling.top_p * likeliest.sum()).sum())
        chances[chances < likeliest[last]] = 0
    return int(torch.multinomial(chances, 1, generator=generator))
