"""What this machine offers a fleet: cores, GPUs and engines."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from servers.gpus import Gpu, visible_gpus
from servers.vllm import find_vllm
from testbed.errors import UserError
from testbed.fleet.spec import Engine

_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


@dataclass(frozen=True)
class Machine:
    cores: int
    gpus: tuple[Gpu, ...] = ()
    has_vllm: bool = False
    has_torch: bool = False

    def best_engine(self) -> tuple[Engine, str]:
        """The engine for whoever names none, and the reason."""
        if self.has_vllm and self.gpus:
            return Engine.VLLM, "vLLM is installed and there is a GPU"
        if self.gpus:
            return Engine.TORCH, "vLLM is not installed (`make demo-gpu` installs it and uses the GPU)"
        return Engine.TORCH, "there is no NVIDIA GPU"

    def require(self, engine: Engine) -> None:
        """Fails before a download and a start that would be in vain."""
        if engine is Engine.VLLM and not self.has_vllm:
            named = os.environ.get("DLB_VLLM")
            where = f"at {named} (DLB_VLLM)" if named else "on PATH"
            source = (
                "`make demo-gpu` installs it" if self.gpus else "tools/install-vllm-cpu builds it for a CPU"
            )
            raise UserError(f"no vllm program {where}: {source}, and DLB_VLLM names it")
        if engine is Engine.TORCH and not self.has_torch:
            raise UserError(
                'the torch engine needs the [cpu] extra: in a clone, run pip install ".[cpu]", '
                "or else try --engine emulated"
            )


def this_machine() -> Machine:
    has_torch = all(map(find_spec, ["torch", "transformers"]))
    return Machine(_cores(), tuple(visible_gpus()), find_vllm() is not None, has_torch)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # A container sees every core of its host, whatever its quota.
        quota, period = map(int, _CPU_QUOTA.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores
