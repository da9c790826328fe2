"""Conversations and stored responses finding their servers, through real sockets."""

import json

import pytest

from router.net.service import Role
from tests.support.backend import event
from tests.support.rig import chat
from tests.support.waiting import eventually

SYSTEM = {"role": "system", "content": "You are a careful assistant. " * 200}


def turn(conversation, turns, length=60, **fields):
    messages = [SYSTEM]
    for number in range(turns):
        messages += [{"role": "assistant", "content": f"Answer {number}."}] * bool(number)
        messages += [{"role": "user", "content": f"Question {number} of {conversation}. " * length}]
    return {"model": "m", "messages": messages, **fields}


async def port_for(rig, *args, **options):
    return json.loads((await rig.ask(*args, **options)).data)["port"]


async def shared(routers):
    await eventually(lambda: len({router.tier.status().affinity_keys for router in routers}) == 1)


async def two_cells(rig, roots=1, leaves=1, **settings):
    await rig.add_cell("home", 3, roots=roots, leaves=leaves)
    await rig.add_cell("away", 3, leaves=leaves)
    await rig.start(**settings)


@pytest.mark.parametrize("policy", ["auto", "random", "flow-latency"])
async def test_a_conversation_keeps_its_server_through_any_root_and_leaf(rig, policy):
    await two_cells(rig, roots=2, leaves=2, policy=policy)
    ports, results = set(), []
    for count in range(1, 7):
        # A miss must cost far more than the round trips that a busy machine makes a root measure.
        reply = await rig.ask(turn("a", count, length=5000), via=rig.roots["home"][count % 2])
        ports.add(json.loads(reply.data)["port"])
        results.append(reply.headers["x-dlb-affinity"])
        await rig.settled()
        for routers in (rig.roots["home"], *rig.leaves.values()):
            await shared(routers)
    assert (len(ports), results) == (1, ["new"] + ["stayed"] * 5)
    assert await rig.metric("dlb_affinity_total", result="stayed") == 3


async def test_with_affinity_off_a_conversation_wanders(rig):
    await two_cells(rig, endpoints={"m": {"affinity": False}})
    assert len({await port_for(rig, turn("a", count)) for count in range(1, 20)}) > 1
    assert rig.root.tier.status().affinity_keys == 0


@pytest.mark.parametrize(
    "name", ["x-session-id", "x-session-affinity", "session-id", "x-thread", "prompt_cache_key", "session_id"]
)
async def test_sessions_are_told_apart_by_their_whole_id(rig, name):
    await rig.simple(4, session_headers=["X-Thread"])

    async def result(session, text):
        body, headers = (chat(text), {name: session}) if "-" in name else (chat(text, **{name: session}), {})
        return (await rig.ask(body, headers=headers | {"x-request-id": "same"})).headers["x-dlb-affinity"]

    assert await result("session-1", "one " * 500) == "new"
    assert await result("session-12", "two " * 500) == "new"
    assert await result("session-1", "three " * 500) == "stayed"


async def test_a_changing_billing_block_does_not_hide_a_conversation(rig):
    await rig.simple(4)
    results = []
    for count in range(1, 5):
        billing = {"type": "text", "text": f"x-anthropic-billing-header: cch={count}"}
        body = turn("a", count, system=[billing, {"type": "text", "text": "Be brief."}])
        results.append((await rig.ask(body, path="/v1/messages")).headers["x-dlb-affinity"])
    assert results == ["new", "stayed", "stayed", "stayed"]


async def test_a_conversation_leaves_a_dead_server_and_stays_at_its_new_one(rig):
    servers = await rig.simple(3)
    first = await port_for(rig, turn("a", 1))
    await next(server for server in servers if server.port == first).stop()
    replies = [await rig.ask(turn("a", count)) for count in (2, 3, 4)]
    assert [reply.headers["x-dlb-affinity"] for reply in replies] == ["moved", "stayed", "stayed"]
    assert len({reply.data for reply in replies}) == 1


async def test_a_restarted_root_falls_back_to_load_and_relearns(rig):
    await two_cells(rig)
    await rig.ask(turn("a", 1))
    await rig.stop(rig.root)
    rig.roots["home"] = [await rig.launch(Role.ROOT, "home", rig.file["cells"]["home"]["roots"][0])]
    await eventually(lambda: rig.root.tier.core.ready)
    assert len({await port_for(rig, turn("a", count)) for count in range(2, 8)}) == 1


class Agent:
    """The agent's side of a probe, over what a backend has been sent."""

    def __init__(self, backend):
        self.backend, self.uptime_s = backend, 1000
        backend.pages["/dlb/probe"] = self.answer

    async def answer(self, exchange):
        served = [{"keys": request.headers["x-dlb-keys"], "age_s": 5} for request in self.backend.requests]
        state = {"boot": "b", "uptime_s": self.uptime_s, "rif": 0, "waiting_tokens": 0, "draining": False}
        exchange.reply(state | {"cursor": 0, "served": [{"keys": "not ours", "age_s": 0}, *served]})


async def test_a_restarted_leaf_gets_its_map_back_from_the_agents(rig):
    agents = [Agent(await rig.backend()) for _ in range(4)]
    await rig.simple([agent.backend for agent in agents])
    homes = [await port_for(rig, chat(f"{name} " * 500)) for name in "abcdef"]
    keys = rig.leaf.tier.status().affinity_keys
    await rig.stop(rig.leaf)
    rig.leaves["home"] = [await rig.launch(Role.LEAF, "home", rig.file["cells"]["home"]["leaves"][0])]
    await eventually(lambda: rig.leaf.tier.status().affinity_keys == keys)
    await eventually(lambda: rig.root.tier.status().endpoints["m"].cells["home"].health == "ready")
    assert [await port_for(rig, chat(f"{name} " * 500)) for name in "abcdef"] == homes


async def test_a_stored_response_is_followed_to_the_server_that_holds_it(rig):
    await two_cells(rig, roots=2, leaves=2, affinity=False)
    servers = [*rig.servers["home"], *rig.servers["away"]]
    for server in servers:

        async def script(exchange, port=server.port):
            if b'"stream"' in exchange.body:
                await exchange.stream(
                    event({"type": "response.created", "response": {"id": f"resp_{port}_s"}})
                )
            else:
                exchange.reply({"id": f"resp_{port}", "port": port})

        server.script = script
    plain = json.loads((await rig.ask({"input": "hi"}, "/v1/responses")).data)["id"]
    streamed = json.loads((await rig.ask({"stream": True}, "/v1/responses")).data[5:])["response"]["id"]
    await rig.settled()

    for response in (plain, streamed):
        port = int(response.split("_")[1])
        for root in rig.roots["home"] * 3:
            assert await port_for(rig, {"previous_response_id": response}, "/v1/responses", root) == port
            assert json.loads((await rig.get(f"/v1/responses/{response}", root)).data)["port"] == port
            assert await port_for(rig, None, f"/v1/responses/{response}/cancel", root, data=b"") == port

    await next(server for server in servers if server.port == port).stop()
    reply = await rig.ask({"previous_response_id": streamed}, "/v1/responses")
    assert (reply.status, json.loads(reply.data)["error"]["code"]) == (503, "no_server")
