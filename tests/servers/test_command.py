"""`dlb server` itself: its flags, its mistakes and its end."""

import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.servers import running_server, server_process
from tests.support.waiting import free_port, wait_until

ENDLESS = {"prompt": "Hi", "max_tokens": 100_000, "stream": True}


def mistake(*flags):
    command = [sys.executable, "-m", "testbed", "server", "--listen", f"127.0.0.1:{free_port()}", *flags]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 2, result.stderr
    assert "Traceback" not in result.stderr
    return result.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--engine emulated --listen 8200", "bad address"),
        ("--engine emulated --listen https://127.0.0.1:8200", "HOST:PORT"),
        ("--engine emulated --speed 0", "--speed"),
        ("--engine emulated --speed nan", "--speed"),
        ("--engine emulated --enforce-eager", "--enforce-eager"),
        ("--engine emulated --hardware h100", "unknown hardware 'h100'"),
        ("--engine torch --hardware h100", "the torch engine does not take --hardware"),
        ("--engine torch --speed 2", "the torch engine does not take --speed"),
        ("--engine vllm --cache-tokens 9", "the vllm engine does not take --cache-tokens"),
        ("--engine vllm --vllm ./missing", "no vllm program at ./missing"),
    ],
)
def test_a_mistake_is_named(flags, cause):
    assert cause in mistake(*flags.split())


@pytest.mark.parametrize("engine", ["emulated", "torch", "vllm"])
def test_a_port_in_use_is_named_before_any_model_loads(engine):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        message = mistake("--engine", engine, "--listen", address, "--vllm", sys.executable)
    assert message == f"dlb: cannot listen on {address}: Address already in use"


def test_the_emulated_engine_says_so_and_imports_no_torch():
    with server_process(env={"PYTHONPROFILEIMPORTTIME": "1"}) as server:
        assert httpx.get(f"{server.url}/v1/models").json()["data"][0]["id"] == "emulated"
        assert 'dlb_server_info{engine="emulated"}' in httpx.get(f"{server.url}/metrics").text
        assert "The emulated engine serves" in server.log()
        assert "aiohttp" in server.log()
        assert "torch" not in server.log()


def test_the_timing_and_cache_flags_take_effect_and_the_agent_can_be_off():
    flags = ("--decode-rate", 0.01, "--speed", 1_000, "--cache-tokens", 32, "--no-agent")
    with running_server("emulated", *flags) as url:
        body = {"prompt": [7] * 100, "max_tokens": 2}
        first, second = (httpx.post(f"{url}/v1/completions", json=body, timeout=30) for _ in range(2))
        assert first.elapsed.total_seconds() >= 0.2
        assert second.json()["usage"]["prompt_tokens_details"]["cached_tokens"] == 32
        assert httpx.get(f"{url}/dlb/probe").status_code == 404


@pytest.mark.parametrize(("timeout_s", "signals"), [(0, 1), (1_000, 2)])
def test_the_timeout_or_a_second_signal_ends_a_drain_with_an_error_event(timeout_s, signals):
    with (
        server_process("emulated", "--shutdown-timeout", timeout_s) as server,
        httpx.stream("POST", f"{server.url}/v1/completions", json=ENDLESS, timeout=30) as response,
    ):
        for _ in range(signals):
            server.process.terminate()
            wait_until(lambda: "draining" in server.log())
        *_, error, done = (line.removeprefix("data: ") for line in response.iter_lines() if line)
        assert (json.loads(error)["error"]["code"], done) == (500, "[DONE]")
        assert server.process.wait(30) == 0


def test_on_hardware_requests_that_outgrow_memory_are_preempted_and_still_get_every_token():
    def ask(word):
        body = {"prompt": f" {word}" * 200, "max_tokens": 700, "stream": True}
        with httpx.Client(trust_env=False, timeout=60) as client:
            return client.post(f"{url}/v1/completions", json=body).text.count('"text"')

    flags = "--hardware", "qwen3-32b-2xh100", "--cache-tokens", 1_024, "--speed", 10
    with running_server("emulated", *flags) as url, ThreadPoolExecutor() as pool:
        assert [*pool.map(ask, ["one", "two", "six"])] == [700] * 3
        page = httpx.get(f"{url}/metrics", trust_env=False).text
    samples = {s.name: s for family in text_string_to_metric_families(page) for s in family.samples}
    assert samples["vllm:num_preemptions_total"].value >= 1 and samples["vllm:kv_cache_usage_perc"].value == 0
    assert samples["vllm:cache_config_info"].labels["kv_cache_size_tokens"] == "1024"
