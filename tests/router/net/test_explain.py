"""A request is slowed on purpose, and an operator asks why. Noise adds time, so only least times count."""

import asyncio
import json
import logging
import os
import re
import sys
import time
from urllib.parse import quote

import pytest

from router.config.address import Address
from testbed.fleet.wire import Wire
from tests.support.backend import DONE, event, hanging, token
from tests.support.cores import with_slots
from tests.support.rig import chat
from tests.support.waiting import eventually, free_port

DELAY_S = 0.6
LEAST_S = 0.95 * DELAY_S  # The loop's timers are coarser than the records' clock.


async def ask(rig, request_id="slow", text=None, **options):
    return await rig.ask(chat(text, stream=True), headers={"x-request-id": request_id}, **options)


async def explained(rig, request_id="slow", via=None, **options):
    reply = await rig.get(f"/dlb/explain?id={quote(request_id, '')}", via, **options)
    return json.loads(reply.data) if reply.status == 200 else (reply.status, json.loads(reply.data)["error"])


async def dlb_explain(rig, *args):
    command = sys.executable, "-m", "testbed", "explain", rig.url(), *args
    pipes = dict.fromkeys(("stdout", "stderr"), asyncio.subprocess.PIPE)
    process = await asyncio.create_subprocess_exec(*command, env=os.environ | rig.environment, **pipes)
    out, err = await process.communicate()
    return process.returncode, (out + err).decode()


def server_timing(reply):
    return {
        k: float(ms) / 1000 for k, ms in re.findall(r"(\w+);dur=([\d.]+)", reply.headers["server-timing"])
    }


def assert_mostly(told, part):
    timing = told["timing"]
    assert max(timing, key=timing.get) == part and timing[part] >= LEAST_S
    assert sum(timing.values()) == pytest.approx(told["latency_s"], rel=0.2)


async def prefilling(exchange):
    await asyncio.sleep(DELAY_S)
    usage = {"prompt_tokens": 2000, "completion_tokens": 2, "prompt_tokens_details": {"cached_tokens": 0}}
    await exchange.stream(token("a"), token("b", "stop"), event({"choices": [], "usage": usage}), DONE)


async def test_a_wait_at_the_leaf_is_put_down_to_the_queue(rig, tiers):
    (server,) = await rig.before(1, tiers)
    server.script = hanging
    with_slots(rig.leaf.tier.core)
    holder = asyncio.create_task(rig.ask())
    await eventually(lambda: server.requests)
    server.script, waiter = server.answer, asyncio.create_task(ask(rig))
    await eventually(lambda: len(rig.leaf.tier.core.waiting))
    await asyncio.sleep(DELAY_S)
    so_far = await explained(rig)
    assert so_far["outcome"] == "running"
    assert_mostly(so_far, "queue_s")
    holder.cancel()
    timing = server_timing(await waiter)
    assert LEAST_S <= timing["queue"] <= timing["ttft"]
    assert_mostly(told := await explained(rig), "queue_s")
    assert "in the leaf's queue, at normal priority" in told["findings"][0]


async def test_a_cold_cache_is_put_down_to_prefill_and_the_hit_is_shown_beside_the_prediction(rig, tiers):
    servers, text = await rig.before(2, tiers), "a long document " * 500
    for server in servers:
        server.script = prefilling
    await ask(rig, "first", text)
    await ask(rig, "again", text)
    await rig.settled()
    first, again = await explained(rig, "first"), await explained(rig, "again")
    assert_mostly(first, "prefill_s")
    assert "The cache was cold, since the prompt was new" in first["findings"][0]
    assert (first["predicted_cached_tokens"], first["cached_tokens"], again["cached_tokens"]) == (0, 0, 0)
    assert again["predicted_cached_tokens"] > 1000 and "since the server lost it" in again["findings"][0]
    step = again["attempts"][0] if tiers == 1 else again["attempts"][0]["attempts"][0]
    home, other = step["alternatives"]
    assert (step["rule"], home["name"], home["chosen"], other["chosen"]) == (
        "price",
        first["server"],
        True,
        False,
    )
    assert home["price_s"] < other["price_s"] and home["cached_share"] > 0.5 > other["cached_share"]
    assert "document" not in json.dumps(again)


async def test_a_failed_attempt_is_put_down_to_the_retry(rig, tiers, caplog):
    servers = await rig.before(2, tiers)

    async def fail_late(exchange):
        for server in servers:
            server.script = server.answer
        await asyncio.sleep(DELAY_S)
        exchange.reply({"error": {"message": "a secret prompt"}}, 500)

    for server in servers:
        server.script = fail_late
    rig.root.front.accounts._access_log = True
    with caplog.at_level(logging.INFO, "dlb"):
        assert server_timing(await ask(rig))["retry"] >= LEAST_S
        await rig.settled()
    assert_mostly(told := await explained(rig), "retry_s")
    failed = next(server.url for server in servers if server.url != told["server"])
    assert f"{failed} failed (500)" in told["findings"][0] and "secret" not in json.dumps(told)
    (logged,) = [record.fields for record in caplog.records if record.msg == "request"]
    assert logged["retry_s"] == pytest.approx(told["timing"]["retry_s"], abs=1e-3)
    assert told["timing"].keys() - logged.keys() == {"queue_s"} and logged["queued_s"] < LEAST_S


async def test_a_far_cell_is_put_down_to_the_network(rig):
    await rig.add_cell("home", 0, roots=1, leaves=0)
    await rig.add_cell("far", 1, gateway=f"127.0.0.1:{(port := free_port())}")
    wire = await Wire(DELAY_S).listen(port, Address.parse(rig.file["cells"]["far"]["leaves"][0]).port)
    try:
        await rig.start()
        assert server_timing(await ask(rig))["network"] >= LEAST_S
        await rig.settled()
        assert_mostly(told := await explained(rig), "network_s")
    finally:
        wire.close()
    assert "from cell home to far, a round trip of" in told["findings"][0]
    assert told["server"] == rig.servers["far"][0].url and told["attempts"][0]["rtt_s"] >= LEAST_S


async def test_every_router_of_the_fleet_gives_the_same_account(rig):
    rig.environment = {"DLB_FLEET_SECRET": "fleet", "DLB_ADMIN_KEY": "admin"}
    await rig.add_cell("home", 0, roots=2, leaves=0)
    await rig.add_cell("away", 1, roots=1, leaves=3)
    await rig.start()
    await ask(rig)
    await rig.settled()
    accounts = []
    for router in [*rig.roots["home"], *rig.roots["away"], *rig.leaves["away"]]:
        accounts.append(await explained(rig, via=router, headers={"x-api-key": "admin"}) | {"age_s": 0})
        assert (await explained(rig, via=router))[0] == 401
        assert (await rig.ask(path="/dlb/records", via=router)).status == 401
    assert all(each == accounts[0] for each in accounts)
    assert (accounts[0]["origin"], accounts[0]["server"]) == ("home", rig.servers["away"][0].url)
    listed = json.loads(
        (await rig.get("/dlb/slowest", rig.roots["home"][1], headers={"x-api-key": "admin"})).data
    )
    assert [each["id"] for each in listed["by_latency"]] == ["slow"]


async def test_a_leaf_that_has_gone_is_named_and_the_root_tells_what_it_knows(rig):
    (server,) = await rig.simple()
    server.script, url = prefilling, rig.url(rig.leaf)
    await ask(rig)
    await rig.settled()
    await rig.stop(rig.leaf)
    assert_mostly(told := await explained(rig), "prefill_s")
    assert told["server"] is None and f"{url} did not answer." in told["notes"]


async def test_refused_requests_and_ids_as_vllm_gives_them_are_found(rig, tiers):
    await rig.before(1, tiers)
    await rig.ask(chat(model="absent"), headers={"x-request-id": "abc"})
    told = await explained(rig, "chatcmpl-abc")
    assert (told["id"], told["status"], told["refusal"], told["attempts"]) == (
        "abc",
        404,
        "model_not_found",
        [],
    )
    await ask(rig, "abc")
    told = await explained(rig, "abc")
    assert told["status"] == 200 and "2 requests have had this id, and this is the latest." in told["notes"]


async def test_the_command_keeps_ids_as_text_and_says_plainly_when_it_has_no_record(rig):
    await rig.simple(2)
    marked = "[red]<b>a&b#c%41 +?[/red]"
    await ask(rig, marked)
    await rig.settled()
    asked = [marked], [], [marked, "--json"], ["nobody"], ["\x1b[2Jx"]
    one, listed, as_json, unknown, unfit = await asyncio.gather(*(dlb_explain(rig, *args) for args in asked))
    assert one[0] == 0 and one[1].startswith(f"{marked}: m, normal priority, arrived at home")
    assert "It had the lowest price" in one[1] and all(server.url in one[1] for server in rig.servers["home"])
    assert listed[0] == 0 and marked in listed[1]
    assert json.loads(as_json[1])["id"] == marked
    assert unknown[0] == 1 and "it is unknown, or its record has expired" in unknown[1]
    assert unfit[0] == 2 and "printable ASCII" in unfit[1] and "\x1b" not in unfit[1]


async def test_a_root_shows_each_cells_price(rig):
    await rig.add_cell("home", 1, roots=1)
    await rig.add_cell("away", 1)
    await rig.start()
    await eventually(lambda: rig.root.tier.core.use(time.monotonic(), "m").priced)
    reply = await ask(rig)
    (step,) = (await explained(rig))["attempts"]
    chosen, other = step["alternatives"]
    assert (step["rule"], chosen["name"], chosen["chosen"]) == ("price", reply.headers["x-dlb-cell"], True)
    assert 0 < chosen["price_s"] <= other["price_s"]
