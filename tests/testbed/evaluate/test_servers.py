"""What `dlb evaluate` finds out about servers, and what it refuses before it sends any load."""

import asyncio
from pathlib import Path

import httpx
import pytest

from router.core.catalog import Card
from testbed.commands.evaluate import command
from testbed.errors import UserError
from testbed.evaluate import servers
from testbed.evaluate.record import Server
from testbed.evaluate.servers import Found, Timed, find_servers, kinds_of, local_gpus, public_name
from testbed.fleet.measure import MeasuredServer, asking, server_client
from testbed.fleet.occupancy import count_seats, read_occupancy, wait_idle
from tests.support.chat_stub import chat_stub
from tests.support.gpus import card, install_nvidia_smi
from tests.support.servers import running_server
from tests.support.waiting import free_port

SEATS = 12  # More than the first crowd.


@pytest.fixture(scope="module")
def url():
    with running_server("emulated", "--max-num-seqs", SEATS, "--speed", 10) as url:
        yield url


@pytest.fixture(autouse=True)
def peers(tmp_path, monkeypatch):
    for program in "vllm-router", "sglang-router":
        (tmp_path / program).touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)


def found(url="http://127.0.0.1:1", cache_tokens=1_000):
    return Found(url, Card(id="m"), Server(engine="vllm", agent=False), cache_tokens)


async def generated_tokens(url):
    async with server_client() as client:
        return (await read_occupancy(client, url)).generated_tokens


def test_a_dry_run_gives_the_time_and_sends_no_load(url, capsys):
    before = asyncio.run(generated_tokens(url))
    command([f" {url}/v1/, {url.replace('http://127.0.0.1', 'localhost')}"], dry_run=True)
    assert "A calibration and 36 runs will take about 2 hours" in capsys.readouterr().err
    assert asyncio.run(generated_tokens(url)) == before
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("urls", "options", "cause"),
    [
        ("{url}", {}, "only before two servers or more"),
        ("{url} {url}/v1", {}, "is given twice"),
        ("{url} {closed}", {}, "no answer from .*: Connection refused"),
        ("{url} {router}", {}, "give each server's own URL and not a router's"),
        ("{url} {locked}", {}, "answered 401: put its key in DLB_SERVER_API_KEY"),
        ("{url} http://me:secret@127.0.0.1:1", {}, "^a URL may have no user.*DLB_SERVER_API_KEY$"),
        ("{url} {router}", {"model": "other"}, "serves emulated, not 'other'"),
        ("{url} {router}", {"workload": ["Agents"]}, "did you mean 'agent'"),
        ("{url} {router}", {"against": ["mine=http://127.0.0.1:1"]}, "`dlb compare` takes a URL"),
        ("{url} {router}", {"duration": float("nan")}, "--duration"),
        ("{url} {router}", {"out": Path()}, "is not empty"),
    ],
)
def test_a_mistake_is_named_before_any_load(url, urls, options, cause):
    with chat_stub(cards=[{"id": "emulated"}]) as router, chat_stub(key="key") as locked:
        urls = urls.format(url=url, closed=f"127.0.0.1:{free_port()}", router=router.url, locked=locked.url)
        with pytest.raises(UserError, match=cause):
            command(urls.split(), **options)
    assert not router.requests
    assert not Path("runs").exists()


async def test_a_server_that_has_other_work_is_refused_until_that_ends(url, monkeypatch):
    monkeypatch.setattr(servers, "IDLE_PATIENCE_S", 0.2)
    body = {"prompt": "Hi", "max_tokens": 100_000, "stream": True}
    with httpx.stream("POST", f"{url}/v1/completions", json=body, trust_env=False) as reply:
        next(lines := reply.iter_lines())
        with pytest.raises(UserError, match="is serving other requests"):
            await find_servers([url], None)
        lines.close()
    monkeypatch.setattr(servers, "IDLE_PATIENCE_S", 60)
    (server,) = await find_servers([url], None)
    assert (server.facts.engine, server.facts.agent, server.facts.prefix_caching) == ("emulated", True, True)


async def test_the_size_of_a_batch_is_counted_and_the_server_is_left_idle(url):
    async with asking(MeasuredServer(url, "emulated", 1)) as ask:
        assert await count_seats(url, ask) == SEATS
    assert await wait_idle([url], 30) == []


def test_servers_are_of_one_kind_unless_their_batch_memory_or_speed_differs():
    caches = 1_000, 1_020, 1_000, 2_000, 1_000, 1_000
    timings = [Timed(*each, 1) for each in [(8, 1), (8, 1.1), (16, 1), (8, 1), (8, 2), (8, 2.1)]]
    assert kinds_of([found(cache_tokens=tokens) for tokens in caches], timings) == [0, 0, 2, 3, 4, 4]


@pytest.mark.parametrize(
    ("root", "name"),
    [
        ("Qwen/Qwen3-32B", "Qwen/Qwen3-32B"),
        ("/home/me/models/tuned/", "tuned"),
        ("./private/tuned", "tuned"),
        ("s3://bucket/team/tuned", "tuned"),
        ("https://models.example.com/tuned.gguf?signature=a/secret", "tuned.gguf"),
        (None, "served"),
    ],
)
def test_a_models_name_is_given_without_its_place(root, name):
    assert public_name(Card(id="served", root=root)) == name


def test_this_machines_gpus_are_named_only_for_servers_on_it(tmp_path, monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert local_gpus([found()]) is None
    install_nvidia_smi(tmp_path, card(80), card(80))
    assert local_gpus([found()]).startswith("2 × Stand-in, driver 580.65.06")
    assert local_gpus([found(), found("http://192.0.2.1:8000")]) is None  # Nothing is sent to it.
