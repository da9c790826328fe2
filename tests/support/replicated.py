"""A fleet of real processes with two of everything, and ways to see what it is doing."""

import json

from testbed.fleet.spec import CellSpec, Engine, TestbedSpec
from tests.support.traffic import Traffic
from tests.support.waiting import wait_until

# A slow server keeps many requests in flight for little CPU. With these, one takes about a second.
_CELL = CellSpec(servers=2, roots=2, leaves=2, args=("--decode-rate", "5"))
TOKENS = (3, 6)
SPEC = TestbedSpec(
    engine=Engine.EMULATED, cells={"east": _CELL, "west": _CELL}, rtt_ms={"east": {"west": 20}}
)


def routers(fleet):
    return [name for cell in fleet.cells.values() for name in cell.roots + cell.leaves]


def traffic_to(fleet, roots=None, **options):
    return Traffic(
        {root: fleet.url(root) for root in roots or fleet.topology.roots}, tokens=TOKENS, **options
    )


def status(fleet, router):
    return wait_until(lambda: fleet.status(router), f"the status of {router}")


def in_flight(fleet, name):
    """The requests that are in a router, or that its cell's leaves have sent to a server."""
    for cell in fleet.cells.values():
        if name in cell.servers:
            return sum(status(fleet, leaf).servers[fleet.url(name)].in_flight for leaf in cell.leaves)
    return status(fleet, name).in_flight


def counts(fleet):
    """Every count of requests or tokens that is not 0, in any router."""
    found = {}
    for name in routers(fleet):
        seen = status(fleet, name)
        found[name, "in_flight"] = seen.in_flight
        found |= {(name, model, "rif"): pool.rif for model, pool in seen.pools.items()}
        for url, server in seen.servers.items():
            found |= {
                (name, url, key): getattr(server, key) for key in ("rif", "in_flight", "waiting_tokens")
            }
        for endpoint in seen.endpoints.values():
            for cell, route in endpoint.cells.items():
                found |= {(name, cell, "in_flight"): route.in_flight, (name, cell, "rif"): route.pool.rif}
    assert min(found.values()) >= 0, found
    return {key: count for key, count in found.items() if count}


def wait_reunited(fleet):
    """Returns once every router has found its replicas, and all the leaves and servers that it may use."""

    def sees_all(name):
        seen = status(fleet, name)
        return seen.replicas == 2 and all(server.health == "ready" for server in seen.servers.values())

    fleet.wait_whole()
    wait_until(lambda: all(map(sees_all, routers(fleet))), "the routers to find each other")


def log_of(fleet, router):
    """A router's log, less a last line that is still being written."""
    return [json.loads(line) for line in fleet.processes.log(router).read_text().split("\n")[:-1]]
