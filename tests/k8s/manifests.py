"""The manifests as kustomize renders them, and how the tests put them in the cluster."""

import base64
import functools
import shutil

import httpx
import yaml

from tests.k8s.cluster import PATIENCE_S, REPOSITORY, WORK, kubectl, run

OVERLAYS = ["gpu", "cpu", "existing", "testbed", "multi-cluster/us-east", "multi-cluster/eu-west"]
STRICTLY = ["--server-side", "--validate=strict", "--warnings-as-errors"]


@functools.cache
def render(overlay, *components):
    """With the components turned on as an operator would: by removing the `#` before each."""
    copy = WORK / "manifests"
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(REPOSITORY / "k8s", copy)
    file = copy / "overlays" / overlay / "kustomization.yaml"
    for component in components:
        line = f"- ../../components/{component}\n"
        assert f"# {line}" in file.read_text()
        file.write_text(file.read_text().replace(f"# {line}", line))
    rendered = kubectl("kustomize", file.parent)
    assert not rendered.stderr
    return rendered.stdout


def objects(text, kind):
    return [one for one in yaml.load_all(text, yaml.CSafeLoader) if one["kind"] == kind]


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


def secret(cluster, key):
    return base64.b64decode(cluster.get("secrets", "dlb-secrets")["data"][key]).decode()


def service_url(cluster, name, namespace="dlb"):
    spec = cluster.get("services", name, namespace)["spec"]
    return f"http://{spec['clusterIP']}:{spec['ports'][0]['port']}"


def statuses(cluster, tier, namespace="dlb"):
    """`/dlb/status` of each running router of a tier that has not been told to stop."""
    key = {"authorization": f"Bearer {secret(cluster, 'DLB_ADMIN_KEY')}"}
    return [
        httpx.get(
            f"http://{ip}:9000/dlb/status", headers=key, trust_env=False, timeout=30, verify=False
        ).json()
        for ip in pod_ips(cluster, f"dlb-{tier}", namespace)
    ]


def pod_ips(cluster, name, namespace="dlb"):
    pods = cluster.list("pods", namespace, name)
    return {pod["status"].get("podIP") for pod in pods if "deletionTimestamp" not in pod["metadata"]}
