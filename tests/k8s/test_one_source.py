"""The overlays and components give what the chart gives. A change to one fails here until the other has it.

They are checked against it, not generated from it, since operators edit their files and patch their fields.
"""

import json
import re

import pytest
import yaml
from msgspec.structs import replace

from tests.k8s.kubelet import command_of, vllm_command
from tests.k8s.manifests import CHART, fleet_of, objects, render, template

pytestmark = [pytest.mark.k8s, pytest.mark.usefixtures("cluster")]

NAME = "app.kubernetes.io/name"
COMPONENTS = "model-cache", "httproute", "ingress", "prometheus", "grafana", "autoscaling"
AS_COMPONENTS = """
models: [{model: Qwen/Qwen3-4B-Instruct-2507, autoscaling: {min: 2, max: 8}}]
modelCache: {enabled: true}
httpRoute:
  enabled: true
  parentRefs: [{name: public, namespace: gateway, sectionName: https}]
  hostnames: [llm.example.com]
ingress: {enabled: true, host: llm.example.com, tlsSecret: dlb-ingress-tls}
prometheus: {enabled: true}
grafana: {enabled: true}
"""
# What each side writes in its own way, and the words that both become.
SPELLINGS = {
    r"dlb-server-[a-z0-9-]+": "dlb-server",  # The chart adds the model's name,
    r"(dlb-agent|dlb-prometheus|dlb-dashboard)-[a-z0-9]{10}\b": r"\1",  # and kustomize a hash.
    r"dlb:dlb-router|dlb-discovery": "dlb-discovery",
    r"model=~`\.\*`|namespace=\\\"dlb\\\", router=\\\"dlb-leaf\\\", model=\\\"[^\\]+\\\"": "model=any",
    r'\{"dlb/server-of": "dlb"\}': json.dumps({NAME: "dlb-server"}),
}
# Helm makes no namespace and kustomize no keys. Only an overlay's first model has a Service of its own.
ONE_SIDED = {("Namespace", "dlb"), ("Secret", "dlb-secrets"), ("Service", "dlb-server")}


def essence(text, cell):
    """Each object by its kind, namespace and name, with what it does and nothing of how it was made."""
    found = {}
    for one in objects(text):
        one = json.dumps(one)
        for spelling, words in SPELLINGS.items():
            one = re.sub(spelling, words, one)
        one = json.loads(one)
        metadata = one.pop("metadata")
        if one["kind"] == "Deployment":
            plain_pod(one["spec"]["template"])
        elif one["kind"] == "Service":
            one["spec"].setdefault("type", "ClusterIP")
        elif one["kind"] == "Ingress":
            one["annotations"] = metadata["annotations"]
        elif metadata["name"] == "dlb-fleet":
            one["data"] = plain_fleet(fleet_of(text, cell), cell)
        elif metadata["name"] == "dlb-agent":
            one["data"] = one["data"]["dlb_agent.py"]
        if (one["kind"], metadata["name"]) not in ONE_SIDED:
            found[one["kind"], metadata.get("namespace"), metadata["name"]] = one
    return found


def plain_pod(template):
    labels, spec = template.pop("metadata")["labels"], template["spec"]
    template["labels"] = labels[NAME], labels.get("dlb/cell", "main")
    (container,) = spec["containers"]
    is_vllm = "vllm" in container["command"]
    command = vllm_command(spec) if is_vllm else command_of(container, {"CELL": labels.get("dlb/cell")})
    container |= {"command": sorted(command), "args": None}
    container["env"] = [
        one for one in container.get("env", []) if one["name"] not in ("CELL", "GPUS", "MODEL")
    ]
    for listed in container["env"], container["volumeMounts"], spec["volumes"]:
        listed.sort(key=lambda one: one["name"])


def plain_fleet(fleet, own):
    """A router needs only the gateways of the other cells."""
    cells = {name: replace(cell, roots=(), leaves=(), servers=()) for name, cell in fleet.cells.items()}
    servers = tuple(one for one in fleet.cells[own].servers if one.service != "dlb-server")
    return replace(fleet, cells=cells | {own: replace(fleet.cells[own], servers=servers)})


def example(name):
    return (CHART / "examples" / f"{name}.yaml").read_text()


@pytest.mark.parametrize(
    ("overlay", "components", "values"),
    [
        pytest.param("gpu", (), None, id="gpu"),
        pytest.param("gpu", COMPONENTS, AS_COMPONENTS, id="components"),
        pytest.param("cpu", (), example("cpu"), id="cpu"),
        pytest.param("existing", (), example("existing"), id="existing"),
        pytest.param("multi-cluster/us-east", (), example("regions") + "cell: us-east", id="us-east"),
        pytest.param("multi-cluster/eu-west", (), example("regions") + "cell: eu-west", id="eu-west"),
    ],
)
def test_an_overlay_gives_what_the_chart_does(overlay, components, values):
    cell = yaml.safe_load(values or "{}").get("cell", "main")
    ours, charts = essence(render(overlay, *components), cell), essence(template(values), cell)
    if overlay == "existing":
        del ours["Service", "dlb", "dlb-models"]  # For any model that is added later.
    assert ours.keys() == charts.keys()
    for key in ours:
        assert ours[key] == charts[key]
