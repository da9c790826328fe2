"""The PromQL in the manifests."""

import json

import httpx
import yaml

from tests.k8s.cluster import REPOSITORY, wait_for

COMPONENTS = REPOSITORY / "k8s/components"
ALERTS = COMPONENTS / "prometheus/alerts.yaml"


def rules():
    return yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]


def panels():
    """Each one's queries, by its title."""

    def filled(query):
        return query.replace("$model", ".*").replace("$__rate_interval", "5m")

    listed = json.loads((COMPONENTS / "grafana/dlb.json").read_text())["panels"]
    return {panel["title"]: [filled(target["expr"]) for target in panel["targets"]] for panel in listed}


def scaler():
    (trigger,) = yaml.safe_load((COMPONENTS / "autoscaling/scaler.yaml").read_text())["spec"]["triggers"]
    return trigger["metadata"]["query"]


def scaled_models(url, scaled_object):
    """The models whose load a ScaledObject follows, once the Prometheus at `url` has any data for it."""
    query = scaled_object["spec"]["triggers"][0]["metadata"]["query"].replace("max(", "max by (model) (")

    def measured():
        reply = httpx.get(f"{url}/api/v1/query", params={"query": query}, trust_env=False, timeout=30)
        return [series["metric"]["model"] for series in reply.json()["data"]["result"]]

    return wait_for(measured, "data for the scaler")
