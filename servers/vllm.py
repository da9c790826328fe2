"""Starts real vLLM, with the settings that a fleet needs from it."""

import os
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NoReturn

from servers.agent import server_api_keys
from servers.port import bind
from servers.settings import Settings, StartError

_AGENT_PATH = Path(__file__).parent / "vllm_path"
_NO_TELEMETRY = {"VLLM_NO_USAGE_STATS": "1", "DO_NOT_TRACK": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}

# Small enough that several servers share a laptop. Left alone, each takes most of its memory and cores.
_CPU_FLAGS = {
    "--dtype": ["float32"],
    "--enforce-eager": [],
    "--max-model-len": ["auto"],
    "--max-num-seqs": ["8"],
    "--kv-cache-memory-bytes": ["512M"],
    "--block-size": ["32"],
}
_CPU_ENVIRONMENT = {
    "VLLM_TARGET_DEVICE": "cpu",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
}


def find_vllm(setting: str | None = None) -> Path | None:
    """The program, or its virtual environment, that `setting` names; or else $DLB_VLLM; or else PATH."""
    name = os.path.expanduser(setting or os.environ.get("DLB_VLLM") or "vllm")  # noqa: PTH111 (keeps "./")
    found = shutil.which(name) or shutil.which(Path(name, "bin", "vllm"))
    return Path(found).absolute() if found else None


def gpus() -> list[str]:
    """The NVIDIA GPUs that this process may use, as ids for CUDA_VISIBLE_DEVICES."""
    try:
        query = ["nvidia-smi", "--query-gpu=index", "--format=csv,noheader"]
        present = subprocess.run(query, capture_output=True, text=True, timeout=30, check=True).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is None or not present:
        return present
    # CUDA reads the list up to the first id that it does not know.
    ids = (part.strip() for part in visible.split(","))
    return list(takewhile(lambda gpu: gpu in present or gpu.startswith(("GPU-", "MIG-")), ids))


def launch(settings: Settings, setting: str | None, extra: Sequence[str]) -> NoReturn:
    """Replaces this process with vLLM, so that signals and the exit status are its own."""
    program = find_vllm(setting)
    if program is None:
        named = setting or os.environ.get("DLB_VLLM")
        where = f"at {named}" if named else "on PATH"
        raise StartError(f"no vllm program {where}: install vLLM, and name it with --vllm or DLB_VLLM")
    if not _flags_in(extra) & {"--host", "--port", "--uds"}:
        bind(settings).close()
    if settings.device == "cuda" and not gpus():
        raise StartError("--device cuda: nvidia-smi shows no GPU that this process may use")
    on_cpu = settings.device == "cpu" or (settings.device == "auto" and not gpus())
    command = [str(program), *arguments(settings, extra, on_cpu)]
    try:
        os.execve(program, command, environment(settings, program, on_cpu))
    except OSError as error:
        raise StartError(f"cannot run {program}: {error.strerror}") from None


def arguments(settings: Settings, extra: Sequence[str], on_cpu: bool) -> list[str]:
    """Our defaults, less any that the user gave, and then the user's."""
    flags: dict[str, list[str]] = {
        "--host": [settings.host],
        "--port": [str(settings.port)],
        "--enable-prefix-caching": [],
        "--enable-prompt-tokens-details": [],
        "--shutdown-timeout": [str(settings.shutdown_timeout_s)],
        **(_CPU_FLAGS if on_cpu else {}),
    }
    limits = {
        "--max-num-seqs": settings.max_num_seqs,
        "--max-num-queued-reqs": settings.max_num_queued_reqs,
        "--max-num-batched-tokens": settings.max_num_batched_tokens,
        "--max-model-len": settings.max_model_len,
    }
    flags |= {flag: [str(limit)] for flag, limit in limits.items() if limit}
    if settings.served_model_names:
        flags["--served-model-name"] = list(settings.served_model_names)
    given = _flags_in(extra)
    ours = [word for flag, values in flags.items() if flag not in given for word in (flag, *values)]
    if settings.agent or server_api_keys():
        ours += ["--middleware", "dlb_agent.Agent" if settings.agent else "dlb_agent.KeyGuard"]
    return ["serve", settings.model, *ours, *extra]


def _flags_in(words: Sequence[str]) -> set[str]:
    """In one spelling, of the several that vLLM accepts."""
    return {word.partition("=")[0].replace("_", "-").replace("--no-", "--", 1) for word in words}


def environment(settings: Settings, program: Path, on_cpu: bool) -> Mapping[str, str]:
    variables = {**_NO_TELEMETRY, **(_CPU_ENVIRONMENT if on_cpu else {}), **os.environ}
    if keys := server_api_keys():
        variables["VLLM_API_KEY"] = variables.get("VLLM_API_KEY") or keys[0]
    if settings.threads:
        variables["OMP_NUM_THREADS"] = str(settings.threads)
    # On a GPU, vLLM compiles kernels with programs from its own environment, such as ninja.
    for name, folder in (("PYTHONPATH", _AGENT_PATH), ("PATH", program.parent)):
        variables[name] = os.pathsep.join(filter(None, [str(folder), variables.get(name)]))
    return variables
