"""The hardware file. Those that DLB ships and those that `dlb calibrate` writes are alike."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import msgspec
import yaml
from msgspec import Meta, Struct

from router.config.document import ConfigError, Document, unknown
from servers.timing import Timing

VERSION = 1
SHIPPED = Path(__file__).with_name("profiles")

_Cost = Annotated[float, Meta(ge=0, le=1e9)]
_Size = Annotated[int, Meta(ge=1, le=10**12)]
_Share = Annotated[float, Meta(ge=0)]


class StepCosts(Struct, frozen=True, kw_only=True):
    base_ms: Annotated[float, Meta(ge=1e-6, le=1e9)]
    decode_token_us: _Cost
    prompt_token_us: _Cost
    context_token_ns: _Cost
    attention_pair_ns: _Cost


class FitError(Struct, frozen=True, kw_only=True):
    """Of mean latency, as a share, on measurements that the fit did not see."""

    mean: _Share
    worst: _Share
    measurements: _Size


class Profile(Struct, frozen=True, kw_only=True):
    version: int = VERSION
    about: str = ""
    source: str = ""
    error: FitError | None = None
    step: StepCosts
    kv_cache_tokens: _Size | None = None  # Without it, running requests always fit.
    block_size: Annotated[int, Meta(ge=1, le=4096)] = 16
    max_num_seqs: _Size
    max_num_batched_tokens: _Size
    max_model_len: Annotated[int, Meta(ge=2, le=10**12)] = Timing().max_model_len

    def __post_init__(self) -> None:
        if self.kv_cache_tokens and self.kv_cache_tokens < max(self.block_size, 2):
            raise ValueError(f"kv_cache_tokens must hold a block, of {self.block_size} tokens")

    def timing(self) -> Timing:
        step = self.step
        timing = Timing(
            base_s=step.base_ms / 1e3,
            decode_token_s=step.decode_token_us / 1e6,
            prompt_token_s=step.prompt_token_us / 1e6,
            context_token_s=step.context_token_ns / 1e9,
            attention_pair_s=step.attention_pair_ns / 1e9,
            max_num_seqs=self.max_num_seqs,
            max_num_batched_tokens=self.max_num_batched_tokens,
            max_model_len=self.max_model_len,
            block_tokens=self.block_size,
        )
        return timing.with_memory(self.kv_cache_tokens) if self.kv_cache_tokens else timing

    def as_yaml(self) -> str:
        fields = {key: value for key, value in msgspec.to_builtins(self).items() if value is not None}
        return yaml.safe_dump(fields, sort_keys=False, width=200)


def profile_of(timing: Timing, *, about: str, source: str, errors: Iterable[float]) -> Profile:
    sizes = [abs(error) for error in errors]
    return Profile(
        about=about,
        source=source,
        error=FitError(
            mean=round(sum(sizes) / len(sizes), 4), worst=round(max(sizes), 4), measurements=len(sizes)
        ),
        step=StepCosts(
            base_ms=_rounded(timing.base_s * 1e3),
            decode_token_us=_rounded(timing.decode_token_s * 1e6),
            prompt_token_us=_rounded(timing.prompt_token_s * 1e6),
            context_token_ns=_rounded(timing.context_token_s * 1e9),
            attention_pair_ns=_rounded(timing.attention_pair_s * 1e9),
        ),
        kv_cache_tokens=timing.cache_tokens if timing.paged else None,
        block_size=timing.block_tokens,
        max_num_seqs=timing.max_num_seqs,
        max_num_batched_tokens=timing.max_num_batched_tokens,
        max_model_len=timing.max_model_len,
    )


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))


def resolved(name: str, folder: Path = Path()) -> str:
    """A shipped profile's name in lower case, or else a file's whole path, starting from `folder`."""
    name = name.strip()
    if name.lower() in shipped_names():
        return name.lower()
    path = folder / os.path.expanduser(name)  # noqa: PTH111 (never raises)
    if os.path.isfile(path) or "/" in name or path.suffix.lower() in (".yaml", ".yml", ".json"):  # noqa: PTH113
        return str(path.absolute())
    raise ConfigError(unknown("hardware", name, shipped_names()))


def load_profile(name: str) -> Profile:
    """By a shipped profile's name, or a file's path. Raises ConfigError."""
    name = resolved(name)
    path = SHIPPED / f"{name}.yaml" if name in shipped_names() else Path(name)
    return Document(path).read(Profile, version=VERSION)


def _rounded(value: float) -> float:
    return float(f"{round(value, 6):.4g}")
