"""docs/guides/compose.md. Compose is real, and tests/deploy/bin/docker stands in for the engine."""

import json
import os
import shlex
import shutil
import subprocess

import pytest

from tests.deploy.machines import hosts
from tests.support.guides import REPOSITORY, Guide
from tests.support.waiting import wait_until

pytestmark = pytest.mark.deploy

SECRETS = {"DLB_API_KEYS", "DLB_FLEET_SECRET", "DLB_SERVER_API_KEY", "DLB_ADMIN_KEY"}


@pytest.fixture
def compose(tmp_path):
    """Runs `docker compose config` in a copy of the folder, with that text in its .env."""
    folder = shutil.copytree(REPOSITORY / "deploy/compose", tmp_path / "deploy/compose")

    def run(variables):
        (folder / ".env").write_text(variables)
        program = f"{os.environ['DLB_DEPLOY_TOOLS']}/bin/docker-compose"
        command = [program, "--profile=*", "config", "--format=json"]
        return subprocess.run(command, cwd=folder, env={}, capture_output=True, text=True)

    return run


def services(result):
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)["services"]


def test_the_page_leads_to_two_regions_whose_health_checks_pass(tmp_path, compose):
    with hosts(tmp_path) as fleet:
        Guide("docs/guides/compose.md").follow(fleet.places)
        for name in "root", "leaf":
            _, *check = services(compose("CELL=a"))[name]["healthcheck"]["test"]
            command = f"docker compose exec {name} {shlex.join(check)}"
            wait_until(lambda command=command: fleet.us_east.attempt(command)[0] == 0, f"a healthy {name}")


def test_each_service_gets_only_its_own_secrets(compose):
    found = services(compose("CELL=a\n" + "".join(f"{name}=secret\n" for name in SECRETS)))
    assert {name: SECRETS & {*service["environment"]} for name, service in found.items()} == {
        "root": SECRETS - {"DLB_SERVER_API_KEY"},
        "leaf": SECRETS - {"DLB_API_KEYS"},
        "emulated": {"DLB_SERVER_API_KEY"},
        "vllm": {"DLB_SERVER_API_KEY"},
    }


def test_a_missing_env_file_is_refused_with_the_remedy(compose):
    result = compose("")
    assert result.returncode and "link /etc/dlb/dlb.env to .env" in result.stderr


def test_vllm_uses_every_gpu_that_it_reserves(compose):
    vllm = services(compose("CELL=a\nGPUS=4\nMODEL=org/big\n"))["vllm"]
    (gpus,) = vllm["deploy"]["resources"]["reservations"]["devices"]
    assert gpus["count"] == 4 and {"org/big", "--tensor-parallel-size=4"} <= {*vllm["command"]}
