"""The other overlays, running. Their servers are emulated."""

import json
import re

import pytest
import yaml

from tests.k8s.clients import chat, connect
from tests.k8s.cluster import wait_for
from tests.k8s.manifests import (
    THEIR_SERVERS,
    apply,
    objects,
    one_router_each,
    render,
    rolled_out,
    statuses,
    tool,
)
from tests.k8s.policies import callers

pytestmark = pytest.mark.k8s


def test_routers_serve_pods_that_already_run_in_another_namespace(cluster, kubelet):
    apply(THEIR_SERVERS)
    apply(one_router_each(render("existing")))
    with connect(cluster) as client:
        assert chat(client).cell == "main"


def test_the_testbed_has_three_unequal_cells_with_delay_between_them(cluster, kubelet):
    apply(one_router_each(render("testbed", "emulated")))
    rolled_out()
    servers = {"us-east": 3, "eu-west": 2, "ap-south": 1}
    rtts_s = {("eu-west", "us-east"): 0.085, ("ap-south", "us-east"): 0.2, ("ap-south", "eu-west"): 0.13}

    def sizes(root):
        return {
            cell: route["pool"]["servers"] for cell, route in root["endpoints"]["emulated"]["cells"].items()
        }

    wait_for(lambda: [sizes(root) for root in statuses(cluster, "root")] == [servers] * 3, "every cell")
    for root in statuses(cluster, "root"):
        print(root["cell"], {name: round(cell["rtt_s"], 4) for name, cell in root["cells"].items()})
        for name in servers.keys() - {root["cell"]}:
            assert root["cells"][name]["rtt_s"] > 0.9 * rtts_s[tuple(sorted((name, root["cell"])))]
    with connect(cluster, "dlb-root-ap-south") as client:
        assert chat(client).cell in servers
    assert callers(cluster, "dlb-leaf", "http", label="dlb/cell") == servers.keys()
    assert len(callers(cluster, "dlb-server", "http", label="dlb/cell")) == 1


def test_a_far_cell_is_reached_through_its_tls_gateway_and_keeps_its_own_requests(cluster, kubelet):
    """eu-west runs whole. One API server cannot hold two namespaces named dlb, so us-east has only a root."""
    tool("k8s-join", "test=eu-west.dlb.example.com")
    apply(render("multi-cluster/eu-west"))
    far = re.sub(r"(?m)^( *(?:name|namespace): )dlb$", r"\1far", render("multi-cluster/us-east"))
    kinds = ("Namespace", "ServiceAccount", "Role", "RoleBinding", "ConfigMap", "Service")
    apply(yaml.safe_dump_all([one for kind in kinds for one in objects(far, kind)]))
    for name in ("dlb-secrets", "dlb-tls"):
        apply(json.dumps(cluster.get("secrets", name) | {"metadata": {"name": name, "namespace": "far"}}))
    apply(
        yaml.safe_dump_all(one for one in objects(far, "Deployment") if one["metadata"]["name"] == "dlb-root")
    )
    rolled_out()

    with connect(cluster, namespace="far") as us_east, connect(cluster) as eu_west:
        assert chat(us_east).cell == chat(eu_west).cell == "eu-west"
    assert [list(root["cells"]) for root in statuses(cluster, "root")] == [["eu-west"]] * 2
    wait_for(lambda: [leaf["replicas"] for leaf in statuses(cluster, "leaf")] == [2, 2], "peers over TLS")
    assert callers(cluster, "dlb-leaf", "http") == {"anyone"}
