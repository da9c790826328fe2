"""A server that cannot serve a request must not attract it."""

import asyncio
import json
import time
from urllib.parse import quote

import aiohttp
import pytest

from router.net.service import Role
from router.net.upstream import Unreachable
from tests.support.backend import failing
from tests.support.rig import chat
from tests.support.waiting import eventually

TOO_LONG = "This model's maximum context length is 4096 tokens. However, you requested 10016 tokens."
LONG_PROMPT = "word " * 8000


async def limited(rig, listed, takes_bytes=None):
    """A server that lists one limit, and refuses bodies of four bytes for each token of it, or as told."""
    server = await rig.backend([{"id": "m", "max_model_len": listed, "created": int(time.time())}])

    async def script(exchange):
        too_long = len(exchange.body) > (takes_bytes or 4 * server.cards[0]["max_model_len"])
        await (failing(400, TOO_LONG) if too_long else server.answer)(exchange)

    server.script = script
    return server


async def statuses(rig, bodies, **options):
    return {reply.status for reply in await asyncio.gather(*(rig.ask(body, **options) for body in bodies))}


async def listing(rig, via=None):
    return json.loads((await rig.get("/v1/models", via)).data)["data"]


async def test_long_prompts_go_only_where_they_fit_and_short_ones_anywhere(rig, tiers):
    short, long = await rig.before([await limited(rig, 4096), await limited(rig, 32_768)], tiers)
    assert await statuses(rig, [chat(f"{n} {LONG_PROMPT}") for n in range(20)]) == {200}
    assert await statuses(rig, [chat(max_tokens=5000) for _ in range(20)]) == {200}
    assert (len(short.requests), len(long.requests)) == (0, 40)
    assert await statuses(rig, [chat() for _ in range(40)]) == {200}
    assert short.requests


async def test_across_cells_too_and_every_router_lists_the_longest_context_as_it_is_now(rig):
    (short,) = await rig.add_cell("home", [await limited(rig, 4096)], roots=1)
    (long,) = await rig.add_cell("away", [await limited(rig, 32_768)], roots=1)
    await rig.start(policy="local")
    assert await statuses(rig, [chat(f"{n} {LONG_PROMPT}") for n in range(10)]) == {200}
    assert not short.requests
    assert await listing(rig) == await listing(rig, rig.roots["away"][0])
    long.cards[0]["max_model_len"] = 65_536

    async def is_current():
        return (await listing(rig))[0]["max_model_len"] == 65_536

    await eventually(is_current)


@pytest.mark.parametrize("where", ["one cell", "two cells"])
async def test_a_prompt_that_was_underestimated_is_retried_where_the_context_is_longer(rig, where):
    short, long = await limited(rig, 4096, takes_bytes=1000), await limited(rig, 32_768)
    await rig.add_cell("home", [short, long] if where == "one cell" else [short], roots=1)
    if where == "two cells":
        await rig.add_cell("away", [long])
    await rig.start(policy="local")
    assert await statuses(rig, [chat(f"{n} " + "字" * 500) for n in range(20)]) == {200}
    assert short.requests and rig.server_status(short).error_rate == 0


async def test_the_engine_has_the_last_word_on_a_prompt_that_fits_nowhere(rig, tiers):
    servers = await rig.before([await limited(rig, limit) for limit in (2048, 4096, 4096)], tiers)
    reply = await rig.ask(chat(LONG_PROMPT))
    assert (reply.status, json.loads(reply.data)["error"]["message"]) == (400, TOO_LONG)
    assert [len(server.requests) for server in servers] in ([0, 1, 0], [0, 0, 1])
    await rig.settled()


async def test_a_limit_that_has_shrunk_costs_no_request(rig, tiers):
    shrunk, _ = await rig.before([await limited(rig, 32_768) for _ in range(2)], tiers)
    shrunk.cards[0]["max_model_len"] = 4096
    assert await statuses(rig, [chat(f"{n} {LONG_PROMPT}") for n in range(20)]) == {200}


async def with_adapters(rig, *names):
    server = await rig.backend(["m", *({"id": name, "parent": "m"} for name in names)])

    async def script(exchange):
        model = json.loads(exchange.body)["model"]
        has_it = any(card["id"] == model for card in server.cards)
        await (server.answer if has_it else failing(404, f"The model `{model}` does not exist."))(exchange)

    server.script = script
    return server


async def test_an_adapter_is_retried_where_it_is_still_listed_and_a_new_one_is_found_at_once(rig, tiers):
    one, other = await rig.before([await with_adapters(rig, "old") for _ in range(2)], tiers)
    del one.cards[1]
    assert await statuses(rig, [chat(model="old") for _ in range(60)]) == {200}
    other.cards.append({"id": "new", "parent": "m"})
    assert (await rig.ask(chat(model="new"))).status == 200
    del other.cards[1:]
    assert await statuses(rig, [chat(model="old"), chat(model="new")]) <= {404, 503}

    async def is_forgotten():
        return (await rig.ask(chat(model="old"))).status == 404 and len(await listing(rig)) == 1

    await eventually(is_forgotten)


async def test_unknown_names_share_their_look_ups(rig, tiers):
    (server,), asked = await rig.before(1, tiers), []
    listed = server.pages["/v1/models"]
    server.pages["/v1/models"] = lambda exchange: asked.append(time.monotonic()) or listed(exchange)
    began = time.monotonic()
    assert await statuses(rig, [chat(model=f"typo-{n}") for n in range(300)]) == {404}
    assert 1 <= len(asked) <= 3 + 5 * (time.monotonic() - began)


async def test_a_server_that_refuses_the_leafs_key_is_unusable_until_it_takes_it(rig, tiers, caplog):
    rig.environment = {"DLB_SERVER_API_KEY": "ours"}
    other, *_ = await rig.before(4, tiers)
    other.script = other.check_script = failing(401)
    assert await statuses(rig, [chat() for _ in range(60)]) == {200}
    await eventually(lambda: rig.server_status(other).health == "unusable")
    assert "DLB_SERVER_API_KEY" in rig.server_status(other).problem
    before = len(other.requests)
    assert await statuses(rig, [chat() for _ in range(20)]) == {200} and len(other.requests) == before
    await eventually(lambda: [record for record in caplog.records if record.msg == "server unusable"])
    other.script = other.check_script = other.answer
    await eventually(lambda: rig.server_status(other).health == "ready")
    assert [record.msg for record in caplog.records].count("server unusable") == 1


async def test_a_clients_own_bad_key_is_the_clients_error(rig, tiers):
    servers = await rig.before(2, tiers)
    for server in servers:
        server.script = failing(401)
    assert (await rig.ask(headers={"Authorization": "Bearer theirs"})).status == 401
    assert sum(len(server.requests) for server in servers) == 1
    assert {rig.server_status(server).health for server in servers} == {"ready"}


async def test_a_cell_is_judged_by_its_leaves_that_see(rig, monkeypatch):
    await rig.add_cell("home", 2, roots=1, leaves=2)
    await rig.add_cell("away")
    await rig.start(policy="local")

    async def refused(*_, **__):
        raise Unreachable("refused") from ConnectionRefusedError()

    blind = rig.leaves["home"][0]
    for upstream in blind.tier.upstreams.values():
        monkeypatch.setattr(upstream, "send", refused)
    await eventually(lambda: rig.root.tier.status().cells["home"].leaves[rig.url(blind)] != "ready")
    await eventually(lambda: rig.root.tier.status().endpoints["m"].cells["home"].pool.servers == 2)
    for _ in range(40):
        await asyncio.sleep(0.005)  # Over several probes.
        assert (await rig.ask()).headers["x-dlb-cell"] == "home"


async def test_a_leaf_that_has_just_started_takes_no_model_off_the_list(rig):
    slow, _ = await rig.simple(
        [await rig.backend(["slow"]), await rig.backend(["m"])], tuning={"silence_s": 60, "give_up_s": 60}
    )
    before, address = await listing(rig), rig.file["cells"]["home"]["leaves"][0]
    await rig.stop(rig.leaf)
    slow.thawed.clear()
    rig.leaves["home"] = [await rig.launch(Role.LEAF, "home", address)]
    await eventually(lambda: rig.root.tier.status().cells["home"].health == "draining")
    for _ in range(30):
        await asyncio.sleep(0.05)  # Past the next full report.
        assert await listing(rig) == before


async def test_a_server_is_avoided_for_the_load_that_sglangs_gauges_show(rig, tiers):
    async def metrics(exchange):
        exchange.reply(
            b'sglang:num_running_reqs{model_name="m"} 30.0\nsglang:num_queue_reqs{model_name="m"} 10.0\n'
        )

    (busy := await rig.backend()).pages["/metrics"] = metrics
    await rig.before([busy, await rig.backend()], tiers)
    await eventually(lambda: rig.server_status(busy).rif == 40)
    for _ in range(20):
        await rig.ask()
    assert not busy.requests


async def test_pooling_routes_and_those_that_the_operator_adds_are_forwarded(rig, tiers):
    (server,) = await rig.before(1, tiers, routes=["/generate"])
    paths = ["/rerank", "/score", "/v2/rerank", "/v2/embed", "/classify", "/pooling", "/generate"]
    assert [(await rig.ask({"model": "m", "texts": ["a"]}, path)).status for path in paths] == [200] * len(
        paths
    )
    assert [seen.target for seen in server.requests] == paths
    assert (await rig.ask(path="/invocations")).status == 404


async def test_every_listed_name_works_on_every_route_that_takes_one(rig, tiers):
    names = [
        "/models/llama/",
        "org/model:v1@2",
        "模型 β",
        "50%+a?b#c",
        'say "hi"\\',
        "a/../b",
        "x" * 300,
        "NaN]",
    ]
    await rig.before([await rig.backend(names)], tiers)
    for name in names:
        form = aiohttp.FormData({"model": name}, default_to_multipart=True)
        assert (await rig.ask(chat(model=name))).status == 200, name
        assert (await rig.ask(path="/v1/audio/transcriptions", data=form)).status == 200, name
        reply = await rig.get("/v1/models/" + quote(name, safe=""))
        assert json.loads(reply.data)["id"] == name
        assert await rig.metric("dlb_requests_total", model=name) == 2
