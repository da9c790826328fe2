"""Routers of an earlier release share a fleet with today's. `make test-release RELEASE=REVISION` names it."""

import asyncio
import json
import os

import pytest

from router.net.service import Role
from testbed.fleet.processes import Processes
from tests.support.aliases import RESPONSES, assistant, backends, following, served, turn
from tests.support.backend import event, failing
from tests.support.releases import REPOSITORY, dlb_in, export
from tests.support.replies import RECORDINGS
from tests.support.rig import Rig, chat
from tests.support.waiting import eventually

pytestmark = pytest.mark.release

CHAT = RECORDINGS["chat"]
# The release of each root of the cell `home`, and of each leaf in every cell.
FLEETS = {
    "an old root, new leaves": (["old"], ["new"]),
    "a new root, old leaves": (["new"], ["old"]),
    "replicas of both": (["old", "new"], ["new", "old"]),
    "two workers beside an old replica": (["old", "workers"], ["workers", "old"]),
}


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    old = export(revision := os.environ["DLB_RELEASE"], tmp_path_factory.mktemp("release"))
    assert old, f"this clone does not have {revision}"
    return {"old": old, "new": dlb_in(REPOSITORY), "workers": dlb_in(REPOSITORY)}


class Mixed(Rig):
    """Its routers are processes, each known by its address."""

    def __init__(self, folder):
        super().__init__(folder)
        self.workers = {}  # At each address.

    def url(self, service=None):
        return f"http://{service or self.root}"

    async def status(self, router):
        try:
            return json.loads((await self.get("/dlb/status", router)).data)
        except OSError:
            return None

    async def is_whole(self):
        for tier in self.roots, self.leaves:
            for routers in tier.values():
                replicas = sum(self.workers[router] for router in routers)
                for status in [await self.status(router) for router in routers]:
                    if not status or status["replicas"] != replicas:
                        return False
                    seen = [server["health"] for server in status["servers"].values()]
                    seen += [
                        health for cell in status["cells"].values() for health in cell["leaves"].values()
                    ]
                    routes = status["endpoints"].get("m", {"cells": {}})["cells"].values()
                    if set(seen) != {"ready"} or (
                        tier is self.roots and [r["pool"]["servers"] for r in routes] != [2, 2]
                    ):
                        return False
        return True

    async def requests_on_servers(self):
        """As each root and each leaf of `home` has it."""
        roots = [
            (await self.status(root))["endpoints"]["m"]["cells"]["home"]["pool"]
            for root in self.roots["home"]
        ]
        return {
            pool["rif"]
            for pool in roots + [(await self.status(leaf))["pools"]["m"] for leaf in self.leaves["home"]]
        }


@pytest.fixture(params=FLEETS)
async def fleet(request, commands, tmp_path):
    rig, (roots, leaves) = Mixed(tmp_path), FLEETS[request.param]
    await rig.add_cell("home", 2, roots=len(roots), leaves=len(leaves))
    await rig.add_cell("away", 2, leaves=len(leaves))
    rig.file["policy"] = "local"
    rig.write()
    with Processes(tmp_path) as processes:
        for name, cell in rig.file["cells"].items():
            rig.roots[name], rig.leaves[name] = cell["roots"], cell["leaves"]
            for role, addresses, releases in ("root", cell["roots"], roots), ("leaf", cell["leaves"], leaves):
                for address, release in zip(addresses, releases, strict=False):
                    flags = [f"--config={rig.path}", f"--cell={name}", f"--listen={address}"]
                    flags += ["--workers=2"] if release == "workers" else []
                    rig.workers[address] = 2 if release == "workers" else 1
                    processes.start(f"{release}-{name}-{role}", [*commands[release], role, *flags])
        await eventually(rig.is_whole, "the routers to find each other", 120)
        yield rig
        assert not [log.name for log in tmp_path.rglob("*.log") if "bad message" in log.read_text()]
    await rig.close()


async def test_they_share_requests_load_affinity_stored_responses_retries_and_overrides(fleet):
    home, roots, release = fleet.servers["home"], fleet.roots["home"], asyncio.Event()

    async def queueing(exchange):
        exchange.begin()
        await exchange.send(b": waiting\n\n", CHAT.opening)
        await release.wait()
        await exchange.send(*CHAT.tokens, CHAT.usage_closing, b"")

    async def all_see(requests):
        return await fleet.requests_on_servers() == {requests}

    for server in home:
        server.script = queueing
    asking = [asyncio.create_task(fleet.ask(chat(stream=True), via=root)) for root in roots * 4]
    await eventually(lambda: all_see(len(asking)), "every router to count the requests")
    release.set()
    assert {reply.data for reply in await asyncio.gather(*asking)} == {b": waiting\n\n" + CHAT.whole}
    await eventually(lambda: all_see(0), "every count to return to 0")

    for server in home:
        server.script = lambda exchange, s=server: asyncio.sleep(0, exchange.reply({"id": f"resp_{s.port}"}))
    talk = chat("a long conversation " * 200)
    first = json.loads((await fleet.ask(talk, "/v1/responses")).data)["id"]

    async def all_know_its_home():
        replies = [await fleet.ask(talk, via=root) for root in roots * 2]
        stored = [await fleet.get(f"/v1/responses/{first}", root) for root in roots * 2]
        stayed = {reply.headers["x-dlb-affinity"] for reply in replies} == {"stayed"}
        return stayed and {json.loads(reply.data).get("id") for reply in stored} == {first}

    await eventually(all_know_its_home)

    home[0].script, home[1].script = failing(), lambda exchange: exchange.stream(event({"error": "lost"}))
    for root in roots:
        reply = await fleet.ask(via=root)
        assert (reply.status, reply.headers["x-dlb-cell"]) == (200, "away")

    for root, policy in zip(roots, ["random", "mnlb"], strict=False):
        await fleet.http.put(f"{fleet.url(root)}/dlb/override", json={"policy": policy, "ttl_s": 60})

        async def applied(policy=policy):
            overrides = [(await fleet.status(each))["override"] or {} for each in roots]
            return {override.get("policy") for override in overrides} == {policy}

        await eventually(applied, "the override to spread")


async def test_a_new_root_splits_and_falls_back_through_an_old_leaf(commands, tmp_path):
    """The old leaf keeps a file with no alias, since it knows no such key."""
    rig = Rig(tmp_path)
    servers = await rig.add_cell("home", await backends(rig, "v1", "v2", "small"), roots=1)
    (root,), (leaf,) = (rig.file["cells"]["home"][role] for role in ("roots", "leaves"))
    rig.write()
    old_file = rig.path.rename(tmp_path / "old.yaml")
    rig.file["endpoints"] = assistant("small", v1=50, v2=50)
    rig.write()
    with Processes(tmp_path) as processes:
        processes.start(
            "leaf", [*commands["old"], "leaf", f"--config={old_file}", "--cell=home", f"--listen={leaf}"]
        )
        rig.roots["home"] = [await rig.launch(Role.ROOT, "home", root)]
        await eventually(lambda: len(rig.root.tier.status().aliases["assistant"].serving) == len(servers))

        firsts = [await served(rig, turn(each, 0), RESPONSES) for each in range(20)]
        sides = [side for side, _ in firsts]
        assert set(sides) == {"v1", "v2"}
        assert [(await served(rig, turn(each, 1)))[0] for each in range(20)] == sides
        assert [(await served(rig, following(stored), RESPONSES))[0] for _, stored in firsts] == sides
        await servers[1].stop()
        after = [(await served(rig, turn(each, 2)))[0] for each in range(20)]
        assert after == ["small" if side == "v2" else side for side in sides]
    await rig.close()
