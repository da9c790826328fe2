"""Whether vLLM servers fit on their GPUs.

On each of its GPUs a server needs its part of the weights, room for the keys and values (KV) of one whole
context, and some to work in. Where a size is in doubt the least is taken, so that a server which is refused
could not have started.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from servers.gpus import Gpu
from testbed.errors import UserError
from testbed.preflight import SKIP, gib
from testbed.preflight.model import Model

WORKING_BYTES = 2**30  # CUDA's context, activations and graphs.
LEAST_CONTEXT = 2_048  # What `--max-model-len auto` must find room for.

Flags = Mapping[str, str]  # vLLM's, as `servers.vllm.flag_values` gives them.

# With these the model is on other machines too, or in host memory, or is not what its files say.
_BEYOND_ESTIMATE = ("--config", "--nnodes", "--data-parallel-size", "--offload-group-size", "--hf-overrides")
_DTYPE_BYTES = {"float32": 4, "float": 4, "float16": 2, "bfloat16": 2, "half": 2}


class Need(NamedTuple):
    """On each of a server's GPUs."""

    weights_bytes: float
    kv_bytes: float

    @property
    def total_bytes(self) -> float:
        return self.weights_bytes + self.kv_bytes + WORKING_BYTES


class Claim(NamedTuple):
    """A server, on the GPUs that it can see."""

    gpus: Sequence[Gpu]
    flags: Flags


def check_memory(model: Model, claims: Sequence[Claim], spare_bytes: int = 0) -> None:
    """Each server in turn takes its share of what those before it left."""
    if not can_estimate(model, claims):
        return
    left = {gpu: gpu.free_bytes for claim in claims for gpu in claim.gpus}
    for claim in claims:
        need = need_of(model, claim.flags)
        share = _number(claim.flags, "--gpu-memory-utilization") or 1.0
        for gpu in _used_by(claim, model):
            if (free := left[gpu]) is None or not gpu.total_bytes:
                continue
            if need.total_bytes + spare_bytes > (room := min(free, int(share * gpu.total_bytes))):
                tenants = sum(gpu in other.gpus for other in claims)
                raise UserError(_shortage(model, need, claim, gpu, room, tenants))
            sizes_itself = "--kv-cache-memory-bytes" in claim.flags
            left[gpu] = free - int(need.total_bytes if sizes_itself else room)


def can_estimate(model: Model, claims: Iterable[Claim]) -> bool:
    return bool(model.weights) and not any(
        claim.flags.keys() & _BEYOND_ESTIMATE or claim.flags.get("--distributed-executor-backend") == "ray"
        for claim in claims
    )


def need_of(model: Model, flags: Flags) -> Need:
    tensor, pipeline = _parallelism(flags)
    offloaded_bytes = (_number(flags, "--cpu-offload-gb") or 0) * 2**30
    loaded_bytes = sum(model.weights.values()) * _loaded_share(model.config, flags)
    kv_bytes = _number(flags, "--kv-cache-memory-bytes") or (
        _context(model, flags) * _token_bytes(model, flags, tensor) / pipeline
    )
    return Need(max(loaded_bytes / (tensor * pipeline) - offloaded_bytes, 0), kv_bytes)


def splits_over(model: Model, gpus: int) -> bool:
    """Tensor parallelism gives each GPU as many attention heads."""
    return _shape(model, "num_attention_heads", "n_head") % gpus == 0


def _used_by(claim: Claim, model: Model) -> Sequence[Gpu]:
    tensor, pipeline = _parallelism(claim.flags)
    if tensor * pipeline > len(claim.gpus):
        raise UserError(
            f"a server is to be split over {tensor * pipeline} GPUs, and is given {len(claim.gpus)}: "
            "lower its --tensor-parallel-size, or give it more GPUs"
        )
    if not splits_over(model, tensor):
        raise UserError(
            f"the {_shape(model, 'num_attention_heads', 'n_head')} attention heads of {model.name} do not "
            f"divide among {tensor} GPUs: give each server a number of GPUs that divides them"
        )
    return claim.gpus[: tensor * pipeline]


def _shortage(model: Model, need: Need, claim: Claim, gpu: Gpu, room: int, tenants: int) -> str:
    """The remedy is the least change that would be enough."""
    free, total = gpu.free_bytes or 0, gpu.total_bytes or 0
    shortest = need_of(model, {**claim.flags, "--max-model-len": "auto"})
    has = f"has {gib(free)} free of {gib(total)}"
    if room < free and shortest.total_bytes <= free:
        has = f"leaves {gib(room)} for {f'one of its {tenants} servers' if tenants > 1 else 'it'}"
    if shortest.total_bytes <= room:
        remedy = "shorten the context, with --max-model-len auto"
    elif tenants > 1 and need.total_bytes <= free:
        remedy = "put fewer servers on that GPU"
    elif need.total_bytes <= free:
        remedy = "raise --gpu-memory-utilization"
    elif shortest.total_bytes <= total:
        remedy = "stop what else uses it (see nvidia-smi), or choose another with CUDA_VISIBLE_DEVICES"
    else:
        remedy = "choose a smaller or quantised model, or split it over more GPUs"
    return (
        f"{model.name} needs {gib(need.total_bytes)} of GPU memory (weights {gib(need.weights_bytes)}, "
        f"KV {gib(need.kv_bytes)}), and GPU {gpu.id} ({gpu.name}) {has}: {remedy} ({SKIP}=1 tries anyway)"
    )


def _loaded_share(config: Mapping[str, Any], flags: Flags) -> float:
    """The weights in memory, over their size in the files."""
    if config.get("quantization_config") or not config:
        return 1
    stored_bytes = _DTYPE_BYTES.get(str(config.get("dtype") or config.get("torch_dtype")), 2)
    if method := flags.get("--quantization"):  # It is applied as they load.
        return (1 if "8" in method else 0.5) / stored_bytes
    return _DTYPE_BYTES.get(flags.get("--dtype", ""), 2) / stored_bytes


def _context(model: Model, flags: Flags) -> float:
    longest = _shape(model, "max_position_embeddings", "n_positions")
    if "--max-model-len" not in flags:
        return longest
    return _number(flags, "--max-model-len") or min(LEAST_CONTEXT, longest or LEAST_CONTEXT)


def _token_bytes(model: Model, flags: Flags, tensor: int) -> float:
    value_bytes = 2 if flags.get("--kv-cache-dtype", "auto") in ("auto", *_DTYPE_BYTES) else 1
    if latent := _shape(model, "kv_lora_rank"):  # Every GPU keeps the whole of a latent.
        return _full_layers(model) * (latent + _shape(model, "qk_rope_head_dim")) * value_bytes
    heads = _shape(model, "num_attention_heads", "n_head")
    kv_heads = 1 if _text(model).get("multi_query") else _shape(model, "num_key_value_heads") or heads
    head_size = _shape(model, "head_dim") or _shape(model, "hidden_size", "n_embd") // max(heads, 1)
    return _full_layers(model) * 2 * max(kv_heads // tensor, 1) * head_size * value_bytes


def _full_layers(model: Model) -> int:
    """Those that keep the whole context, and not a window or a state of fixed size."""
    config = _text(model)
    if isinstance(kinds := config.get("layer_types"), list):
        return sum(kind in ("full_attention", "attention") for kind in kinds)
    has_window = config.get("sliding_window") and config.get("use_sliding_window", True)
    is_hybrid = any(re.search("mamba|linear_|hybrid|chunk", key) for key in config)
    return 0 if has_window or is_hybrid else _shape(model, "num_hidden_layers", "n_layer")


def _text(model: Model) -> Mapping[str, Any]:
    """A model that also reads images keeps the shape of its language part apart."""
    inner = model.config.get("text_config")
    return inner if isinstance(inner, dict) else model.config


def _shape(model: Model, *keys: str) -> int:
    """0 if the model does not say."""
    sizes = map(_text(model).get, keys)
    return next((size for size in sizes if isinstance(size, int) and 0 < size < 2**32), 0)


def _parallelism(flags: Flags) -> tuple[int, int]:
    tensor, pipeline = (_number(flags, f"--{kind}-parallel-size") or 1 for kind in ("tensor", "pipeline"))
    return max(int(tensor), 1), max(int(pipeline), 1)


def _number(flags: Flags, flag: str) -> float | None:
    """None unless it is above 0. As vLLM reads them, 8k is 8,000 and 8K is 8,192."""
    text, unit = flags.get(flag, ""), 1
    if text and (power := "kmgt".find(text[-1].lower()) + 1):
        text, unit = text[:-1], (1024 if text[-1].isupper() else 1000) ** power
    with suppress(ValueError):
        if 0 < (value := float(text) * unit) < 2**63:
            return value
    return None
