"""DLB as pip installs it, in an environment of its own, and run far from the checkout."""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path
from zipfile import ZipFile

import pytest

from tests.support.guides import REPOSITORY

pytestmark = [pytest.mark.installed, pytest.mark.timeout(1800)]

PACKAGES = ("router", "servers", "loadgen", "testbed")


def run(*command, cwd=None):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as one commit, since pip would see nothing of it that is not committed."""
    folder = tmp_path_factory.mktemp("repository")
    git = "git", "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"
    run(*git, "init", folder)
    for action in ["add", "--all"], ["commit", "--no-verify", "--message=The working tree"]:
        run(*git, f"--git-dir={folder / '.git'}", f"--work-tree={REPOSITORY}", *action, cwd=REPOSITORY)
    return folder


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, REPOSITORY)
    (wheel,) = folder.iterdir()
    return wheel


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    venv.create(folder := tmp_path_factory.mktemp("environment"), with_pip=True)
    return folder / "bin"


def test_the_wheel_has_every_file_of_the_packages_and_the_examples(wheel, repository):
    files = run("git", "ls-files", *PACKAGES, "examples", cwd=repository).splitlines()
    with ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert held == {f"testbed/{name}" if name.startswith("examples/") else name for name in files}


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_and_a_plan_run_in_an_empty_folder(source, wheel, repository, programs, tmp_path):
    # The pip that comes with Python 3.11 takes a git URL with no host for a path.
    url = wheel.as_uri() if source == "wheel" else f"git+file://localhost{repository}"
    run(programs / "pip", "uninstall", "--yes", "dlb-testbed")  # The second install keeps the libraries.
    pinned = "--constraint", REPOSITORY / "constraints.txt"
    run(programs / "pip", "install", "--no-compile", *pinned, f"dlb-testbed[testbed] @ {url}")

    def dlb(arguments):
        return run(programs / "dlb", *arguments.split(), cwd=tmp_path)

    where = run(programs / "python", "-c", "import testbed; print(testbed.__file__)", cwd=tmp_path)
    assert Path(where.strip()).is_relative_to(programs.parent)

    assert "no errors" in dlb("demo --engine emulated --duration 3 --out demo")
    assert (tmp_path / "demo/report.html").stat().st_size

    plan = dlb("plan examples/documents.yaml --slo ttft_p90=0.5 --rate 2 --duration 20 --no-sustain --json")
    assert json.loads(plan)["met"]
    assert "valid testbed file" in dlb("check runs/plans/documents-plan.yaml")
