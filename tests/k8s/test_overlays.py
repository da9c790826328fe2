"""What a real API server and scheduler make of the manifests, and what real vLLM makes of their flags."""

import pytest

from tests.k8s.cluster import NODES, REPOSITORY, kubectl, wait_for
from tests.k8s.manifests import (
    OVERLAYS,
    STRICTLY,
    apply,
    fleet_of,
    objects,
    render,
    secret,
    time_to_drain_s,
    tool,
)

pytestmark = [pytest.mark.k8s, pytest.mark.usefixtures("cluster")]


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_an_overlay_applies_strictly_and_only_gpu_pods_land_on_gpu_nodes(cluster, kubelet, overlay):
    kubelet.running = False
    applied = kubectl("apply", *STRICTLY, "--kustomize", REPOSITORY / "k8s/overlays" / overlay)
    assert not applied.stderr
    wanted = sum(one["spec"]["replicas"] for one in objects(render(overlay), "Deployment"))
    wait_for(lambda: sum("nodeName" in pod["spec"] for pod in cluster.list("pods")) == wanted, "scheduling")
    for pod in cluster.list("pods"):
        on_gpu = overlay != "cpu" and pod["metadata"]["name"].startswith("dlb-server")
        assert ("nvidia.com/gpu" in pod["spec"]["containers"][0]["resources"].get("limits", {})) == on_gpu
        assert bool(NODES[pod["spec"]["nodeName"]]) == on_gpu
    for name in ("dlb-root", "dlb-leaf"):
        assert {pod["spec"]["nodeName"] for pod in cluster.list("pods", name=name)} == {"cpu-0", "cpu-1"}


def test_a_server_waits_rather_than_run_without_a_gpu(cluster, kubelet):
    kubelet.running = False
    apply(render("gpu"))
    kubectl("scale", "deployment/dlb-server", f"--replicas={sum(NODES.values()) + 1}")

    def refusals():
        conditions = [c for pod in cluster.list("pods") for c in pod["status"].get("conditions", [])]
        return [
            condition["message"] for condition in conditions if condition.get("reason") == "Unschedulable"
        ]

    assert "Insufficient nvidia.com/gpu" in wait_for(refusals, "the scheduler to refuse")[0]


def test_every_component_and_the_load_test_apply_strictly():
    every = sorted({path.name for path in (REPOSITORY / "k8s/components").iterdir()} - {"gpu"})
    apply(render("gpu", *every), "--dry-run=server")
    apply(render("testbed", "emulated", "model-cache", "prometheus", "grafana"), "--dry-run=server")
    apply(kubectl("kustomize", REPOSITORY / "k8s/load").stdout, "--dry-run=server")


def test_the_namespace_refuses_a_pod_that_is_not_restricted():
    loose = render("gpu").replace("allowPrivilegeEscalation: false", "allowPrivilegeEscalation: true")
    applied = kubectl("apply", *STRICTLY, "--dry-run=server", "--filename=-", stdin=loose, check=False)
    assert applied.returncode and 'would violate PodSecurity "restricted' in applied.stderr


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_routers_can_read_their_fleet_file_and_have_time_to_drain(overlay):
    for deployment in objects(render(overlay), "Deployment"):
        template = deployment["spec"]["template"]
        fleet = fleet_of(render(overlay), template["metadata"]["labels"]["dlb/cell"])
        assert time_to_drain_s(template["spec"]) > fleet.limits.drain_timeout_s


def test_making_the_secret_again_keeps_its_keys_and_takes_given_ones(cluster):
    keys = ("DLB_API_KEYS", "DLB_FLEET_SECRET", "DLB_SERVER_API_KEY", "DLB_ADMIN_KEY")
    before = [secret(cluster, key) for key in keys]
    assert len(set(before)) == 4 and min(map(len, before)) >= 32
    token = 'a "quoted" $token, ' * 8
    tool("k8s-secret", HF_TOKEN=token)
    tool("k8s-secret")
    assert [secret(cluster, key) for key in (*keys, "HF_TOKEN")] == [*before, token]


def test_making_the_secret_leaves_a_namespace_that_exists_at_its_own_level(cluster):
    tool("k8s-secret", NAMESPACE="default", FLEET="other")
    assert secret(cluster, "DLB_API_KEYS", "default", "other")
    assert "pod-security" not in kubectl("get", "namespace/default", "--show-labels").stdout
