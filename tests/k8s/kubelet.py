"""A stand-in for the kubelet, since a real one needs settings of the whole machine.

Each container's own command runs as a process, with its own environment and volumes, in a network namespace
for its pod. This checkout stands in for DLB's images, an emulated server for vLLM, and a script that lists
the container's share of GPUs for nvidia-smi. Probes, init containers, sidecars, preStop, the grace period and
changes to a ConfigMap are honoured. Users, other limits and NetworkPolicies are not, and no container is
restarted.
"""

import base64
import itertools
import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from tests.k8s.cluster import API_SERVICE, ENVIRONMENT, HOST, REPOSITORY, TOOLS, WORK, run
from tests.support.gpus import card, install_nvidia_smi
from tests.support.releases import dlb_in

_IMAGE = ["/usr", "/bin", "/lib", "/lib64", "/etc/ssl", "/etc/passwd", "/etc/alternatives"]
_IMAGE += [sys.base_prefix, sys.prefix, REPOSITORY, TOOLS]
_INTERVAL_S = 0.25
_SYNC_S = 2  # A real kubelet takes a minute or so to bring a pod's files up to date.
_PROGRAMS = "/opt/stand-ins"

CODE = {}  # The folder that an image's `dlb` runs from, where that is not this checkout.


class Kubelet:
    def __init__(self, cluster):
        self.running = True  # If not, pods are only scheduled.
        self.pods = {}
        self._cluster, self._numbers, self._stopping = cluster, itertools.count(2), threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def stop(self):
        self._stopping.set()
        self._thread.join()

    def _follow(self):
        while not self._stopping.wait(2 * _INTERVAL_S):
            with suppress(httpx.HTTPError):
                listed = {pod["metadata"]["uid"]: pod for pod in self._cluster.list("pods", None)}
                for uid, manifest in listed.items():
                    if self.running and uid not in self.pods and manifest["spec"].get("nodeName"):
                        pod = Pod(self._cluster, manifest, next(self._numbers))
                        self.pods = self.pods | {uid: pod}  # A copy, since tests read it meanwhile.
                for uid, pod in self.pods.items():
                    pod.gone = uid not in listed
                    pod.deleted = pod.gone or "deletionTimestamp" in listed[uid]["metadata"]


class Pod:
    def __init__(self, cluster, manifest, number):
        self.name, self.ip = manifest["metadata"]["name"], f"10.244.{number // 250}.{number % 250 + 2}"
        self.folder = WORK / "pods" / self.name
        self.deleted = self.gone = False
        self.exits = {}
        self._cluster, self._manifest, self._spec = cluster, manifest, manifest["spec"]
        self._namespace, self._network = manifest["metadata"]["namespace"], f"pod{number}"
        self._path = f"/api/v1/namespaces/{self._namespace}/pods/{self.name}"
        self._processes, self._reported, self._started, self._passed_at = {}, None, set(), {}
        self._synced_at = time.monotonic()
        self.thread = threading.Thread(target=self._live, daemon=True)
        self.thread.start()

    def _live(self):
        containers = self._spec["containers"]
        try:
            self._connect()
            self._report("Pending")
            for container in self._spec.get("initContainers", []):
                process = self._start(container)
                while (
                    container.get("restartPolicy") != "Always" and process.poll() is None and not self.deleted
                ):
                    time.sleep(_INTERVAL_S)
            if not self.deleted and not any(process.poll() for process in self._processes.values()):
                processes = [self._start(container) for container in containers]
                while not self.deleted and all(process.poll() is None for process in processes):
                    self._report("Running", all(map(self._is_ready, containers)))
                    self._sync()
                    time.sleep(_INTERVAL_S)
            self._terminate()
            self._report("Failed" if any(self.exits.values()) else "Succeeded")
            while not self.deleted:
                time.sleep(_INTERVAL_S)
            self._call("DELETE", self._path, params={"gracePeriodSeconds": 0})
        except _Gone:
            for name in self._processes:
                self._signal(name, signal.SIGKILL)
                self._processes[name].wait()
        finally:
            run("ip", "netns", "delete", self._network, check=False)

    def _terminate(self):
        """Sidecars stop last. Meanwhile the readiness probe goes on, and sets the endpoint's `serving`."""
        began_at = time.monotonic()
        for container in (*self._spec["containers"], *self._spec.get("initContainers", [])):
            name, signalled = container["name"], False
            pre_stop_s = container.get("lifecycle", {}).get("preStop", {}).get("sleep", {}).get("seconds", 0)
            while name in self._processes and self._processes[name].poll() is None:
                if time.monotonic() - began_at > self._spec["terminationGracePeriodSeconds"]:
                    self._signal(name, signal.SIGKILL)
                elif time.monotonic() - began_at >= pre_stop_s and not signalled:
                    signalled = self._signal(name, signal.SIGTERM)
                self._report("Running", all(map(self._is_ready, self._spec["containers"])))
                time.sleep(_INTERVAL_S)
        self.exits = {name: process.returncode for name, process in self._processes.items()}

    def _signal(self, name, number):
        """To the container's first process, which is the sandbox's child, or with SIGKILL to all of them."""
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(self._processes[name].pid).children(number == signal.SIGKILL):
                child.send_signal(number)
        return True

    def _is_ready(self, container):
        name, probe = container["name"], container.get("readinessProbe")
        if name not in self._started:
            first = [container[kind] for kind in ("startupProbe", "livenessProbe") if kind in container]
            if name not in self._processes or not all(self._passes(container, one) for one in first):
                return False
            self._started.add(name)
        if not probe:
            return True
        age_s = time.monotonic() - self._passed_at.get(name, float("-inf"))
        if age_s >= probe["periodSeconds"] and self._passes(container, probe):
            self._passed_at[name], age_s = time.monotonic(), 0
        return age_s < probe["periodSeconds"] * probe["failureThreshold"]

    def _passes(self, container, probe):
        (port,) = (
            port["containerPort"] for port in container["ports"] if port["name"] == probe["httpGet"]["port"]
        )
        url = f"http://{self.ip}:{port}{probe['httpGet']['path']}"
        with suppress(httpx.HTTPError), httpx.Client(verify=False, trust_env=False) as client:
            return client.get(url, timeout=probe["timeoutSeconds"]).is_success
        return False

    def _report(self, phase, ready=False):
        if self.gone:
            raise _Gone
        if (phase, ready) != self._reported:
            conditions = [{"type": "Ready", "status": str(ready)}]
            conditions[0]["lastTransitionTime"] = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
            status = {"phase": phase, "podIP": self.ip, "podIPs": [{"ip": self.ip}], "conditions": conditions}
            patch = {"content-type": "application/strategic-merge-patch+json"}
            self._call("PATCH", self._path + "/status", json={"status": status}, headers=patch)
            self._reported = phase, ready

    def _call(self, method, path, **options):
        """Waits out an API server that is away, and a Secret or a ConfigMap that is not there yet."""
        while not self.gone:
            with suppress(httpx.HTTPError):
                return self._cluster.api.request(method, path, **options).raise_for_status().json()
            time.sleep(_INTERVAL_S)
        raise _Gone

    def _connect(self):
        name = self._network
        outside = f"""netns add {name}
            link add {name} type veth peer name eth0 netns {name}
            address add {HOST}/32 dev {name}
            link set {name} up
            route add {self.ip}/32 dev {name}\n"""
        inside = f"""link set lo up
            address add {self.ip} peer {HOST} dev eth0
            link set eth0 up
            route add default via {HOST}\n"""
        run("ip", "-batch", "-", stdin=outside)
        run("ip", "-netns", name, "-batch", "-", stdin=inside)
        shutil.rmtree(self.folder, ignore_errors=True)  # That of an earlier pod of this name.
        self.folder.mkdir(parents=True)
        domains = f"{self._namespace}.svc.cluster.local svc.cluster.local cluster.local"
        (self.folder / "resolv.conf").write_text(f"nameserver {HOST}\nsearch {domains}\noptions ndots:5\n")
        (self.folder / "hosts").write_text(f"127.0.0.1 localhost\n{self.ip} {self.name}\n")
        for volume in self._spec["volumes"]:
            (self.folder / volume["name"]).mkdir()
            for source in volume.get("projected", {}).get("sources", [volume]):
                for path, text in self._files(source).items():
                    (self.folder / volume["name"] / path).write_text(text)

    def _sync(self):
        if time.monotonic() - self._synced_at > _SYNC_S:
            self._synced_at = time.monotonic()
            for volume in self._spec["volumes"]:
                if named := volume.get("configMap"):
                    with suppress(httpx.HTTPError):
                        data = self._cluster.get("configmaps", named["name"], self._namespace)["data"]
                        for path, text in data.items():
                            _replace(self.folder / volume["name"] / path, text)

    def _files(self, source):
        if "downwardAPI" in source:
            return {"namespace": self._namespace}
        if token := source.get("serviceAccountToken"):
            account = self._spec["serviceAccountName"]
            path = f"/api/v1/namespaces/{self._namespace}/serviceaccounts/{account}/token"
            return {token["path"]: self._call("POST", path, json={"spec": {}})["status"]["token"]}
        if named := source.get("configMap") or source.get("secret"):
            data = self._data(
                "secrets" if "secret" in source else "configmaps", named.get("secretName") or named["name"]
            )
            return {item["path"]: data[item["key"]] for item in named["items"]} if "items" in named else data
        return {}

    def _data(self, kind, name):
        data = self._call("GET", f"/api/v1/namespaces/{self._namespace}/{kind}/{name}")["data"]
        return (
            {key: base64.b64decode(text).decode() for key, text in data.items()}
            if kind == "secrets"
            else data
        )

    def _variables(self, container):
        variables = {
            "PATH": f"{_PROGRAMS}:{ENVIRONMENT['PATH']}",
            "HOME": "/tmp",
            "PYTHONPATH": str(REPOSITORY),
        }
        variables |= {"KUBERNETES_SERVICE_HOST": API_SERVICE, "KUBERNETES_SERVICE_PORT": "443"}
        for source in container.get("envFrom", []):
            variables |= self._data("configmaps", source["configMapRef"]["name"])
        for entry in container.get("env", []):
            match entry.get("valueFrom"):
                case {"secretKeyRef": {"name": name, "key": key} as reference}:
                    if key in (data := self._data("secrets", name)) or not reference.get("optional"):
                        variables[entry["name"]] = data[key]
                case {"fieldRef": {"fieldPath": path}}:
                    variables[entry["name"]] = self._manifest["metadata"]["labels"][path.split("'")[1]]
                case None:
                    variables[entry["name"]] = entry["value"]
        return variables

    def _start(self, container):
        variables = self._variables(container)
        sandbox = ["nsenter", f"--net=/run/netns/{self._network}", "bwrap", "--cap-drop", "ALL"]
        sandbox += ["--unshare-uts", "--hostname", self.name[:63], "--proc", "/proc", "--dev", "/dev"]
        for mount in container.get("volumeMounts", []):
            sandbox += [
                "--ro-bind" if mount.get("readOnly") else "--bind",
                self.folder / mount["name"],
                mount["mountPath"],
            ]
        for path in *_IMAGE, *CODE.values():
            sandbox += ["--ro-bind-try", path, path]
        install_programs(programs := self.folder / f"{container['name']}.bin", container)
        sandbox += ["--ro-bind", programs, _PROGRAMS]
        for name in ("resolv.conf", "hosts"):
            sandbox += ["--ro-bind", self.folder / name, f"/etc/{name}"]
        if container.get("securityContext", {}).get("readOnlyRootFilesystem"):
            sandbox += ["--remount-ro", "/"]
        sandbox = [str(word) for word in (*sandbox, "--chdir", "/", "--")]
        # What `kubectl exec` needs of a kubelet.
        enter = shlex.join(["env", "-i", *map("=".join, variables.items()), *sandbox])
        (self.folder / f"{container['name']}.sh").write_text(f'exec {enter} "$@"')
        with (self.folder / f"{container['name']}.log").open("w") as log:
            command = [*sandbox, *command_of(container, variables)]
            self._processes[container["name"]] = subprocess.Popen(
                command, stdout=log, stderr=log, env=variables, start_new_session=True
            )
        return self._processes[container["name"]]


class _Gone(Exception):
    """The pod was deleted by force."""


def command_of(container, variables):
    """With `$(NAME)` filled in, and `$$` as `$`."""

    def filled(found):
        return variables.get(found[1], found[0]) if found[1] else "$"

    words = [*container["command"], *container.get("args", [])]
    return [re.sub(r"\$\$|\$\((\w+)\)", filled, word) for word in words]


def install_programs(folder, container):
    """What the container's image and NVIDIA's runtime would put on its PATH."""
    folder.mkdir()
    dlb = dlb_in(CODE.get(container["image"], REPOSITORY))
    for name, command in {
        "dlb": dlb,
        "vllm": [sys.executable, str(REPOSITORY / "tests/k8s/stand_in_vllm.py")],
    }.items():
        (folder / name).write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
        (folder / name).chmod(0o755)
    if gpus := int(container.get("resources", {}).get("limits", {}).get("nvidia.com/gpu", 0)):
        install_nvidia_smi(folder, *[card(80)] * gpus)


def vllm_command(spec):
    """What a server's container would run vLLM with, found by running its command."""
    (container,) = spec["containers"]
    variables = {entry["name"]: entry.get("value", "") for entry in container["env"]}
    install_programs(programs := Path(tempfile.mkdtemp(dir=WORK)) / "bin", container)
    agent = str(REPOSITORY / "k8s/base/servers")
    command = [word.replace("/etc/dlb/agent", agent) for word in command_of(container, variables)]
    path = f"{programs}:{ENVIRONMENT['PATH']}"
    return json.loads(run(*command, **variables, PATH=path, ONLY_PRINT="1").stdout)


def _replace(file, text):
    if file.read_text() != text:
        file.with_suffix(".new").write_text(text)
        file.with_suffix(".new").replace(file)
