"""Measuring servers. A busy machine only slows them, so each measurement is bounded on that side alone."""

import asyncio

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from loadgen.sessions import Lengths
from testbed.errors import RunError
from testbed.fleet.measure import MeasuredServer, measure_capacities_rps, measure_sand_s
from testbed.fleet.sizing import choose_rate, choose_scale

TOKEN_S = 0.005


class SteadyServer:
    """Takes a fixed time for each token, however many requests it has."""

    def __init__(self):
        self.bodies, self.keys = [], set()
        self.running = self.most_running = 0
        self.status = 200

    async def models(self, request):
        return web.json_response({"data": [{"id": "m", "max_model_len": 400}]})

    async def chat(self, request):
        self.bodies.append(body := await request.json())
        self.keys.add(request.headers.get("authorization"))
        self.running += 1
        self.most_running = max(self.most_running, self.running)
        await asyncio.sleep(TOKEN_S * body["max_tokens"])
        self.running -= 1
        return web.json_response({"error": {"message": "no chat template"}}, status=self.status)


@pytest.fixture
async def server(monkeypatch):
    monkeypatch.setattr("testbed.fleet.measure._AT_LEAST_S", 0.2)
    server, app = SteadyServer(), web.Application()
    app.add_routes([web.get("/v1/models", server.models), web.post("/v1/chat/completions", server.chat)])
    async with Server(app) as running:
        server.url = f"http://127.0.0.1:{running.port}"
        yield server


async def test_capacity_is_measured_with_a_full_batch_of_prompts_that_all_differ(server, monkeypatch):
    monkeypatch.setenv("DLB_SERVER_API_KEY", "new,old")
    (capacity_rps,) = await measure_capacities_rps(
        [MeasuredServer(server.url, "m", batch=4)], Lengths(20, 10)
    )
    assert 0 < capacity_rps <= 1.01 * 4 / (10 * TOKEN_S)
    assert server.most_running == 4
    assert len({body["messages"][0]["content"] for body in server.bodies}) == len(server.bodies)
    assert server.keys == {"Bearer new"}


async def test_a_measuring_request_fits_the_models_context(server):
    await measure_capacities_rps([MeasuredServer(server.url, "m", batch=1)], Lengths(10_000, 100))
    body = server.bodies[-1]
    assert 200 < len(body["messages"][0]["content"].split()) + body["max_tokens"] < 400


async def test_the_time_of_sand_is_for_its_full_length(server):
    assert await measure_sand_s([MeasuredServer(server.url, "m", batch=1)]) >= 30 * TOKEN_S


async def test_a_server_that_refuses_is_quoted(server):
    server.status = 400
    with pytest.raises(RunError, match="answered 400: no chat template"):
        await measure_sand_s([MeasuredServer(server.url, "m", batch=1)])


@pytest.mark.parametrize(
    ("sand_s", "duration_s", "scale"),
    [(0.3, 60, 1), (3.4, 60, 0.2), (3.4, 600, 0.2), (3.4, 15, 0.1), (99, 60, 0.05)],
)
def test_slow_servers_and_short_runs_get_shorter_requests(sand_s, duration_s, scale):
    assert choose_scale(sand_s, duration_s) == scale


def test_only_the_default_load_is_capped():
    assert choose_rate(10, None) == 6
    assert choose_rate(1000, None) == 50
    assert choose_rate(1000, 0.8) == 800
