import shlex
from pathlib import Path

import pytest

from tests.k8s.cluster import TOOLS, WORK, Cluster, kubectl, wait_for
from tests.k8s.kubelet import Kubelet
from tests.k8s.manifests import tool

# The stand-in kubelet serves no streams, so `kubectl exec job/NAME --container NAME -- ...` goes this way.
_KUBECTL = f"""#!/bin/bash
if [[ "$3" == exec ]]; then exec sh "$(ls -dt {WORK}/pods/"${{4#job/}}"-* | head -1)/$6.sh" "${{@:8}}"; fi
exec {shlex.quote(str(TOOLS))}/bin/kubectl "$@"
"""
_LASTING = "default, dlb, kube-node-lease, kube-public, kube-system"


@pytest.fixture(scope="session")
def cluster():
    cluster = Cluster()
    (WORK / "bin" / "kubectl").write_text(_KUBECTL)
    (WORK / "bin" / "kubectl").chmod(0o755)
    try:
        cluster.start()
        tool("k8s-secret")
        kubectl("apply", "--filename", Path(__file__).with_name("kinds.yaml"))
        kubectl("wait", "--for=condition=Established", "crd", "--all", "--timeout=120s")
        yield cluster
    finally:
        cluster.stop()


@pytest.fixture(scope="session")
def _kubelet(cluster):
    kubelet = Kubelet(cluster)
    yield kubelet
    kubelet.stop()


def _running_pods(cluster, _kubelet):
    """Runs the pods of a test, or of a module, and then removes what was applied."""
    _kubelet.running = True
    yield _kubelet
    _kubelet.running = False
    kubectl("delete", "deployments,replicasets,jobs,networkpolicies,pdb", "--all", "--all-namespaces")
    kubectl("delete", "services", "--all-namespaces", "--field-selector=metadata.name!=kubernetes")
    kubectl("delete", "configmaps", "--field-selector=metadata.name!=kube-root-ca.crt")

    def empty():
        kubectl("delete", "pods", "--all", "--all-namespaces", "--force", "--wait=false")
        return not cluster.list("pods", None) and not any(p.thread.is_alive() for p in _kubelet.pods.values())

    wait_for(empty, "the pods to go")
    _kubelet.pods = {}
    kubectl("delete", "namespaces", f"--selector=kubernetes.io/metadata.name notin ({_LASTING})")


kubelet = pytest.fixture(_running_pods, name="kubelet")
class_kubelet = pytest.fixture(_running_pods, name="class_kubelet", scope="class")
module_kubelet = pytest.fixture(_running_pods, name="module_kubelet", scope="module")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """The logs vanish with the namespaces, so a failure shows how the newest of them end."""
    report = yield
    if report.failed and item.get_closest_marker("k8s"):
        for log in sorted(WORK.rglob("*.log"), key=lambda path: path.stat().st_mtime)[-16:]:
            lines = log.read_text(errors="replace").splitlines()[-8:]
            report.sections.append((str(log.relative_to(WORK)), "\n".join(line[:300] for line in lines)))
    return report
