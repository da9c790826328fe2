"""What an emulated server is made of: the costs of a step, and the sizes that bound its batch.

With no hardware named, three rates give the costs. They were not measured:

    step time = 1 / decode rate + requests decoding / batch rate + prompt tokens / prefill rate
"""

from dataclasses import dataclass, replace
from typing import Self

# The server that runs when no hardware is named: round figures for a mid-size model, in tokens a second.
DECODE_RATE = 80.0  # The limit for one request.
BATCH_RATE = 5_000.0  # The limit for the whole batch.
PREFILL_RATE = 10_000.0

COSTS = ("base_s", "decode_token_s", "prompt_token_s", "context_token_s", "attention_pair_s")


@dataclass(frozen=True, slots=True, kw_only=True)
class Timing:
    base_s: float = 1 / DECODE_RATE
    decode_token_s: float = 1 / BATCH_RATE
    prompt_token_s: float = 1 / PREFILL_RATE
    context_token_s: float = 0.0
    attention_pair_s: float = 0.0

    max_num_seqs: int = 64
    max_num_batched_tokens: int = 2_048
    max_model_len: int = 131_072
    cache_tokens: int = 262_144
    block_tokens: int = 16
    paged: bool = False  # Whether running requests must fit in `cache_tokens` too, as they must in vLLM.

    def __post_init__(self) -> None:
        if self.paged and self.max_model_len > (
            room := self.cache_tokens - self.cache_tokens % self.block_tokens
        ):
            raise ValueError(f"a context of {self.max_model_len:,} tokens needs more KV memory than {room:,}")

    def step_s(
        self, decoding: float, prompt_tokens: float = 0, context: float = 0, pairs: float = 0
    ) -> float:
        """`context` is the tokens that decoding requests read. `pairs` is as `attention_pairs` counts."""
        return (
            self.base_s
            + self.decode_token_s * decoding
            + self.prompt_token_s * prompt_tokens
            + self.context_token_s * context
            + self.attention_pair_s * pairs
        )

    def faster(self, speed: float) -> Self:
        return replace(self, **{cost: getattr(self, cost) / speed for cost in COSTS})

    def with_rates(
        self,
        decode_rate: float = DECODE_RATE,
        batch_rate: float = BATCH_RATE,
        prefill_rate: float = PREFILL_RATE,
    ) -> Self:
        return replace(
            self, base_s=1 / decode_rate, decode_token_s=1 / batch_rate, prompt_token_s=1 / prefill_rate
        )

    def with_memory(self, tokens: int) -> Self:
        """With KV memory that running requests must fit in, and a context no longer than that holds."""
        tokens -= tokens % self.block_tokens
        return replace(self, paged=True, cache_tokens=tokens, max_model_len=min(self.max_model_len, tokens))

    def alone_s(self, prompt_tokens: float, output_tokens: float) -> float:
        """The latency of a request that has the server to itself, and misses the cache."""
        chunks = -(-prompt_tokens // self.max_num_batched_tokens)
        prefill_s = self.step_s(0, prompt_tokens, 0, attention_pairs(0, prompt_tokens))
        decode_s = (output_tokens - 1) * self.step_s(1, 0, prompt_tokens + output_tokens / 2)
        return (chunks - 1) * self.base_s + prefill_s + decode_s

    def capacity_rps(self, prompt_tokens: float, output_tokens: float) -> float:
        """How many such requests it completes a second, with a full batch and no cache hits."""
        context = prompt_tokens + output_tokens / 2
        batch = (
            max(1, min(self.max_num_seqs, self.cache_tokens / context)) if self.paged else self.max_num_seqs
        )
        # Each step ends `batch / output_tokens` requests, and so begins as many.
        begun = batch / output_tokens
        pairs = begun * attention_pairs(0, prompt_tokens)
        return begun / self.step_s(batch, begun * prompt_tokens, batch * context, pairs)


def attention_pairs(computed: float, new: float) -> float:
    """Pairs of a new prompt token and an earlier one."""
    return new * (computed + new / 2)
