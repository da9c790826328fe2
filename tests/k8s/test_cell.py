"""The `gpu` overlay, running: one fleet goes through these tests in order. Its servers are emulated."""

import csv
import json
import re

import httpx
import pytest

from tests.k8s.clients import Load, chat, connect
from tests.k8s.cluster import WORK, kubectl, wait_for
from tests.k8s.manifests import apply, pod_ips, render, rolled_out, service_url, statuses, tool
from tests.k8s.policies import callers
from tests.k8s.queries import panels, rules, scaler

pytestmark = pytest.mark.k8s

# These have no data in a fleet that keeps up. test_queries.py gives them some.
NEEDS_A_QUEUE = re.compile("queue_oldest|queue_wait_seconds_bucket|giving_up|queue_timeout")


@pytest.fixture(scope="module", autouse=True)
def _fleet(module_kubelet):
    apply(render("gpu", "prometheus"))
    rolled_out()


def settled(cluster):
    """Waits until each leaf has exactly the servers that exist, and each router has exactly one peer."""

    def agreed():
        servers = {f"http://{ip}:8000": "ready" for ip in pod_ips(cluster, "dlb-server")}
        leaves, roots = statuses(cluster, "leaf"), statuses(cluster, "root")
        seen = [{url: server["health"] for url, server in leaf["servers"].items()} for leaf in leaves]
        return seen == [servers] * 2 and [router["replicas"] for router in leaves + roots] == [2] * 4

    wait_for(agreed, "the routers to agree with the cluster")


def scale(cluster, servers):
    kubectl("scale", "deployment/dlb-server", f"--replicas={servers}")
    rolled_out("dlb-server")
    wait_for(lambda: len(cluster.list("pods", name="dlb-server")) == servers, "the old servers to exit")
    settled(cluster)


def test_routers_find_servers_and_each_other_through_endpoint_slices(cluster):
    settled(cluster)
    leaves = {f"http://{ip}:8100" for ip in pod_ips(cluster, "dlb-leaf")}
    wait_for(
        lambda: all(r["cells"]["main"]["leaves"].keys() == leaves for r in statuses(cluster, "root")),
        "leaves",
    )
    with connect(cluster) as client:
        assert chat(client).cell == "main"
        assert client.get("/v1/models").json()["data"][0]["id"] == "Qwen/Qwen3-4B-Instruct-2507"
        assert client.get("/v1/models", headers={"authorization": "Bearer wrong"}).status_code == 401
        assert client.get("/metrics").status_code == 404


def test_routers_may_only_follow_endpoint_slices():
    def rights(account):
        listed = kubectl("auth", "can-i", "--list", f"--as=system:serviceaccount:dlb:{account}").stdout
        return {" ".join(line.split()) for line in listed.splitlines()}

    assert rights("dlb-router") - rights("default") == {"endpointslices.discovery.k8s.io [] [] [list watch]"}


def test_policies_let_only_leaves_reach_servers_and_only_routers_reach_leaves(cluster):
    assert callers(cluster, "dlb-server", "http") == {"dlb-leaf"}
    assert callers(cluster, "dlb-leaf", "http") == {"dlb-leaf", "dlb-root"}
    assert callers(cluster, "dlb-leaf", "admin") == {"dlb-prometheus"}
    assert callers(cluster, "dlb-root", "admin") == {"dlb-prometheus", "dlb-root"}
    assert "anyone" in callers(cluster, "dlb-root", "http")


def test_locust_workers_share_the_rate_and_one_command_fetches_one_report(cluster):
    tool("k8s-load", "rate=20", "duration=8", "workload=sand", "workers=2")
    assert "emulated" in tool("k8s-report", OUT=str(WORK / "runs")).stdout
    (folder,) = (WORK / "runs").iterdir()
    summary = json.loads((folder / "summary.json").read_text())
    print(f"{summary['requests']} requests from {summary['run']['workers']} workers")
    assert (summary["run"]["workers"], summary["errors"], list(summary["origins"])) == (2, 0, ["main"])
    assert summary["requests"] == pytest.approx(20 * 8, rel=0.2)  # The arrivals are seeded.
    with (folder / "requests.csv").open() as file:
        assert len({row["scheduled_s"] for row in csv.DictReader(file)}) == summary["requests"]
    assert "<html" in (folder / "report.html").read_text()
    kubectl("wait", "--for=condition=Complete", "job/dlb-load-worker", "--timeout=120s")


def test_a_load_test_that_cannot_start_is_reported_as_failed():
    tool("k8s-load", "model=absent", "workers=1")
    fetched = tool("k8s-report", check=False)
    assert fetched.returncode == 1 and "the load test failed" in fetched.stderr


def test_prometheus_gets_every_metric_that_the_dashboard_alerts_and_scaler_name(cluster):
    alerts = rules()
    queries = [query for panel in panels().values() for query in panel]
    queries += [re.sub(r"(==|>) [\d.]+\s*$", "", rule["expr"]) for rule in alerts]  # Without thresholds.
    queries = [query for query in (*queries, scaler()) if not NEEDS_A_QUEUE.search(query)]
    with connect(cluster) as client, httpx.Client(trust_env=False, timeout=30) as prometheus:
        prometheus.base_url = service_url(cluster, "dlb-prometheus") + "/api/v1"
        client.get("/v1/absent")

        def all_answered():
            chat(client, "A question that is asked again and again, and so is cached. " * 8)
            replies = {query: prometheus.get("/query", params={"query": query}).json() for query in queries}
            queries[:] = [query for query, reply in replies.items() if not reply["data"]["result"]]
            return not queries

        print(f"{len(queries)} queries")
        try:
            wait_for(all_answered, "data")
        finally:
            assert queries == []
        loaded = prometheus.get("/rules").json()["data"]["groups"][0]["rules"]
    assert [(rule["name"], rule["health"] != "err") for rule in loaded] == [
        (r["alert"], True) for r in alerts
    ]


@pytest.fixture(scope="module")
def _running_load(cluster):
    with Load(cluster) as load:
        yield load
    assert load.lost == []


@pytest.fixture
def load(_running_load, module_kubelet):
    """Fails a test during which a request is lost, or a router or a server exits badly."""
    _running_load.flows()
    _running_load.served.clear()
    yield
    _running_load.flows()
    print(f"{len(_running_load.served)} requests served, {len(_running_load.lost)} lost")
    assert _running_load.lost == []
    pods = [pod for pod in module_kubelet.pods.values() if "dlb-load" not in pod.name]
    assert {pod.name: pod.exits for pod in pods if any(pod.exits.values())} == {}


def test_scaling_the_servers_loses_no_request(cluster, load):
    scale(cluster, 4)
    scale(cluster, 2)


@pytest.mark.parametrize("name", ["dlb-server", "dlb-leaf", "dlb-root"])
def test_a_rolling_restart_loses_no_request(cluster, load, name):
    def names():
        return {pod["metadata"]["name"] for pod in cluster.list("pods", name=name)}

    old = names()
    kubectl("rollout", "restart", f"deployment/{name}")
    rolled_out(name)
    wait_for(lambda: not old & names(), "the old pods to exit")
    settled(cluster)


def test_a_restart_of_the_api_server_loses_no_request_and_discovery_resumes(cluster, load, module_kubelet):
    routers = [pod for pod in module_kubelet.pods.values() if (pod.folder / "router.log").exists()]
    logs = [pod.folder / "router.log" for pod in routers if not pod.deleted]
    cluster.kill("kube-apiserver")
    wait_for(
        lambda: all("Cannot connect to host 10.96" in log.read_text() for log in logs), "routers to notice"
    )
    cluster.start_api_server()
    scale(cluster, 3)
