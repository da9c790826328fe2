"""What the chart makes of its values, and what it refuses."""

import re

import pytest
import yaml

from router.core.priority import Priority
from tests.k8s.cluster import WORK
from tests.k8s.manifests import (
    CHART,
    apply,
    fleet_of,
    helm,
    named,
    objects,
    pod_specs,
    template,
    time_to_drain_s,
)
from tests.support.formats import VERSION_1
from tests.support.guides import Guide

pytestmark = [pytest.mark.k8s, pytest.mark.usefixtures("cluster")]

KEY = "ab" * 32
EVERYTHING = (VERSION_1 / "values.yaml").read_text()


def model(**keys):
    return {"models": [{"model": "m"} | keys]}


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"modles": []}, "'modles' not allowed"),
        (model(gpu=2), "/models/0.*'gpu' not allowed"),
        (model(gpus="two"), "/models/0/gpus"),
        (model(replicas=-1), "/models/0/replicas"),
        (model(flags="--enforce-eager"), "/models/0/flags"),
        (model(autoscaling={"min": 0, "max": 2}), "/models/0/autoscaling/min"),
        ({"models": [{"name": "m"}]}, "/models/0.*'model'"),
        ({"existingServers": ["vllm"]}, "/existingServers/0"),
        ({"tenants": {"a": {"priority": "urgent"}}}, "/tenants/a/priority.*'high', 'normal', 'low'"),
        ({"tenants": {"a": {"key_sha256": ["abc"]}}}, "/tenants/a/key_sha256/0"),
        ({"endpoints": {"a": {"split": {"m": -1}}}}, "/endpoints/a/split/m"),
        ({"queue": {"max_wait_s": {"hihg": 1}}}, "/queue/max_wait_s.*'hihg'"),
        ({"fleet": {"limits": {"drain_timeout_s": 0}}}, "/fleet/limits/drain_timeout_s"),
        ({"image": {"tag": 1.10}}, "/image/tag"),
        ({"roots": {"workers": 0}}, "/roots/workers"),
        ({"httpRoute": {"enabled": True}}, "/httpRoute/parentRefs"),
        ({"httpRoute": {"timeout": "1.5h"}}, "/httpRoute/timeout"),
        ({"cells": None}, "'cells'"),
    ],
)
def test_the_schema_refuses_a_wrong_value_by_name(values, cause):
    refused = helm("template", CHART, values=values, check=False)
    assert refused.returncode and "schema" in refused.stderr and re.search(cause, refused.stderr)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (model(gpus=4, tensorParallel=3), "models[0].tensorParallel: 3 does not divide"),
        (model(flags=["--tensor_parallel_size", 2]), "set the model's `tensorParallel`"),
        (model(flags=["--max-model-len 100"]), "would be one word"),
        (model(flags=["--port=80"]), "leave out --port"),
        (model(gpus=4, flags=["-dp=2"]), "models[0].tensorParallel: is needed"),
        (model(resources={"limits": {"nvidia.com/gpu": 4}}), "set `gpus`"),
        (model(adapters=[{"name": "m", "path": "p"}]), 'the name "m" is taken'),
        (model(autoscaling={"min": 1, "max": 2}), "needs prometheus.enabled"),
        (model(autoscaling={"min": 3, "max": 2}), "autoscaling.min: 3 is above"),
        ({"models": []}, "nothing to serve"),
        ({"cells": {"far": {}}}, "cells.far.gateway: is needed"),
        ({"cells": {"main": {"routes_to": ["mian"]}}}, 'there is no cell "mian"'),
        ({"cellGateway": {"enabled": True}}, "needs secrets.tls"),
        (model() | {"endpoints": {"a": {"split": {"m2": 1}}}}, 'endpoints.a: "m2" is no model'),
        (model() | {"endpoints": {"a": {"split": {"m": 0}}}}, "needs a side with a weight above 0"),
        (model() | {"endpoints": {"a": {"split": {}}}}, "needs a side with a weight above 0"),
        (model() | {"endpoints": {"a": {"fallback": ["b"]}, "b": {"split": {"a": 1}}}}, "a cycle of aliases"),
        ({"tenants": {"a": {"key_sha256": [KEY]}, "b": {"key_sha256": [KEY.upper()]}}}, "has a key of a"),
        ({"fleet": {"limits": {"body_bytes": 2**30}}}, "must be at least body_bytes"),
    ],
)
def test_values_that_disagree_are_refused_before_a_router_or_a_server_would(values, cause):
    refused = helm("template", CHART, values=values, check=False)
    assert refused.returncode and cause in refused.stderr


def test_every_example_applies_strictly_and_has_a_fleet_file_that_routers_read():
    examples = [file.read_text() for file in (CHART / "examples").iterdir()]
    examples += [
        block.text for block in Guide("docs/guides/kubernetes.md").blocks if block.language == "yaml"
    ]
    for values in *examples, EVERYTHING:
        text = template(values, "--set=cell=us-east", release="example")
        apply(text, "--dry-run=server")
        drain_s = fleet_of(text, "us-east").limits.drain_timeout_s
        assert all(
            time_to_drain_s(spec) > drain_s for name, spec in pod_specs(text).items() if "prom" not in name
        )


def test_the_fleet_file_has_the_values_as_they_were_given():
    fleet = fleet_of(template(EVERYTHING), "main")
    assert fleet.endpoints["1.10"].split == {"no": 99.5, "sql": 0.5}
    assert fleet.tenants["search"].tokens_per_minute == 120_000_000_000
    assert fleet.limits.buffered_bytes == 2**30
    assert fleet.queue.max_wait_s == {Priority.NORMAL: 60, Priority.LOW: 900}
    assert len(fleet.cells["main"].servers) == 4 and fleet.permitted("main") == ("far", "main")


def test_a_models_own_keys_win_over_the_defaults_even_at_zero():
    deployments = [one["spec"] for one in objects(template(EVERYTHING), "Deployment")]
    large, idle, sliced = (
        one for one in deployments if "dlb/server-of" in one["template"]["metadata"]["labels"]
    )
    assert [one.get("replicas") for one in (large, idle, sliced)] == [None, 0, 2]
    large, idle, sliced = pods = [one["template"]["spec"] for one in (large, idle, sliced)]
    assert [pod["nodeSelector"]["pool"] for pod in pods] == ["h100", "l4", "l4"]
    limits = [pod["containers"][0]["resources"].get("limits") for pod in pods]
    assert limits == [{"nvidia.com/gpu": 2}, None, {"nvidia.com/mig-1g.10gb": 1}]
    assert [[one["key"] for one in pod["tolerations"]] for pod in (large, idle)] == [
        ["spot", "nvidia.com/gpu"],
        ["spot"],
    ]
    assert [one["value"] for one in idle["containers"][0]["env"] if one["name"] == "HF_HOME"] == ["/cache"]


def test_a_routers_workers_come_with_room_for_them():
    root, leaf = (pod_specs(template(EVERYTHING))[name]["containers"][0] for name in ("dlb-root", "dlb-leaf"))
    assert "--workers=4" in root["args"] and root["resources"]["requests"]["cpu"] == "1000m"
    assert not any("workers" in word for word in leaf["args"])


@pytest.mark.parametrize("release", ["7", "a.b", "true", "x" * 53])
def test_any_name_that_helm_allows_gives_objects_that_apply_and_that_no_other_release_has(release):
    text = template(EVERYTHING, release=release)
    apply(text, "--dry-run=server")
    names = [(one["kind"], one["metadata"]["name"]) for one in objects(text + template(EVERYTHING))]
    assert len(names) == len(set(names))


def test_the_route_keeps_a_time_out_that_is_given():
    (rule,) = named(template(EVERYTHING), "HTTPRoute")["dlb"]["spec"]["rules"]
    assert rule["timeouts"] == {"request": "1h", "backendRequest": "1h"}


def test_the_packaged_chart_passes_lint_and_renders_as_the_folder_does():
    helm("package", CHART, "--destination", WORK)
    (package,) = WORK.glob("dlb-*.tgz")
    helm("lint", "--strict", package)
    values = yaml.safe_load(EVERYTHING) | {"secrets": {"existing": "keys", "tls": "tls"}}
    assert helm("template", "dlb", package, "-n", "dlb", values=values).stdout == template(values)
