"""Whether the GPUs and their driver can run the CUDA that vLLM was built for."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from servers.gpus import Gpu, compute_capability
from testbed.errors import UserError

USUAL_CUDA = 13  # That of vLLM 0.35.0 on PyPI, which `make demo-gpu` installs.

_FIRST_DRIVERS = {12: 525, 13: 580}  # By CUDA's major version.
_LEAST_CAPABILITY = 7.5  # Of CUDA 13.


def check_gpus(gpus: Sequence[Gpu], program: Path | None) -> None:
    """Those that servers will use. `program` is vLLM's, or None if it is yet to be installed."""
    cuda = _cuda_of(program)
    for gpu in gpus:
        if cuda >= USUAL_CUDA and (found := compute_capability(gpu)) and found < _LEAST_CAPABILITY:
            raise UserError(
                f"GPU {gpu.id} ({gpu.name}) has compute capability {found}, and vLLM's CUDA {cuda} needs "
                f"{_LEAST_CAPABILITY}: use a newer GPU, by CUDA_VISIBLE_DEVICES, or --engine torch"
            )
        check_driver(gpu.driver, program)


def check_driver(version: str, program: Path | None) -> None:
    cuda, branch = _cuda_of(program), version.partition(".")[0]
    first = _FIRST_DRIVERS.get(cuda, 0)
    # vLLM's images can bring a newer driver's libraries with them.
    brings_its_own = os.environ.get("VLLM_ENABLE_CUDA_COMPATIBILITY", "").strip().lower() in ("1", "true")
    if branch.isdecimal() and int(branch) < first and not brings_its_own:
        raise UserError(
            f"the NVIDIA driver is {version}, and vLLM's CUDA {cuda} needs R{first} or newer: upgrade the "
            "driver, or name a vLLM built for an older CUDA in DLB_VLLM (with make, in GPU_VENV)"
        )


def _cuda_of(program: Path | None) -> int:
    """As the torch beside it says. Importing that would take seconds."""
    files = program.resolve().parent.parent.glob("lib/python*/*-packages/torch/version.py") if program else ()
    for file in files:
        if found := re.search(rb"^cuda\b.*= ['\"](\d+)", file.read_bytes(), re.MULTILINE):
            return int(found[1])
    return USUAL_CUDA
