"""What measurements leave open, worked out from a model's shape and a GPU's data sheet."""

from dataclasses import replace
from typing import NamedTuple

from servers.timing import Timing
from testbed.hardware.fitting import FREE_OF_COST

_MIB = 2**20
_MEMORY_SHARE = 0.9  # vLLM's default.
# Activations, CUDA graphs and buffers, on each GPU. It is what Qwen3-32B leaves unexplained on two H100s.
_RESERVED_BYTES = 4.9e9
_KV_BYTES = 2  # vLLM keeps keys and values in 16 bits unless told otherwise, whatever the weights are in.


class Model(NamedTuple):
    name: str
    title: str
    weights_gb: dict[str, float]  # By precision. The first is the one that it is published in.
    layers: int  # Those that attend to the whole context.
    heads: int
    kv_heads: int
    head_size: int


class Gpu(NamedTuple):
    name: str
    memory_mib: int
    bf16_teraflops: float  # Dense.
    terabytes_per_s: float


MODELS = {
    "qwen/qwen3-32b": Model("qwen3-32b", "Qwen3-32B", {"bf16": 65.5, "fp8": 34.3}, 64, 64, 8, 128),
    "meta-llama/llama-3.1-70b": Model(
        "llama3-70b", "Llama-3.1-70B", {"bf16": 141.1, "fp8": 72.7}, 80, 64, 8, 128
    ),
    "openai/gpt-oss-120b": Model("gpt-oss-120b", "gpt-oss-120b", {"fp4": 65.3}, 18, 64, 8, 64),
}
GPUS = {
    "h100_sxm": Gpu("h100", 81_559, 989, 3.35),
    "h200_sxm": Gpu("h200", 143_771, 989, 4.8),
    "b200_sxm": Gpu("b200", 183_359, 2_250, 8),
}


class Deployment(NamedTuple):
    """One server: a model, split over GPUs by tensor parallelism."""

    model: str
    precision: str
    gpu: str
    gpus: int

    def __str__(self) -> str:
        return f"{self.model} in {self.precision} on {self.gpus} x {self.gpu}"

    @property
    def name(self) -> str:
        model = MODELS[self.model]
        precision = "" if self.precision == next(iter(model.weights_gb)) else f"-{self.precision}"
        return f"{model.name}{precision}-{self.gpus}x{GPUS[self.gpu].name}"

    @property
    def about(self) -> str:
        gpus = f"{self.gpus} x {GPUS[self.gpu].name.upper()}"
        return f"{MODELS[self.model].title} in {self.precision.upper()} on {gpus}"

    def arithmetic(self) -> Timing:
        """Where a fit starts, with vLLM's limits on such GPUs. Raises ValueError if unknown."""
        model, gpu = MODELS.get(self.model), GPUS.get(self.gpu)
        if not model or not gpu or self.precision not in model.weights_gb:
            raise ValueError(f"its {'model' if gpu else 'GPU'} is not in {__name__.replace('.', '/')}.py")
        usable = self.gpus * (_MEMORY_SHARE * gpu.memory_mib * _MIB - _RESERVED_BYTES)
        token_bytes = 2 * _KV_BYTES * model.layers * max(model.kv_heads, self.gpus) * model.head_size
        tokens = int((usable - model.weights_gb[self.precision] * 1e9) / token_bytes)
        if tokens < Timing().block_tokens:
            raise ValueError("its weights leave no room for KV memory")
        pair_flops = (
            4 * model.layers * model.heads * model.head_size
        )  # Two products, each a multiply and an add.
        timing = replace(
            FREE_OF_COST,
            # The least that it can be: a cache of 8 bits, read at the memory's full speed.
            context_token_s=token_bytes / _KV_BYTES / (self.gpus * gpu.terabytes_per_s * 1e12),
            attention_pair_s=pair_flops / (self.gpus * gpu.bf16_teraflops * 1e12),
            max_num_seqs=1_024,
            max_num_batched_tokens=8_192,
        )
        return timing.with_memory(tokens)
