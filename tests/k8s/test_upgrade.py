"""A cluster that was made from the last release's overlays, and runs its routers, takes today's."""

import os
import re
import subprocess

import pytest

from tests.k8s.clients import Load
from tests.k8s.cluster import REPOSITORY, WORK, kubectl, wait_for
from tests.k8s.kubelet import CODE
from tests.k8s.manifests import CHART, OVERLAYS, kustomize, rolled_out
from tests.support.releases import export

pytestmark = pytest.mark.k8s

RELEASE = os.environ.get("DLB_RELEASE", "3a1dd39")


@pytest.fixture(scope="module")
def old_overlays(cluster):
    folder = WORK / "release"
    folder.mkdir()
    if not export(RELEASE, folder):
        pytest.skip(f"this clone does not have the history back to {RELEASE}")
    archive = subprocess.check_output(["git", "archive", RELEASE, "k8s"], cwd=REPOSITORY)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    images = folder / "k8s/images/kustomization.yaml"
    images.write_text(images.read_text().replace('"dev"', '"old"'))
    CODE["dlb-router:old"] = folder
    yield folder / "k8s/overlays"
    CODE.clear()


def test_no_overlay_changes_an_immutable_field_or_drops_an_object(old_overlays, kubelet):
    """The API server would refuse the second apply. No pod is needed for that."""
    for overlay in (overlay for overlay in OVERLAYS if (old_overlays / overlay).exists()):
        text = re.sub(r"replicas: \d+", "replicas: 0", kustomize(old_overlays / overlay))
        old = kubectl("apply", "--output=name", "--filename=-", stdin=text)
        new = kubectl("apply", "--output=name", "--dry-run=server", "-k", CHART / "overlays" / overlay)
        dropped = {*old.stdout.split()} - {*new.stdout.split()}
        assert all(name.startswith("configmap/dlb-agent-") for name in dropped)  # Its name ends in a hash.


def test_one_apply_replaces_every_pod_and_loses_no_request(cluster, old_overlays, kubelet):
    kubectl("apply", "-k", old_overlays / "gpu")
    rolled_out()
    old = {pod["metadata"]["uid"] for pod in cluster.list("pods")}
    with Load(cluster) as load:
        load.flows()
        kubectl("apply", "-k", CHART / "overlays/gpu")
        rolled_out()
        wait_for(lambda: not old & {pod["metadata"]["uid"] for pod in cluster.list("pods")}, "the old pods")
        load.flows()
    print(f"{len(load.served)} requests served, {len(load.lost)} lost")
    assert load.lost == []
    assert len(old) == 6 and all(set(kubelet.pods[uid].exits.values()) == {0} for uid in old)
