"""Runs a `vllm serve` command on every GPU that the container was given.

vLLM uses one GPU unless it is told otherwise, and Kubernetes cannot put a pod's GPU limit in its arguments.
"""

import argparse
import os
import subprocess
import sys

_PARALLELISMS = {"tensor": "-tp", "pipeline": "-pp", "data": "-dp"}


def count_gpus() -> int:
    try:
        query = ["nvidia-smi", "--query-gpu=index", "--format=csv,noheader"]
        return len(subprocess.check_output(query, timeout=60).splitlines())
    except (OSError, subprocess.SubprocessError):
        return int(os.environ.get("GPUS", "1"))


def with_every_gpu(command: list[str], gpus: int) -> list[str]:
    """Tensor parallelism takes the GPUs that the other kinds leave, unless the command sets it."""
    parser = argparse.ArgumentParser(prog="vllm serve", add_help=False, allow_abbrev=False)
    for kind, short in _PARALLELISMS.items():
        parser.add_argument(f"--{kind}-parallel-size", f"--{kind}_parallel_size", short, dest=kind, type=int)
    sizes, _ = parser.parse_known_args(command)
    groups = (sizes.pipeline or 1) * (sizes.data or 1)
    tensor = sizes.tensor or max(1, gpus // groups)
    if tensor * groups != gpus:
        print(f"dlb: this pod has {gpus} GPUs, but its flags use {tensor * groups}", file=sys.stderr)
    return command if sizes.tensor else [*command, f"--tensor-parallel-size={tensor}"]


if __name__ == "__main__":
    os.execvp(sys.argv[1], with_every_gpu(sys.argv[1:], count_gpus()))
