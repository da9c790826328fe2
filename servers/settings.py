"""What `dlb server` was asked for. Settings that vLLM also has keep its names."""

from dataclasses import dataclass
from typing import Literal

DEFAULT_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"

Device = Literal["auto", "cpu", "cuda"]


class StartError(Exception):
    """A server cannot start as asked. The message is one line that names the cause."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`None` leaves a choice to the engine."""

    host: str = "127.0.0.1"
    port: int = 8200
    model: str = DEFAULT_MODEL
    served_model_names: tuple[str, ...] = ()
    device: Device = "auto"
    threads: int | None = None
    max_num_seqs: int | None = None
    max_num_queued_reqs: int | None = None
    max_num_batched_tokens: int | None = None
    max_model_len: int | None = None
    cache_tokens: int | None = None
    shutdown_timeout_s: int = 30
    agent: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        """The names that a request may give. Replies and metrics carry the first."""
        return self.served_model_names or (self.model,)

    @property
    def authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
