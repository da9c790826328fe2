"""`make demo-gpu` where neither DLB nor vLLM is yet. No GPU takes part, and nothing is installed."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.gpus import card

REPOSITORY = Path(__file__).parents[3]
PATH = os.environ["PATH"]

ON_A_LARGE_DISK = """
import shutil, types, testbed.cli
shutil.disk_usage = lambda _: types.SimpleNamespace(free=2**40)
testbed.cli.main()
"""
# Stand-ins that note their calls. Only the checks are real.
DLB = f"""case "$*" in *--dry-run) exec "{sys.executable}" -c '{ON_A_LARGE_DISK}' "$@";; esac
echo "dlb $*" >>"$CALLS"
"""
PYTHON = f"""[ "$2" = venv ] || exec "{sys.executable}" -S "$@"  # With -S it has no packages.
mkdir -p "$3/bin" && cp "$NOTE" "$3/bin/pip" && cp "$NOTE" "$3/bin/vllm"
"""
NOTE = 'echo "$(basename "$0") $*" >>"$CALLS"'
INSTALLING_DLB = "pip install --quiet --constraint constraints.txt --editable .[testbed]"


@pytest.fixture
def make_demo_gpu(machine, tmp_path):
    """Returns make's result, and the calls that it made."""

    def make_demo_gpu(gpu, model):
        machine(gpu, vllm=False)
        programs, calls = tmp_path / "venv" / "bin", tmp_path / "calls"
        for name, script in {"dlb": DLB, "python": PYTHON, "pip": NOTE}.items():
            (programs / name).write_text(f"#!/bin/sh\n{script}\n")
            (programs / name).chmod(0o755)
        calls.touch()
        places = {"VENV": programs.parent, "GPU_VENV": tmp_path / "gpu", "PYTHON": programs / "python"}
        environment = {"PATH": f"{programs}{os.pathsep}{PATH}", "CALLS": calls, "NOTE": programs / "pip"}
        done = subprocess.run(
            ["make", "demo-gpu", f"MODEL={model}", *(f"{name}={path}" for name, path in places.items())],
            cwd=REPOSITORY,
            env=os.environ | environment | {"MAKEFLAGS": "", "ARGS": ""},
            capture_output=True,
            text=True,
        )
        return done, calls.read_text().splitlines()

    return make_demo_gpu


def test_a_driver_older_than_r580_is_refused_before_anything_is_installed(make_demo_gpu, hub):
    done, calls = make_demo_gpu(card(80, driver="570.133.20"), "org/8b")
    assert done.returncode == 2
    assert "needs R580 or newer: upgrade the driver" in done.stderr.splitlines()[0]
    assert (calls, hub.fetched) == ([], [])


def test_a_model_that_cannot_fit_is_refused_before_vllm_is_installed(make_demo_gpu, hub):
    done, calls = make_demo_gpu(card(24), "org/32b")
    assert done.returncode == 2
    assert "org/32b needs 62.5 GiB of GPU memory" in done.stderr.splitlines()[0]
    assert (calls, hub.fetched) == ([INSTALLING_DLB], ["config.json"])


def test_an_8b_model_on_one_gpu_of_24_gib_gets_one_server_and_then_vllm_is_installed(make_demo_gpu):
    done, calls = make_demo_gpu(card(24), "org/8b")
    assert "On GPU 0: 1 server" in done.stderr
    assert calls == [
        INSTALLING_DLB,
        "pip install vllm==0.35.0",
        "vllm download-kernels",
        "dlb demo --engine vllm --model org/8b",
    ]
