"""The chart, installed as its guide says. Its servers are emulated."""

import hashlib
import json
import shutil

import pytest
import yaml

from tests.k8s.clients import Load, chat, connect, models
from tests.k8s.cluster import ENVIRONMENT, REPOSITORY, WORK, kubectl, wait_for
from tests.k8s.manifests import (
    CHART,
    THEIR_SERVERS,
    apply,
    helm,
    rolled_out,
    secret,
    service_url,
    statuses,
    tool,
)
from tests.k8s.policies import callers
from tests.k8s.queries import scaled_models
from tests.support.guides import Guide, Shell

pytestmark = pytest.mark.k8s

GUIDE, NAMESPACE = "docs/guides/kubernetes.md", "llm-prod"
CLONE = WORK / "clone"
SMALL = {"roots": {"replicas": 1}, "leaves": {"replicas": 1}, "servers": {"replicas": 1}}


def inventory():
    """Every object in the cluster, of every kind but those that only record what has happened."""
    kinds = {*kubectl("api-resources", "--verbs=list", "--output=name").stdout.split()}
    kinds = ",".join(kind for kind in kinds if not kind.startswith(("events", "leases")))
    columns = "custom-columns=:kind,:metadata.namespace,:metadata.name"
    listed = kubectl("get", kinds, "--all-namespaces", "--output", columns).stdout
    return {tuple(line.split()) for line in listed.splitlines()}


def sides(client):
    return {chat(client, f"Conversation {number}", 1, "assistant").model for number in range(40)}


class TestTheGuide:
    """One release goes through these tests in order."""

    @pytest.fixture(scope="class")
    @classmethod
    def before(cls, cluster, class_kubelet):
        apply((CHART / "namespace/namespace.yaml").read_text().replace("name: dlb", f"name: {NAMESPACE}"))
        wait_for(lambda: cluster.list("serviceaccounts", NAMESPACE), "the namespace")
        wait_for(lambda: cluster.list("configmaps", NAMESPACE), "the namespace")
        return inventory()

    @pytest.fixture(scope="class")
    @classmethod
    def follow(cls, before):
        for folder in "k8s", "tools":
            shutil.copytree(REPOSITORY / folder, CLONE / folder)
        shutil.copy(REPOSITORY / "Makefile", CLONE)

        def follow(heading, replacing=None):
            guide = Guide(GUIDE, replacing)
            for block in guide.blocks:
                if block.language == "yaml" and heading in block.headings:
                    (CLONE / "values.yaml").write_text(block.text)
            return guide.follow(shell, heading)

        with Shell(CLONE, ENVIRONMENT | {"DOCKER": "true", "TAG": "1", "no_proxy": "*"}) as shell:
            yield follow

    def test_it_serves_two_models_in_any_namespace_under_pod_security(self, cluster, follow):
        assert "Warning" not in follow("Install")
        rolled_out(namespace=NAMESPACE)
        (image,) = {
            pod["spec"]["containers"][0]["image"] for pod in cluster.list("pods", NAMESPACE, "dlb-root")
        }
        assert image == "registry.example.com/team/dlb-router:1"
        with connect(cluster, namespace=NAMESPACE) as client:
            wait_for(lambda: models(client) == {"assistant", "qwen-v1", "qwen-v2"}, "the models")
            wait_for(lambda: sides(client) == {"qwen-v1", "qwen-v2"}, "both sides")
        forwarding = {"kubectl -n llm-prod port-forward": "#"}
        forwarding["127.0.0.1:8000"] = service_url(cluster, "dlb-root", NAMESPACE)
        assert json.loads(follow("Send a request", forwarding))["model"] in ("qwen-v1", "qwen-v2")

    def test_adding_a_model_shifting_the_canary_and_removing_the_old_model_lose_no_request(
        self, cluster, follow, class_kubelet
    ):
        key, pods = secret(cluster, "DLB_API_KEYS", NAMESPACE), {*class_kubelet.pods}
        with Load(cluster, NAMESPACE, "assistant") as load, connect(cluster, namespace=NAMESPACE) as client:
            load.flows()
            follow("Change the fleet")
            rolled_out(namespace=NAMESPACE)
            wait_for(lambda: "large" in models(client), "the third model")
            wait_for(lambda: {answer.model for answer in load.served[-60:]} == {"qwen-v2"}, "the shift")
            assert sides(client) == {"qwen-v2"} and chat(client, model="large").model == "large"

            values = yaml.safe_load((CLONE / "values.yaml").read_text())
            del values["models"][0], values["endpoints"]["assistant"]["split"]["qwen-v1"]
            values["secrets"] = {"existing": "dlb-secrets"}
            helm("upgrade", "dlb", CLONE / "k8s", "-n", NAMESPACE, values=values)
            wait_for(lambda: not cluster.list("pods", NAMESPACE, "dlb-server-qwen-v1"), "the old model to go")
            load.flows()
        print(f"{len(load.served)} requests served, {len(load.lost)} lost")
        assert load.lost == [] and "qwen-v1" in {answer.model for answer in load.served}
        assert secret(cluster, "DLB_API_KEYS", NAMESPACE) == key
        (added,) = (pod for uid, pod in class_kubelet.pods.items() if uid not in pods)
        assert '"--tensor-parallel-size=4"' in (added.folder / "server.log").read_text()

    def test_a_second_release_in_the_namespace_has_its_own_servers_keys_and_tenants(self, cluster, follow):
        apply(THEIR_SERVERS)
        tool("k8s-secret", NAMESPACE=NAMESPACE, FLEET="own")
        values = SMALL | {
            "models": [],
            "roots": {"replicas": 1, "workers": 2},
            "existingServers": ["k8s://default/vllm:8000"],
            "secrets": {"existing": "own-secrets"},
            "tenants": {"search": {"key_sha256": [hashlib.sha256(b"a key").hexdigest()]}},
        }
        helm("install", "team", CHART, "-n", NAMESPACE, "--wait", values=values)
        with connect(cluster, "team-root", NAMESPACE, "a key") as team:
            assert models(team) == {"emulated"} and chat(team).cell == "main"
            for fleet, status in ("own", 200), ("dlb", 401):
                key = {"authorization": f"Bearer {secret(cluster, 'DLB_API_KEYS', NAMESPACE, fleet)}"}
                assert team.get("/v1/models", headers=key).status_code == status
        with connect(cluster, namespace=NAMESPACE) as first:
            assert "emulated" not in models(first)
        assert callers(cluster, "dlb-server-large", "http", namespace=NAMESPACE) == {"dlb-leaf"}
        assert callers(cluster, "team-leaf", "http", namespace=NAMESPACE) == {"team-leaf", "team-root"}

        (root,) = statuses(cluster, "root", NAMESPACE, "team", "own")
        assert len(root["workers"]) == 2

        briefly = "duration=2 workload=sand workers=1"
        follow(
            "Load test", {"k8s-load": "k8s-load FLEET=team", "model=assistant rate=5 duration=120": briefly}
        )
        (summary,) = (json.loads(file.read_text()) for file in (CLONE / "runs").glob("*/summary.json"))
        assert summary["requests"] and not summary["errors"]

    def test_uninstalling_leaves_nothing(self, follow, before):
        kubectl("delete", "--wait=false", "--filename=-", stdin=THEIR_SERVERS)
        kubectl("delete", "secret/own-secrets", "-n", NAMESPACE)
        helm("uninstall", "team", "-n", NAMESPACE)
        follow("Uninstall")
        kubectl(
            "delete",
            "jobs,services,configmaps,networkpolicies",
            "-A",
            "-l=app.kubernetes.io/part-of=dlb-load",
        )
        left = []

        def is_clean():
            left[:] = sorted(inventory() - before)
            return not left

        try:
            wait_for(is_clean, "everything to go")
        finally:
            assert left == []


def test_a_release_reaches_another_over_tls_and_each_model_has_its_own_scaler(cluster, kubelet):
    """Two namespaces stand in for two clusters. The DNS name of eu-west leads to its gateway's Service."""
    tool("k8s-join", "test=eu.dlb.example.com", NAMESPACE="llm-eu", FLEET="eu")
    apply(yaml.safe_dump({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "llm-us"}}))
    for name in "secrets", "tls":
        copy = cluster.get("secrets", f"eu-{name}", "llm-eu")
        apply(json.dumps(copy | {"metadata": {"name": f"dlb-{name}", "namespace": "llm-us"}}))
    common = SMALL | yaml.safe_load(
        (CHART / "examples/regions.yaml").read_text().replace("//eu-west.", "//eu.")
    )
    scaled = [{"model": name, "engine": "emulated", "autoscaling": {"min": 1, "max": 4}} for name in "ab"]
    eu = common | {"cell": "eu-west", "models": scaled, "prometheus": {"enabled": True}}
    eu["secrets"] = {"tls": "eu-tls"}
    us = common | {"cell": "us-east", "models": [], "cellGateway": {"enabled": False}}
    helm("install", "eu", CHART, "-n", "llm-eu", values=eu)
    helm("install", "dlb", CHART, "-n", "llm-us", "--wait", values=us)
    with connect(cluster, namespace="llm-us") as client:
        wait_for(lambda: models(client) == {"a", "b"}, "the far cell's models")
        assert chat(client, model="b") == ("eu-west", "b")

    rolled_out(namespace="llm-eu")
    prometheus = service_url(cluster, "eu-prometheus", "llm-eu")
    for model in "ab":
        scaler = json.loads(
            kubectl("get", f"scaledobject/eu-server-{model}", "-n", "llm-eu", "-ojson").stdout
        )
        assert scaler["spec"]["scaleTargetRef"]["name"] == f"eu-server-{model}"
        assert scaled_models(prometheus, scaler) == [model]

    kubelet.running = False
    kubectl("scale", "deployment/eu-server-a", "--replicas=3", "-n", "llm-eu")  # As its scaler would.
    helm("upgrade", "eu", CHART, "-n", "llm-eu", values=eu)
    replicas = "--output=jsonpath={.items[*].spec.replicas}"
    assert (
        kubectl("get", "deployment", "eu-server-a", "eu-server-b", "-n", "llm-eu", replicas).stdout == "3 1"
    )

    fixed = eu | {"models": [{"model": "a", "engine": "emulated"}]}
    helm("upgrade", "eu", CHART, "-n", "llm-eu", values=fixed)
    assert (
        kubectl("get", "deployment/eu-server-a", "-n", "llm-eu", "-ojsonpath={.spec.replicas}").stdout == "1"
    )
