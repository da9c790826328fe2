"""Starts real vLLM, with the settings that a fleet needs from it.

It turns on prefix caching and `cached_tokens`, and turns off usage reporting. The user's flags and variables
replace these defaults, and a vLLM `--config` file ranks below them all. Where `nvidia-smi` shows no GPU, it
assumes a CPU build and adds settings that let several servers share a machine. So for another maker's
accelerator, run `vllm serve` directly, with the agent.
"""

import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NoReturn

from servers.agent import server_api_keys
from servers.gpus import IN_SMI_ORDER, Gpu, visible_gpus, why_no_gpu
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
_SHORT_FLAGS = {
    "-tp": "--tensor-parallel-size",
    "-pp": "--pipeline-parallel-size",
    "-dp": "--data-parallel-size",
    "-q": "--quantization",
    "-n": "--nnodes",
}

GpuCheck = Callable[[Sequence[str], Path, Sequence[Gpu]], None]  # Of vLLM's arguments, its program and GPUs.


def find_vllm(setting: str | None = None) -> Path | None:
    """The program, or its virtual environment, that `setting` names; or else $DLB_VLLM; or else PATH."""
    name = os.path.expanduser(setting or os.environ.get("DLB_VLLM") or "vllm")  # noqa: PTH111 (keeps "./")
    found = shutil.which(name) or shutil.which(Path(name, "bin", "vllm"))
    return Path(found).absolute() if found else None


def launch(settings: Settings, setting: str | None, extra: Sequence[str], check: GpuCheck) -> NoReturn:
    """Replaces this process with vLLM, so that signals and the exit status are its own."""
    program = find_vllm(setting)
    if program is None:
        named = setting or os.environ.get("DLB_VLLM")
        where = f"at {named}" if named else "on PATH"
        raise StartError(f"no vllm program {where}: install vLLM, and name it with --vllm or DLB_VLLM")
    if not flag_values(extra).keys() & {"--host", "--port", "--uds"}:
        bind(settings).close()
    gpus = [] if settings.device == "cpu" else visible_gpus()
    if settings.device == "cuda" and not gpus:
        raise StartError(f"--device cuda needs a GPU, and {why_no_gpu()}")
    on_cpu = not gpus
    command = [str(program), *arguments(settings, extra, on_cpu)]
    if gpus:
        check(command[1:], program, gpus)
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
    given = flag_values(extra)
    ours = [word for flag, values in flags.items() if flag not in given for word in (flag, *values)]
    if settings.agent or server_api_keys():
        ours += ["--middleware", "dlb_agent.Agent" if settings.agent else "dlb_agent.KeyGuard"]
    return ["serve", settings.model, *ours, *extra]


def flag_values(words: Sequence[str]) -> dict[str, str]:
    """Each flag in one spelling, of the several that vLLM accepts, with the last value that it is given."""
    values = {}
    for word, following in pairwise([*words, ""]):
        if word.startswith("-"):
            flag, has_value, value = word.partition("=")
            flag = flag.replace("_", "-").replace("--no-", "--", 1)
            value = value if has_value or following.startswith("--") else following
            values[_SHORT_FLAGS.get(flag, flag)] = value
    return values


def environment(settings: Settings, program: Path, on_cpu: bool) -> Mapping[str, str]:
    variables = {**_NO_TELEMETRY, **(_CPU_ENVIRONMENT if on_cpu else IN_SMI_ORDER), **os.environ}
    if keys := server_api_keys():
        variables["VLLM_API_KEY"] = variables.get("VLLM_API_KEY") or keys[0]
    if settings.threads:
        variables["OMP_NUM_THREADS"] = str(settings.threads)
    # On a GPU, vLLM compiles kernels with programs from its own environment, such as ninja.
    for name, folder in (("PYTHONPATH", _AGENT_PATH), ("PATH", program.parent)):
        variables[name] = os.pathsep.join(filter(None, [str(folder), variables.get(name)]))
    return variables
