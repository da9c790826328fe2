"""What can be checked with no cluster. These run in `make test`."""

import asyncio
import os
import re
import shutil
import subprocess
import tomllib

import pytest
import yaml

from k8s.schema import schema_text
from router.config.fleet import load_fleet
from tests.k8s.cluster import REPOSITORY
from tests.k8s.queries import panels, rules, scaler
from tests.support.rig import Rig, chat
from tests.support.waiting import eventually


def test_the_manifests_have_the_current_agent():
    copy = (REPOSITORY / "k8s/base/servers/dlb_agent.py").read_text()
    assert copy == (REPOSITORY / "servers/agent.py").read_text(), (
        "run: cp servers/agent.py k8s/base/servers/dlb_agent.py"
    )


def test_the_charts_schema_has_the_current_keys_of_the_fleet_file():
    assert (REPOSITORY / "k8s/values.schema.json").read_text() == schema_text(), "run: make k8s-schema"


def test_the_images_have_the_version_of_vllm_that_is_tested():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    version = project["optional-dependencies"]["gpu"][0].removeprefix("vllm==")
    assert (
        f"image: vllm/vllm-openai:v{version}\n" in (REPOSITORY / "k8s/base/servers/server.yaml").read_text()
    )
    assert f"newTag: v{version}-" in (REPOSITORY / "k8s/overlays/cpu/kustomization.yaml").read_text()


def test_every_fleet_file_limits_the_wait_of_ordinary_requests_and_not_of_low_priority_work():
    files = [
        file for folder in ("base", "overlays") for file in (REPOSITORY / "k8s" / folder).rglob("fleet.yaml")
    ]
    assert {tuple(load_fleet(file).queue.max_wait_s) for file in files} == {("high", "normal")}


async def test_routers_with_a_queue_give_every_metric_that_the_manifests_name(tmp_path):
    queries = [*panels().values(), [rule["expr"] for rule in rules()], scaler()]
    missing, released, rig = set(re.findall(r"dlb_\w+", str(queries))), asyncio.Event(), Rig(tmp_path)

    async def hold(exchange):
        await released.wait()
        exchange.reply({})

    async def scrape():
        for router in rig.root, rig.leaf:
            page = (await rig.get("/metrics", router)).data.decode()
            missing.difference_update(re.findall(r"^dlb_\w+", page, re.MULTILINE))

    try:
        (server,) = await rig.simple()
        server.script = hold
        batch = [chat(f"{n} " + "word " * 40_000, service_tier="flex") for n in range(2)]
        asked = asyncio.gather(*map(rig.ask, batch))
        await eventually(lambda: rig.leaf.tier.status().queued, "a request to wait")
        await scrape()
        released.set()
        await asked
        await rig.get("/v1/absent")
        await rig.settled()
        await scrape()
    finally:
        released.set()
        await rig.close()
    assert missing == set()


@pytest.fixture
def build(tmp_path):
    """Runs `k8s-images` in a copy of the clone. Returns how it ended, and the overlays' images."""
    for folder in ("tools", "k8s/images"):
        shutil.copytree(REPOSITORY / folder, tmp_path / folder)

    def run(**variables):
        variables["PATH"] = os.environ["PATH"]
        done = subprocess.run([tmp_path / "tools/k8s-images"], env=variables, capture_output=True, text=True)
        images = yaml.safe_load((tmp_path / "k8s/images/kustomization.yaml").read_text())["images"]
        return done, [f"{image['newName']}:{image['newTag']}" for image in images]

    return run


def test_building_for_a_registry_pushes_both_images_and_points_the_overlays_at_them(build):
    done, images = build(DOCKER="echo", REGISTRY="registry.example:5000/team/", TAG="1.0")
    assert images == [f"registry.example:5000/team/dlb-{target}:1.0" for target in ("router", "loadgen")]
    assert done.stdout.splitlines()[1::2] == [f"push {image}" for image in images]


def test_building_with_no_registry_pushes_nothing(build):
    done, images = build(DOCKER="echo")
    assert images == ["dlb-router:dev", "dlb-loadgen:dev"]
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["build", "build"]


def test_a_failed_build_leaves_the_overlays_alone(build):
    _, before = build(DOCKER="echo")
    done, after = build(DOCKER="false", REGISTRY="registry.example")
    assert done.returncode and after == before


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (["k8s-load", "rat=5"], "rat=5 is not OPTION=VALUE"),
        (["k8s-load", "rate"], "rate is not OPTION=VALUE"),
        (["k8s-load", "workers=0"], "workers must be a whole number"),
        (["k8s-join"], "CONTEXT=GATEWAY"),
        (["k8s-join", "us=https://us.example.com"], "CONTEXT=GATEWAY"),
    ],
)
def test_a_slip_is_named_before_any_cluster_is_called(command, cause, tmp_path):
    (tmp_path / "bash").symlink_to(shutil.which("bash"))  # And no kubectl.
    command = [REPOSITORY / "tools" / command[0], *command[1:]]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 2 and cause in done.stderr and done.stderr.count("\n") == 1
