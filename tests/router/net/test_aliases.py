"""Aliases, canaries and fallback, through `dlb route` and through a root and a leaf."""

import asyncio
import io
import itertools
import json

import aiohttp
import pytest
from rich.console import Console

from router.net.service import Role
from testbed.status import render
from tests.router.net.test_tenants import code, key_of, tenant
from tests.support.aliases import (
    MODEL,
    RESPONSES,
    SYSTEM,
    assistant,
    backends,
    following,
    served,
    storing,
    turn,
)
from tests.support.backend import failing, hanging
from tests.support.rig import CHAT, chat, local_address
from tests.support.waiting import eventually


async def reweigh(rig, endpoints):
    rig.file["endpoints"] = endpoints
    rig.write()
    for root in itertools.chain(*rig.roots.values()):
        await root.reload()


async def in_batches(calls):
    results = []
    while batch := [*itertools.islice(calls, 50)]:
        results += await asyncio.gather(*batch)
    return results


@pytest.mark.parametrize("path", [CHAT, RESPONSES])
async def test_two_roots_that_share_nothing_split_2000_conversations_90_to_10_and_keep_their_sides(rig, path):
    await rig.add_cell("home", await backends(rig, "v1", "v2"), roots=1)
    await rig.add_cell("far", [], roots=1, leaves=0)
    await rig.start(endpoints=assistant(v1=90, v2=10))
    roots = rig.root, rig.roots["far"][0]

    async def converse(each):
        opening = {"model": "assistant", "instructions": SYSTEM, "input": f"#{each}"}
        side, response_id = await served(
            rig, turn(each, 0) if path == CHAT else opening, path, roots[each % 2]
        )
        later = turn(each, 1) if path == CHAT else following(response_id)
        assert (await served(rig, later, path, roots[1 - each % 2]))[0] == side
        return side

    sides = await in_batches(map(converse, range(2000)))
    assert sides.count("v2") / 2000 == pytest.approx(0.1, abs=0.02)
    for side in "v1", "v2":
        labels = {"side": side, "model": side, "outcome": "ok"}
        counted = [await rig.metric("dlb_alias_requests_total", root, **labels) for root in roots]
        at_leaf = await rig.metric("dlb_requests_total", rig.leaf, model=side, outcome="ok")
        assert sum(counted) == 2 * sides.count(side)
        assert at_leaf == sum(counted)


async def test_a_reload_moves_conversations_only_toward_the_growing_side_and_each_keeps_its_cache(rig, tiers):
    await rig.before(await backends(rig, "v1", "v1", "v2", "v2"), tiers, endpoints=assistant(v1=70, v2=30))
    before = [await rig.ask(turn(each, 0)) for each in range(30)]
    await reweigh(rig, assistant(v1=30, v2=70))
    after = [await rig.ask(turn(each, 1)) for each in range(30)]
    moves = {(old.headers[MODEL], new.headers[MODEL]) for old, new in zip(before, after, strict=True)}
    assert moves == {("v1", "v1"), ("v1", "v2"), ("v2", "v2")}
    assert await rig.metric("dlb_affinity_total", result="stayed")
    assert await rig.metric("dlb_alias_share", alias="assistant", side="v2") == 0.7


async def test_an_unlisted_name_is_served_and_listed_and_only_its_bytes_change(rig, tiers):
    endpoints = {"llama3.2": {"split": {"llama3.2:latest": 1}}}
    (server,) = await rig.before([await rig.backend(["llama3.2:latest"])], tiers, endpoints=endpoints)
    sent = b'{ "prompt":"llama3.2", "x": {"model": "llama3.2"},\n"model" : "llama3.2%b", "n": 1.0}'
    assert (await rig.ask(data=sent % b"")).status == 200
    assert server.requests[-1].body == sent % b":latest"
    form = aiohttp.FormData({"file": io.BytesIO(b"llama3.2"), "model": "llama3.2"})
    assert (await rig.ask(path="/v1/audio/transcriptions", data=form)).status == 200
    assert b"\r\n\r\nllama3.2\r\n" in server.requests[-1].body.partition(b"\r\n\r\nllama3.2:latest\r\n")[0]
    assert server.requests[-1].body.count(b":latest") == 1
    assert (await rig.ask(data=b'{"prompt": "x"}')).status == 200
    assert server.requests[-1].body == b'{"prompt": "x"}'
    listed = json.loads((await rig.get("/v1/models")).data)["data"]
    assert [card["id"] for card in listed] == ["llama3.2", "llama3.2:latest"]
    assert json.loads((await rig.get("/v1/models/llama3.2")).data) == listed[0]


async def test_a_stored_response_keeps_its_side_whatever_the_weights_also_at_a_router_that_never_saw_it(
    rig, tiers
):
    await rig.before(await backends(rig, "v1", "v2", "v2"), tiers, endpoints=assistant(v1=50, v2=50))
    firsts = [await served(rig, {"model": "assistant", "input": f"#{each}"}, RESPONSES) for each in range(12)]
    assert {model for model, _ in firsts} == {"v1", "v2"}
    await reweigh(rig, assistant(v1=100, v2=0))
    newcomer = await rig.launch(Role.ROOT if tiers == 2 else Role.BOTH, "home", local_address())
    await eventually(lambda: newcomer.tier.status().aliases["assistant"].serving == ["v1", "v2"])
    await eventually(lambda: all(s.health == "ready" for s in newcomer.tier.status().servers.values()))
    for model, response_id in firsts:
        for via in rig.root, newcomer, newcomer, rig.root:
            side, response_id = await served(rig, following(response_id), RESPONSES, via)
            assert side == model
    assert (await rig.ask(following("resp_none"), RESPONSES)).status == 404
    await rig.settled()


async def test_a_leaf_puts_right_a_root_that_guesses_between_two_sides_on_one_server(rig):
    await rig.add_cell("home", [await storing(rig, "base", "adapter")], roots=1)
    await rig.add_cell("far", [], roots=1, leaves=0)
    await rig.start(endpoints=assistant(adapter=1))
    _, response_id = await served(rig, {"model": "assistant", "input": "Hello"}, RESPONSES)
    await reweigh(rig, assistant(base=9, adapter=1))
    assert (await served(rig, following(response_id), RESPONSES, rig.roots["far"][0]))[0] == "adapter"


async def test_no_request_is_lost_when_a_sides_last_server_dies_and_operators_see_where_they_went(rig, tiers):
    side, spare = await rig.before(
        await backends(rig, "v2", "small"), tiers, endpoints=assistant("small", v2=1)
    )
    script, side.script = side.script, hanging
    caught = asyncio.create_task(served(rig, headers={"x-request-id": "caught"}))
    await eventually(lambda: side.requests)
    await side.stop()
    assert (await caught)[0] == (await served(rig))[0] == "small"
    assert spare.requests[0].body == side.requests[0].body.replace(b'"v2"', b'"small"')

    assert await rig.metric("dlb_alias_requests_total", side="v2", model="small", outcome="ok") == 2
    told = json.loads((await rig.get("/dlb/explain?id=caught")).data)
    assert (told["alias"], told["side"], told["model"]) == ("assistant", "v2", "small")
    assert "whose side v2 had no server, so it fell back to small" in told["summary"]
    problem = "v2 has no server, so its 100% of assistant goes to small."
    await eventually(lambda: rig.root.tier.status().aliases["assistant"].problems == [problem])
    console = Console(width=200, record=True)
    console.print(render(rig.root.tier.status()))
    shown = " ".join(console.export_text().split())
    assert "assistant v2 100% small small" in shown and problem in shown

    side.script = script
    await side.start()
    await eventually(lambda: not rig.root.tier.status().aliases["assistant"].problems)
    assert (await served(rig))[0] == "v2"
    await rig.settled()


async def test_a_canarys_own_errors_reach_its_clients_and_are_counted_against_its_side(rig, tiers):
    canary, spare = await rig.before(
        await backends(rig, "v2", "small"), tiers, endpoints=assistant("small", v2=1)
    )
    canary.script = failing(500)
    reply = await rig.ask(chat(model="assistant"))
    assert (reply.status, reply.headers[MODEL], spare.requests) == (500, "v2", [])
    assert await rig.metric("dlb_alias_requests_total", side="v2", model="v2", outcome="failed") == 1


async def test_a_side_is_sought_in_every_permitted_cell_and_a_fallback_in_no_other(rig):
    (near,) = await rig.add_cell("eu", await backends(rig, "small"), roots=1, routes_to=["eu"])
    far = await rig.add_cell("us", await backends(rig, "v1", "large"), roots=1)
    await rig.add_cell("asia", await backends(rig, "small"), roots=1)
    await rig.start(endpoints=assistant("large", "small", v1=1) | {"abroad": {"fallback": ["large"]}})
    assert (await served(rig))[0] == "small" and near.requests
    assert code(await rig.ask(chat(model="abroad"))) == (503, "no_server")
    assert b"abroad" not in (await rig.get("/v1/models")).data
    assert not any(server.requests for server in far)
    assert (await served(rig, via=rig.roots["asia"][0]))[0] == "v1"


async def test_a_tenant_reaches_an_aliases_sides_through_it_and_a_fallback_only_if_that_is_its_own(
    rig, tiers
):
    tenants = tenant("narrow", models=["assistant"]) | tenant("wide", models=["assistant", "small"])
    tenants |= tenant("direct", models=["v1"])
    side, spare = await rig.before(
        await backends(rig, "v1", "small"), tiers, endpoints=assistant("small", v1=1), tenants=tenants
    )
    narrow = key_of("narrow")
    model, response_id = await served(rig, {"input": "It names no model."}, RESPONSES, headers=narrow)
    assert model == "v1" and (await rig.get(f"{RESPONSES}/{response_id}", headers=narrow)).status == 200
    assert [
        card["id"] for card in json.loads((await rig.get("/v1/models", headers=narrow)).data)["data"]
    ] == ["assistant"]
    assert code(await rig.ask(chat(model="v1"), headers=narrow)) == (404, "model_not_found")
    assert code(await rig.ask(chat(model="assistant"), headers=key_of("direct"))) == (404, "model_not_found")
    await side.stop()
    assert code(await rig.ask(chat(model="assistant"), headers=narrow)) == (503, "no_server")
    assert not spare.requests
    assert (await served(rig, headers=key_of("wide")))[0] == "small"


async def test_a_request_that_names_no_alias_is_neither_steered_nor_rewritten(rig, tiers, monkeypatch):
    (server,) = await rig.before(await backends(rig, "v1"), tiers, endpoints=assistant(v1=1))
    for name in "reading.conversation_key", "reading.steer", "relay.driver.with_model":
        monkeypatch.delattr(f"router.net.{name}")
    reply = await rig.ask(data=(sent := b'{"model": "v\\u0031", "prompt": "x"}'))
    assert (reply.status, server.requests[-1].body) == (200, sent)
    assert MODEL not in reply.headers and not await rig.metric("dlb_alias_requests_total")
