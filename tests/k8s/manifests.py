"""The manifests as kustomize renders them, and how the tests put them in the cluster."""

import base64
import functools
import shutil
import tempfile
import textwrap
from pathlib import Path

import httpx
import yaml

from router.config.fleet import load_fleet
from tests.k8s.cluster import PATIENCE_S, REPOSITORY, WORK, kubectl, run

CHART = REPOSITORY / "k8s"
OVERLAYS = [
    "gpu",
    "cpu",
    "existing",
    "testbed",
    "two-models",
    "multi-cluster/us-east",
    "multi-cluster/eu-west",
]
STRICTLY = ["--server-side", "--validate=strict", "--warnings-as-errors"]
THEIR_SERVERS = """
apiVersion: v1
kind: Service
metadata: {name: vllm, namespace: default}
spec: {selector: {app: vllm}, ports: [{port: 80, targetPort: 8000}]}
---
apiVersion: v1
kind: Pod
metadata: {name: vllm, namespace: default, labels: {app: vllm}}
spec:
  containers:
    - {name: vllm, image: any, command: [dlb, server, --engine=emulated, --no-agent, "--listen=0.0.0.0:8000"]}
"""


@functools.cache
def render(overlay, *components):
    """With the components turned on as an operator would: by removing the `#` before each."""
    file = fresh_copy() / "overlays" / overlay / "kustomization.yaml"
    for component in components:
        line = f"- ../../components/{component}\n"
        assert f"# {line}" in file.read_text()
        file.write_text(file.read_text().replace(f"# {line}", line))
    return kustomize(file.parent)


def fresh_copy():
    return shutil.copytree(REPOSITORY / "k8s", Path(tempfile.mkdtemp(dir=WORK)) / "k8s")


def own_overlay(kustomization, copy=None):
    """The folder of an overlay that a user has written beside ours."""
    folder = Path(tempfile.mkdtemp(dir=(copy or fresh_copy()) / "overlays"))
    (folder / "kustomization.yaml").write_text(textwrap.dedent(kustomization))
    return folder


def kustomize(folder):
    """The `prometheus` component says why it has `vars`."""
    rendered = kubectl("kustomize", folder)
    assert all("'vars' is deprecated" in line for line in rendered.stderr.splitlines()), rendered.stderr
    return rendered.stdout


def helm(*words, values=None, **options):
    given = ["--values=-"] if values else []
    text = values if isinstance(values, str) else yaml.safe_dump(values)
    return run("helm", *words, *given, stdin=text, **options)


def template(values=None, *flags, release="dlb", namespace="dlb"):
    return helm("template", release, CHART, "--namespace", namespace, *flags, values=values).stdout


def objects(text, kind=None):
    return [one for one in yaml.load_all(text, yaml.CSafeLoader) if one and kind in (None, one["kind"])]


def named(text, kind):
    return {one["metadata"]["name"]: one for one in objects(text, kind)}


def pod_specs(text):
    """By the name of each Deployment."""
    return {name: one["spec"]["template"]["spec"] for name, one in named(text, "Deployment").items()}


def fleet_of(text, cell):
    """The fleet file, as the routers of that cell read it."""
    (given,) = {found for one in objects(text, "ConfigMap") if (found := one["data"].get("fleet.yaml"))}
    (WORK / "fleet.yaml").write_text(given)
    return load_fleet(WORK / "fleet.yaml", cell)


def one_router_each(text):
    """Saves the time that two cores take to start the second replicas, which test_cell.py covers."""
    everything = objects(text)
    for one in everything:
        if one["kind"] == "Deployment" and "server" not in one["metadata"]["name"]:
            one["spec"]["replicas"] = 1
    return yaml.safe_dump_all(everything)


def apply(text, *flags):
    warnings = kubectl("apply", *STRICTLY, *flags, "--filename=-", stdin=text).stderr
    assert not warnings, warnings


def rolled_out(*names, namespace="dlb"):
    """Waits for these Deployments, or for all."""
    for name in names or kubectl("get", "deployments", "-n", namespace, "--output=name").stdout.split():
        name = name.rpartition("/")[2]
        kubectl("rollout", "status", f"deployment/{name}", "-n", namespace, f"--timeout={PATIENCE_S}s")


def tool(name, *words, **options):
    return run(REPOSITORY / "tools" / name, *words, **options)


def secret(cluster, key, namespace="dlb", fleet="dlb"):
    return base64.b64decode(cluster.get("secrets", f"{fleet}-secrets", namespace)["data"][key]).decode()


def service_url(cluster, name, namespace="dlb"):
    spec = cluster.get("services", name, namespace)["spec"]
    return f"http://{spec['clusterIP']}:{spec['ports'][0]['port']}"


def statuses(cluster, tier, namespace="dlb", fleet="dlb", keys="dlb"):
    """`/dlb/status` of each running router of a tier that has not been told to stop."""
    key = {"authorization": f"Bearer {secret(cluster, 'DLB_ADMIN_KEY', namespace, keys)}"}
    return [
        httpx.get(
            f"http://{ip}:9000/dlb/status", headers=key, trust_env=False, timeout=30, verify=False
        ).json()
        for ip in pod_ips(cluster, f"{fleet}-{tier}", namespace)
    ]


def pod_ips(cluster, name, namespace="dlb"):
    pods = cluster.list("pods", namespace, name)
    return {pod["status"].get("podIP") for pod in pods if "deletionTimestamp" not in pod["metadata"]}


def time_to_drain_s(spec):
    pre_stop_s = spec["containers"][0]["lifecycle"]["preStop"]["sleep"]["seconds"]
    return spec["terminationGracePeriodSeconds"] - pre_stop_s
