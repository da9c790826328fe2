"""A leaf's watch on its servers."""

from statistics import fmean
from time import monotonic

import pytest

from router.core.messages import Probe
from router.net.control.server_link import stretched
from router.net.service import Role
from router.protocol.gauges import Gauges, read_gauges
from tests.support.cores import leaf_with
from tests.support.waiting import eventually


@pytest.mark.parametrize(("servers", "mean_s", "spread"), [(50, 0.5, False), (1000, 10, True)])
def test_a_large_cell_is_polled_no_faster_in_all_and_not_all_at_once(servers, mean_s, spread):
    leaf = leaf_with(servers)
    pauses_s = [stretched(leaf, 0.5) for _ in range(servers)]
    assert fmean(pauses_s) == pytest.approx(mean_s, rel=0.05)
    assert (len(set(pauses_s)) > 1) == spread


async def test_a_server_that_lists_no_model_is_reported(rig, caplog):
    await rig.add_cell("home", [await rig.backend(models=())])
    rig.write()
    await rig.launch(Role.LEAF, "home", rig.file["cells"]["home"]["leaves"][0])
    [record] = await eventually(lambda: [r for r in caplog.records if r.msg == "server unusable"])
    assert record.fields["cause"] == "/v1/models lists no model"


async def test_a_page_larger_than_a_reply_may_hold_is_read_to_its_end(rig):
    async def metrics(exchange):
        exchange.reply(b"# padding\n" * 200_000 + ENGINE.encode())

    (server := await rig.backend()).pages["/metrics"] = metrics
    await rig.simple([server])
    await eventually(lambda: rig.leaf.tier.status().servers[server.url].cache.size_tokens == 30_000)


ENGINE = """\
# HELP vllm:num_requests_running Number of requests in model execution batches.
vllm:num_requests_running{engine="N",model_name="m"} 3.0
vllm:num_requests_waiting{engine="N",model_name="m"} 1.0
vllm:num_requests_waiting_by_reason{engine="N",reason="capacity"} 1.0
vllm:time_to_first_token_seconds_count{engine="N"} 10.0
vllm:prompt_tokens_total{engine="N"} 1.5e+06
vllm:prefix_cache_hits_total{engine="N"} 500.0
vllm:cache_config_info{block_size="16",engine="N",kv_cache_size_tokens="30000"} 1.0
"""


def test_gauges_are_summed_over_a_servers_engines():
    page = ENGINE.replace('"N"', '"0"') + ENGINE.replace('"N"', '"1"')
    assert read_gauges(page.encode()) == (8, 60_000, (20, 3e6, 1000))


@pytest.mark.parametrize("value", ["NaN", "+Inf", "-1.0", "1e+400", "9" * 400, ""])
def test_a_gauge_that_is_no_count_is_left_out(value):
    assert read_gauges(f"vllm:num_requests_running {value}\n".encode()) == Gauges()


async def test_a_caches_size_is_read_before_the_first_request(rig):
    async def metrics(exchange):
        exchange.reply(ENGINE.encode())

    (server := await rig.backend()).pages["/metrics"] = metrics
    await rig.simple([server])
    await eventually(lambda: rig.leaf.tier.status().servers[server.url].cache.size_tokens == 30_000)


async def test_a_server_whose_agent_gives_its_slots_is_saturated_when_they_are_full(rig):
    async def agent(exchange):
        state = {"boot": "b", "uptime_s": 9, "waiting_tokens": 0, "draining": False, "cursor": 0}
        exchange.reply(state | {"rif": 4, "max_num_seqs": 4})

    (server := await rig.backend()).pages["/dlb/probe"] = agent
    await rig.simple([server])
    leaf, probe = rig.leaf.tier.core, Probe(id=0, full=True)
    await eventually(lambda: [pool.saturation for pool in leaf.report(monotonic(), probe).pools] == [1])
