"""The launcher, on stand-ins for vllm and nvidia-smi."""

import json
import os
import subprocess
import sys

import pytest

from servers.gpus import Gpu, visible_gpus, why_no_gpu
from servers.vllm import find_vllm, flag_values
from tests.support.gpus import GIB, card, install_nvidia_smi
from tests.support.waiting import free_port


def program(path, source):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!{sys.executable}\n{source}\n")
    path.chmod(0o755)
    return path


@pytest.fixture(autouse=True)
def bare_machine(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in [*os.environ]:
        if name.startswith(("DLB_", "VLLM_", "CUDA_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")


@pytest.fixture
def two_gpus(tmp_path):
    install_nvidia_smi(tmp_path, card(24), card(80, used_gib=30))


@pytest.fixture
def launch(tmp_path):
    program(tmp_path / "vllm", "import json, os, sys; print(json.dumps([sys.argv[1:], dict(os.environ)]))")

    def launch(*flags):
        command = ["-m", "testbed", "server", "--engine", "vllm", "--listen", f"127.0.0.1:{free_port()}"]
        arguments, env = json.loads(subprocess.check_output([sys.executable, *command, *flags]))
        return " ".join(arguments), env

    return launch


def test_vllm_is_found_by_setting_then_variable_then_path(tmp_path, monkeypatch):
    assert find_vllm(None) is None
    on_path, in_venv = program(tmp_path / "vllm", ""), program(tmp_path / "venv/bin/vllm", "")
    assert find_vllm(None) == on_path
    monkeypatch.setenv("DLB_VLLM", str(tmp_path / "venv"))
    assert find_vllm(None) == in_venv
    assert find_vllm(str(on_path)) == on_path
    assert find_vllm(str(tmp_path / "missing")) is None


@pytest.mark.parametrize(
    ("visible", "expected"),
    [(None, ["0", "1"]), ("1", ["1"]), ("", []), ("-1", []), ("1, GPU-ab,7,0", ["1", "GPU-ab"])],
)
def test_gpus_are_those_that_cuda_would_show(two_gpus, monkeypatch, visible, expected):
    if visible is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert [gpu.id for gpu in visible_gpus()] == expected


def test_a_gpu_named_by_its_uuid_has_its_memory_and_a_mig_slice_only_its_driver(two_gpus, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-1,MIG-ab")
    assert visible_gpus() == [
        Gpu("GPU-1", "Stand-in", "580.65.06", 80 * GIB, 50 * GIB),
        Gpu("MIG-ab", driver="580.65.06"),
    ]


def test_a_missing_or_broken_driver_means_no_gpu(tmp_path):
    assert (visible_gpus(), why_no_gpu()) == ([], "nvidia-smi is not on PATH")
    program(tmp_path / "nvidia-smi", "print('Driver/library version mismatch'); exit(9)")
    assert (visible_gpus(), why_no_gpu()) == ([], "nvidia-smi failed (Driver/library version mismatch)")


def test_flags_are_read_in_each_spelling_that_vllm_takes():
    words = ["-tp", "2", "--max_model_len", "-1", "--no-enforce-eager", "--dtype=half", "--dtype", "float"]
    found = flag_values(words)
    assert (found["--tensor-parallel-size"], found["--max-model-len"]) == ("2", "-1")
    assert (found["--enforce-eager"], found["--dtype"]) == ("", "float")


def test_with_no_gpu_it_gets_settings_for_a_cpu(launch):
    arguments, env = launch("--threads", "3")
    assert "--dtype float32 --enforce-eager" in arguments
    assert (env["VLLM_TARGET_DEVICE"], env["OMP_NUM_THREADS"]) == ("cpu", "3")


def test_with_a_gpu_it_gets_only_what_a_fleet_needs(launch, two_gpus):
    arguments, env = launch("--model", "org/model")
    assert arguments.startswith("serve org/model --host 127.0.0.1 --port ")
    assert arguments.endswith(
        "--enable-prefix-caching --enable-prompt-tokens-details --shutdown-timeout 30"
        " --middleware dlb_agent.Agent"
    )
    assert (env["VLLM_NO_USAGE_STATS"], env["CUDA_DEVICE_ORDER"]) == ("1", "PCI_BUS_ID")
    assert "VLLM_TARGET_DEVICE" not in env


def test_the_users_flags_replace_ours_in_any_spelling(launch):
    theirs = ["--dtype=bfloat16", "--no-enable-prefix-caching", "--block_size", "128", "-tp", "2"]
    arguments, _ = launch("--max-num-seqs", "5", "--no-agent", "--", *theirs)
    assert arguments.endswith(" ".join(theirs))
    assert "--max-num-seqs 5" in arguments
    for ours in ("float32", "--enable-prefix-caching", "--block-size", "--max-num-seqs 8", "--middleware"):
        assert ours not in arguments


def test_keys_guard_it_without_the_agent_and_stay_off_the_command_line(launch, monkeypatch):
    monkeypatch.setenv("DLB_SERVER_API_KEY", "secret-1,secret-2")
    arguments, env = launch("--no-agent")
    assert "secret" not in arguments
    assert "--middleware dlb_agent.KeyGuard" in arguments
    assert env["VLLM_API_KEY"] == "secret-1"
