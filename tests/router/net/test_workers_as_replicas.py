"""Addresses of several workers among other replicas. The tests share one cell, whose leaves use TLS."""

import asyncio
import os
import signal
import ssl
from collections import Counter
from contextlib import suppress

import aiohttp
import pytest
import pytest_asyncio
import trustme

from router.config.secrets import Tls
from router.net.service import Role
from router.net.workers.messages import GetStatus
from tests.support.backend import DONE, token
from tests.support.rig import CHAT, Rig, chat
from tests.support.waiting import eventually
from tests.support.workers import Team

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def cell(tmp_path_factory):
    """Roots of two workers and of one process. Two leaves of two workers, and one of one process."""
    rig, ca = Rig(folder := tmp_path_factory.mktemp("workers")), trustme.CA()
    ca.cert_pem.write_to_path(ca_file := folder / "ca.pem")
    cert_file = folder / "cert.pem"
    rig.certify = lambda *names: ca.issue_cert(*names).private_key_and_cert_chain_pem.write_to_path(cert_file)
    rig.certify("127.0.0.1")
    tls, trusting = Tls(cert_file, ca=ca_file), ssl.create_default_context(cafile=ca_file)
    await rig.add_cell("home", 2, roots=2, leaves=3)
    listed = rig.file["cells"]["home"]
    roots, leaves = listed["roots"], listed["leaves"]
    listed["leaves"] = [f"https://{at}" for at in leaves]
    rig.write()
    teams = [Team(rig, Role.LEAF, "home", at, trusting, tls=tls) for at in leaves[:2]]
    teams.append(Team(rig, Role.ROOT, "home", roots[0], tls=Tls(ca=ca_file)))
    *rig.leaf_teams, rig.root_team = await asyncio.gather(*(team.start() for team in teams))
    rig.lone_leaf = await rig.launch(Role.LEAF, "home", leaves[2], tls=tls)
    rig.lone_root = await rig.launch(Role.ROOT, "home", roots[1], tls=Tls(ca=ca_file))
    for team in teams:
        await team.whole()
    yield rig
    await asyncio.gather(*(team.close() for team in teams))
    await rig.close()


async def views(team):
    """Each worker's own status, which a user sees only combined."""
    readings = [await child.ask(GetStatus()) for child in team.supervisor._children.values()]
    return [reading and reading.status for reading in readings]


async def leaves_agree_on(cell, requests):
    async def agree():
        statuses = [cell.lone_leaf.tier.status()]
        statuses += [status for team in cell.leaf_teams for status in await views(team)]
        return all(
            status and (status.replicas, sum(s.rif for s in status.servers.values())) == (5, requests)
            for status in statuses
        )

    await eventually(agree, f"all five leaves to count {requests}", 120)


def hold_streams(cell):
    release = asyncio.Event()

    async def script(exchange):
        exchange.begin()
        await exchange.send(token("a"))
        await release.wait()
        await exchange.send(DONE, b"")

    for server in cell.servers["home"]:
        server.script = script
    return release


async def test_all_count_every_request_once_before_and_after_a_worker_dies(cell):
    release = hold_streams(cell)
    (victim, *survivors) = [caller for team in cell.leaf_teams for caller in await team.callers()]
    for caller in victim, *survivors:
        caller.reply = await caller.http.post(CHAT, json=chat(stream=True))
    await leaves_agree_on(cell, 4)
    assert [await team.metric("dlb_in_flight") for team in cell.leaf_teams] == [2, 2]
    os.kill(victim.pid, signal.SIGKILL)
    await leaves_agree_on(cell, 3)
    release.set()
    assert all([DONE in await caller.reply.read() for caller in survivors])
    await leaves_agree_on(cell, 0)


async def test_a_root_sends_again_what_a_dead_worker_had_not_begun_to_answer(cell):
    release, arrived = asyncio.Event(), []

    async def script(exchange):
        arrived.append(exchange)
        await release.wait()
        exchange.reply({"choices": []})

    for server in cell.servers["home"]:
        server.script = script
    team, asking = cell.leaf_teams[0], []

    async def worker_with_a_request():
        asking.append(asyncio.create_task(cell.root_team.caller().ask()))
        await eventually(lambda: len(arrived) == len(asking))
        return next((worker for worker in (await team.status())["workers"] if worker["in_flight"]), None)

    victim = await eventually(worker_with_a_request)
    os.kill(victim["pid"], signal.SIGKILL)
    await eventually(lambda: len(arrived) == len(asking) + victim["in_flight"])
    await leaves_agree_on(cell, len(asking))
    release.set()
    assert {reply.status for reply in await asyncio.gather(*asking)} == {200}
    assert await cell.root_team.metric("dlb_retries_total") == victim["in_flight"]


async def test_a_lone_replica_hears_each_workers_gossip_once_and_in_order(cell, monkeypatch):
    await leaves_agree_on(cell, 0)
    core, heard = cell.lone_leaf.tier.core, []
    on_gossip = core.on_gossip
    monkeypatch.setattr(core, "on_gossip", lambda now, gossip: (heard.append(gossip), on_gossip(now, gossip)))
    await eventually(lambda: sum(n >= 3 for n in Counter(gossip.sender for gossip in heard).values()) == 4)
    for sender in {gossip.sender for gossip in heard}:
        numbers = [gossip.sequence for gossip in heard if gossip.sender == sender]
        assert numbers == [*range(numbers[0], numbers[-1] + 1)]


async def test_a_request_is_explained_through_both_tiers_wherever_it_went(cell):
    hold_streams(cell).set()
    callers, counted = await cell.root_team.callers(), await cell.root_team.metric("dlb_requests_total")
    for number, caller in enumerate(callers * 3):
        await caller.ask(chat(stream=True), headers={"x-request-id": f"request-{number}"})
        path = f"/dlb/explain?id=request-{number}"
        pages = [(await cell.get(path, cell.lone_root)).data]
        pages += [(await team.get(path)).data for team in (cell.root_team, *cell.leaf_teams)]
        for page in pages:
            assert any(server.url.encode() in page for server in cell.servers["home"]), page
    endpoint = (await cell.root_team.status())["endpoints"]["m"]
    assert endpoint["cells"]["home"]["pool"]["servers"] == 2
    assert await cell.root_team.metric("dlb_requests_total") == counted + 6
    assert sum([await team.metric("dlb_requests_total", outcome="ok") for team in cell.leaf_teams]) >= 2


async def test_an_override_is_in_force_at_every_worker_when_it_is_acknowledged(cell):
    first, second = await cell.root_team.callers()
    for caller, policy in (first, "random"), (second, "local"):
        await caller.call("PUT", "/dlb/override", json={"policy": policy, "ttl_s": 60})
        assert [status.endpoints["m"].policy for status in await views(cell.root_team)] == [policy] * 2

    async def is_applied_by_all():
        status = await cell.root_team.status()
        return status["override"]["applied_by"] == status["replicas"] == 3

    await eventually(is_applied_by_all)
    await first.call("DELETE", "/dlb/override")
    assert (await second.json("/dlb/status"))["override"] is None
    assert (await cell.root_team.get("/dlb/live")).status == 200


async def test_a_renewed_certificate_reaches_every_worker(cell):
    team = cell.leaf_teams[0]
    stale = {worker["pid"] for worker in (await team.whole())["workers"]}
    cell.certify("127.0.0.1", "renewed.test")

    async def all_show_it():
        async with (caller := team.caller()).http:
            with suppress(aiohttp.ClientConnectorCertificateError):
                await caller.call("GET", "/health", server_hostname="renewed.test")
                stale.difference_update([*filter(caller.is_with, stale)])
        return not stale

    await eventually(all_show_it)


async def test_both_tiers_drain_at_once_and_every_worker_serves_until_the_last_is_idle(cell):
    """This is the last test, since it stops the cell."""
    release, teams = hold_streams(cell), (cell.root_team, *cell.leaf_teams)
    busy, idle = await cell.root_team.callers()
    reply = await busy.http.post(CHAT, json=chat(stream=True))
    drains = [asyncio.create_task(team.supervisor.drain()) for team in teams]
    await eventually(lambda: cell.root_team.supervisor._children[2].beat.is_drained)
    assert ((await idle.call("GET", "/ready")).status, drains[0].done()) == (503, False)
    assert await cell.root_team.metric("dlb_draining") == 1
    release.set()
    assert DONE in await reply.read()
    await asyncio.gather(*drains)
    children = [child for team in teams for child in team.supervisor._children.values()]
    assert [await child.close() for child in children] == [0] * 6
