"""Reads NetworkPolicies as a network plug-in would, since none runs here."""

import json

from tests.k8s.cluster import kubectl

NAME = "app.kubernetes.io/name"


def callers(cluster, name, port, label=NAME, namespace="dlb"):
    """Who may reach that port of the pods with that name: a label of each such pod, or "anyone"."""
    pods = [pod["metadata"]["labels"] for pod in cluster.list("pods", namespace)]
    target = next(labels for labels in pods if labels[NAME] == name)
    policies = json.loads(kubectl("get", "networkpolicies", "-n", namespace, "--output=json").stdout)["items"]
    applying = [policy["spec"] for policy in policies if _selects(policy["spec"]["podSelector"], target)]
    rules = [
        rule for spec in applying for rule in spec["ingress"] if port in [p["port"] for p in rule["ports"]]
    ]
    if not applying or any("from" not in rule for rule in rules):
        return {"anyone"}
    selectors = [peer["podSelector"] for rule in rules for peer in rule["from"] if "podSelector" in peer]
    return {labels[label] for labels in pods if any(_selects(selector, labels) for selector in selectors)}


def _selects(selector, labels):
    expressions = selector.get("matchExpressions", [])
    assert all(expression["operator"] == "In" for expression in expressions)
    return selector.get("matchLabels", {}).items() <= labels.items() and all(
        labels.get(expression["key"]) in expression["values"] for expression in expressions
    )
