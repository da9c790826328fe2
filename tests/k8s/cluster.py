"""A real Kubernetes control plane, with kube-proxy and CoreDNS, inside the namespaces of `make test-k8s`."""

import json
import os
import socket
import ssl
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import trustme

from tests.support.waiting import wait_until

REPOSITORY = Path(__file__).parents[2]
TOOLS = Path(os.environ.get("DLB_K8S_TOOLS", "unset"))
WORK = Path("/run/k8s")  # On a tmpfs that only this mount namespace has.
HOST, API_SERVICE = "10.244.0.1", "10.96.0.1"
PATIENCE_S = 400  # Only a failure waits this long, and a crowded machine is ten times slower.
NODES = {"cpu-0": 0, "cpu-1": 0, "gpu-0": 8, "gpu-1": 2}  # And their GPUs.

ENVIRONMENT = {
    "PATH": f"{WORK}/bin:{Path(sys.executable).parent}:{TOOLS}/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    "HOME": str(WORK),
    "KUBECONFIG": str(WORK / "kubeconfig"),
}
_TOKEN = "administrator"
_OWN = f"--kubeconfig={WORK}/kubeconfig"
_COMMANDS = {
    "etcd": f"--data-dir={WORK}/etcd --experimental-watch-progress-notify-interval=200ms",
    "kube-apiserver": f"""--etcd-servers=http://127.0.0.1:2379 --advertise-address={HOST}
        --service-cluster-ip-range=10.96.0.0/16 --authorization-mode=RBAC --token-auth-file={WORK}/tokens
        --tls-cert-file={WORK}/api.crt --tls-private-key-file={WORK}/api.key --cert-dir={WORK}
        --service-account-key-file={WORK}/api.key --service-account-signing-key-file={WORK}/api.key
        --service-account-issuer=https://kubernetes.default.svc --endpoint-reconciler-type=master-count""",
    "kube-controller-manager": f"""{_OWN} --leader-elect=false --secure-port=0 --root-ca-file={WORK}/ca.crt
        --service-account-private-key-file={WORK}/api.key --flex-volume-plugin-dir={WORK}/flex
        --controllers=*,-node-lifecycle-controller""",
    "kube-scheduler": f"{_OWN} --leader-elect=false --secure-port=0",
    # The zeros keep it from changing settings of the whole machine.
    "kube-proxy": f"""{_OWN} --proxy-mode=nftables --hostname-override=cpu-0 --cluster-cidr=10.244.0.0/16
        --conntrack-max-per-core=0 --conntrack-tcp-timeout-established=0 --conntrack-tcp-timeout-close-wait=0
        --oom-score-adj=0""",
    "coredns": f"-conf {WORK}/Corefile",
}
_COREFILE = f""".:53 {{
  bind {HOST}
  rewrite name eu-west.dlb.example.com dlb-gateway.dlb.svc.cluster.local
  rewrite name eu.dlb.example.com eu-gateway.llm-eu.svc.cluster.local
  kubernetes cluster.local {{
    kubeconfig {WORK}/kubeconfig test
  }}
}}
"""


def run(*command, stdin=None, check=True, **variables):
    done = subprocess.run(
        [str(word) for word in command],
        input=stdin,
        capture_output=True,
        text=True,
        env=ENVIRONMENT | variables,
        timeout=PATIENCE_S + 30,
    )
    assert done.returncode == 0 or not check, f"{command}: {done.stdout}{done.stderr}"
    return done


def kubectl(*words, **options):
    return run("kubectl", _OWN, *words, **options)


def wait_for(condition, what):
    """`wait_until`, at a pace that leaves the cores to the cluster."""
    return wait_until(lambda: condition() or time.sleep(0.25), what, PATIENCE_S)


class Cluster:
    def __init__(self):
        self._processes = {}
        _isolate()
        _write_credentials()
        self.api = httpx.Client(
            base_url=f"https://{HOST}:6443",
            headers={"authorization": f"Bearer {_TOKEN}"},
            verify=ssl.create_default_context(cafile=WORK / "ca.crt"),
            timeout=30,
            trust_env=False,
        )

    def start(self):
        self._spawn("etcd")
        self.start_api_server()
        for name, gpus in NODES.items():
            self._add_node(name, gpus)
        for program in ("kube-controller-manager", "kube-scheduler", "kube-proxy", "coredns"):
            self._spawn(program)
        self._wait(lambda: self.list("serviceaccounts", "default"), "the controllers")
        self._wait(lambda: socket.create_connection((API_SERVICE, 443), 1).close() is None, "kube-proxy")

    def start_api_server(self):
        self._spawn("kube-apiserver")
        self._wait(lambda: self.api.get("/readyz").is_success, "the API server")

    def kill(self, program):
        process = self._processes.pop(program)
        process.kill()
        process.wait()

    def stop(self):
        for program in list(self._processes):
            self.kill(program)
        self.api.close()

    def list(self, kind, namespace="dlb", name=None):
        """Objects of the core group; with a name, those that have it as app.kubernetes.io/name."""
        query = {"labelSelector": f"app.kubernetes.io/name={name}"} if name else {}
        path = f"/api/v1/namespaces/{namespace}/{kind}" if namespace else f"/api/v1/{kind}"
        return self.api.get(path, params=query).raise_for_status().json()["items"]

    def get(self, kind, name, namespace="dlb"):
        return self.api.get(f"/api/v1/namespaces/{namespace}/{kind}/{name}").raise_for_status().json()

    def _spawn(self, program):
        with (WORK / f"{program}.log").open("a") as log:
            command = [TOOLS / "bin" / program, *_COMMANDS[program].split()]
            self._processes[program] = subprocess.Popen(
                command, stdout=log, stderr=log, env=ENVIRONMENT, start_new_session=True
            )

    def _wait(self, condition, what):
        """On a crowded machine a program can give up as it starts, and is then started again."""
        restarts = []

        def holds():
            for program in [name for name, process in self._processes.items() if process.poll() is not None]:
                restarts.append(program)
                assert len(restarts) <= 3, (WORK / f"{program}.log").read_text()[-2000:]
                self._spawn(program)
            with suppress(httpx.HTTPError, OSError):
                return condition()

        wait_for(holds, what)

    def _add_node(self, name, gpus):
        room = {"cpu": "32", "memory": "128Gi", "pods": "110", "nvidia.com/gpu": str(gpus)}
        node = {
            "metadata": {"name": name, "labels": {"kubernetes.io/hostname": name}},
            "status": {
                "capacity": room,
                "allocatable": room,
                "addresses": [{"type": "InternalIP", "address": HOST}],
                "conditions": [{"type": "Ready", "status": "True"}],
            },
        }
        self.api.post("/api/v1/nodes", json=node).raise_for_status()
        # As the large clouds taint their GPU nodes. This also removes the not-ready taint.
        taints = [{"key": "nvidia.com/gpu", "value": "present", "effect": "NoSchedule"}] if gpus else []
        kubectl("patch", "node", name, "--type=merge", "--patch", json.dumps({"spec": {"taints": taints}}))


def _isolate():
    interfaces = run("ip", "-o", "link", "show", "up").stdout
    assert os.getpid() == 1 and not interfaces, "run these with `make test-k8s`, which gives them namespaces"
    run("mount", "-t", "tmpfs", "tmpfs", "/run")
    (WORK / "bin").mkdir(parents=True)
    network = f"""link set lo up
        link add node type bridge
        address add {HOST}/32 dev node
        link set node up
        route add 10.96.0.0/16 dev node src {HOST}"""
    run("ip", "-batch", "-", stdin=network + "\n")
    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")  # Each network namespace has its own.


def _write_credentials():
    authority = trustme.CA()
    certificate = authority.issue_cert(HOST, API_SERVICE)
    authority.cert_pem.write_to_path(WORK / "ca.crt")
    certificate.cert_chain_pems[0].write_to_path(WORK / "api.crt")
    certificate.private_key_pem.write_to_path(WORK / "api.key")
    (WORK / "tokens").write_text(f"{_TOKEN},admin,admin,system:masters\n")
    (WORK / "Corefile").write_text(_COREFILE)
    server = {"server": f"https://{HOST}:6443", "certificate-authority": str(WORK / "ca.crt")}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "test",
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": {"token": _TOKEN}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": "dlb"}}],
    }
    (WORK / "kubeconfig").write_text(json.dumps(config))
