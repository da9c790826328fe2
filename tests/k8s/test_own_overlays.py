"""The first changes that a team makes with kustomize: another namespace, and a second model."""

import json
import re

import pytest

from tests.k8s.clients import chat, connect, models
from tests.k8s.cluster import WORK, kubectl, wait_for
from tests.k8s.manifests import (
    OVERLAYS,
    apply,
    fresh_copy,
    kustomize,
    named,
    objects,
    one_router_each,
    own_overlay,
    pod_ips,
    rolled_out,
    service_url,
    tool,
)
from tests.k8s.policies import callers
from tests.k8s.queries import scaled_models

pytestmark = [pytest.mark.k8s, pytest.mark.usefixtures("cluster")]

SERVERS = {"dlb-server": "Qwen/Qwen3-4B-Instruct-2507", "dlb-server-small": "Qwen/Qwen3-0.6B"}


def moved(overlay, more=""):
    """In llm-prod, with every component that the overlay offers and that the stand-in kubelet can run."""
    copy = fresh_copy()
    for file in (copy / "overlays").rglob("kustomization.yaml"):
        file.write_text(re.sub(r"# (- .*/components/(?!emulated|model-cache))", r"\1", file.read_text()))
    return kustomize(own_overlay(f"namespace: llm-prod\nresources: [../{overlay}]\n{more}", copy))


@pytest.mark.parametrize("overlay", sorted({*OVERLAYS} - {"existing"}))
def test_nothing_stays_in_the_old_namespace(overlay):
    text = moved(overlay)
    assert [*named(text, "Namespace")] == ["llm-prod"]
    assert set(re.findall(r"(?m)^ *namespace: ([\w-]+)$", text)) - {"gateway"} == {"llm-prod"}
    assert re.findall(r"://dlb/|\.dlb\.svc|\[dlb\]|\$\(DLB_", text) == []


def test_the_right_to_find_existing_servers_stays_with_them_and_follows_the_routers():
    text = moved("existing", "transformers: [../existing/keep-access]")
    role, binding = (named(text, kind)["dlb-discovery"] for kind in ("Role", "RoleBinding"))
    assert role["metadata"]["namespace"] == binding["metadata"]["namespace"] == "default"
    assert binding["subjects"] == [{"kind": "ServiceAccount", "name": "dlb-router", "namespace": "llm-prod"}]


def test_the_route_leads_to_the_roots_and_never_cuts_a_stream():
    text = moved("gpu", "namePrefix: team-")
    ((rule,),) = (route["spec"]["rules"] for route in objects(text, "HTTPRoute"))
    (backend,) = rule["backendRefs"]
    assert backend["port"] == named(text, "Service")[backend["name"]]["spec"]["ports"][0]["port"]
    assert rule["timeouts"] == {"request": "0s", "backendRequest": "0s"}


def test_two_models_in_another_namespace_are_served_measured_scaled_and_loaded_apart(cluster, kubelet):
    text = moved("two-models")
    tool("k8s-secret", NAMESPACE="llm-prod")
    apply(one_router_each(text))
    kubectl("scale", "deployment/dlb-server-small", "--replicas=2", "-n", "llm-prod")
    rolled_out(namespace="llm-prod")

    for count, name in enumerate(SERVERS, 1):
        pods = pod_ips(cluster, name, "llm-prod")
        budget = json.loads(kubectl("get", f"pdb/{name}", "-n", "llm-prod", "--output=json").stdout)
        found = kubectl("get", "endpointslices", "-n", "llm-prod", f"-l=kubernetes.io/service-name={name}")
        assert len(pods) == budget["status"]["expectedPods"] == count
        assert set(re.findall(r"10\.244[\d.]+", found.stdout)) == pods
        assert callers(cluster, name, "http", namespace="llm-prod") == {"dlb-leaf"}

    with connect(cluster, namespace="llm-prod") as client:
        wait_for(lambda: models(client) == {*SERVERS.values()}, "both models")
        assert [chat(client, model=model).model for model in SERVERS.values()] == [*SERVERS.values()]

    prometheus = service_url(cluster, "dlb-prometheus", "llm-prod")
    for name, model in SERVERS.items():
        scaler = named(text, "ScaledObject")[name]
        assert scaler["spec"]["scaleTargetRef"]["name"] == name
        address = scaler["spec"]["triggers"][0]["metadata"]["serverAddress"]
        assert address == "http://dlb-prometheus.llm-prod.svc:9090"
        assert scaled_models(prometheus, scaler) == [model]

    settings = "rate=5", "duration=2", "workload=sand", "workers=1", "model=Qwen/Qwen3-0.6B"
    tool("k8s-load", *settings, NAMESPACE="llm-prod")
    tool("k8s-report", NAMESPACE="llm-prod", OUT=str(WORK / "moved"))
    (summary,) = (json.loads(file.read_text()) for file in (WORK / "moved").glob("*/summary.json"))
    assert summary["requests"] and not summary["errors"]
    assert cluster.list("pods", "dlb") == []
