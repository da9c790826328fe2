"""Sampling the routers during a run."""

import asyncio
import contextlib
import sys

import msgspec
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from loadgen.files import write_json
from testbed.run import readings
from testbed.run.reader import read_timeline
from testbed.run.readings import Timeline
from testbed.run.timeline import Mark, recording
from tests.support.rig import Rig, local_address
from tests.support.runs import a_run
from tests.support.waiting import eventually


@pytest.fixture
async def rig(tmp_path):
    rig = Rig(tmp_path)
    yield rig
    await rig.close()


@contextlib.asynccontextmanager
async def recorded_run(folder, urls, marks=()):
    """Yields a function that reads the file. The routers live in this loop, so it must not block."""
    path = folder / "timeline.json"
    with contextlib.ExitStack() as stack:
        stack.enter_context(recording(folder, urls, marks))
        write_json(folder / "run.json", a_run(duration_s=None))
        try:
            yield (
                lambda: msgspec.json.decode(path.read_bytes(), type=Timeline) if path.exists() else Timeline()
            )
        finally:
            await asyncio.to_thread(stack.close)


async def test_the_file_fills_while_the_run_lasts_though_a_router_is_down(rig, tmp_path, monkeypatch):
    monkeypatch.setenv("DLB_ADMIN_KEY", "key")
    rig.environment["DLB_ADMIN_KEY"] = "key"
    await rig.simple(servers=2)
    urls = [f"http://{local_address()}", rig.url(rig.root), rig.url(rig.leaf)]
    async with recorded_run(tmp_path, urls, [Mark(1, 2, "burst")]) as saved:

        async def has_samples():
            await rig.ask()
            return "home" in saved().curves and saved().curves["home"].measured

        await eventually(has_samples)
        await eventually(lambda: any(moment.policies for moment in saved().moments))
    timeline = saved()
    assert timeline.marks == [Mark(1, 2, "burst")]
    assert {moment.cells["home"].servers for moment in timeline.moments if moment.cells} == {2}
    assert timeline.moments[0].at_s == 0


async def test_a_server_that_is_no_router_is_asked_once_and_never_sees_the_key(rig, tmp_path, monkeypatch):
    monkeypatch.setenv("DLB_ADMIN_KEY", "key")
    await rig.simple()
    keys = []

    async def refuse(request):
        keys.append(request.headers.get("authorization"))
        return web.Response(status=401)

    async with (
        RawTestServer(refuse) as other,
        recorded_run(tmp_path, [str(other.make_url("")), rig.url()]) as saved,
    ):
        await eventually(lambda: keys and len(saved().moments) >= 3)
    assert keys == [None]


async def test_dlb_load_samples_the_root_that_it_drives_in_time_for_its_report(rig, tmp_path):
    (server,) = await rig.simple()
    folder = tmp_path / "run"

    async def answer_once_seen(exchange):
        await eventually(lambda: any(m.cells and m.cells["home"].rif for m in read_timeline(folder).moments))
        await server.answer(exchange)

    server.script = answer_once_seen
    options = "--rate=50", "--duration=0.2", f"--out={folder}"
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "testbed", "load", rig.url(), *options
    )
    assert await process.wait() == 0
    assert "Requests in flight (RIF), by cell" in (folder / "report.html").read_text(encoding="utf-8")


def test_nothing_is_left_where_no_run_started_and_an_earlier_run_is_untouched(tmp_path):
    with recording(tmp_path, [], [Mark(1, 2, "burst")]):
        pass
    assert not list(tmp_path.iterdir())
    write_json(tmp_path / "run.json", a_run())
    with recording(tmp_path, [], [Mark(1, 2, "burst")]):
        pass
    assert not (tmp_path / "timeline.json").exists()


def test_a_long_run_is_thinned_evenly_to_a_bound():
    timeline, at_s = Timeline(), 0
    while at_s < 86_400:
        timeline.add(at_s, "m", [])
        at_s += timeline.interval_s
    times_s = [moment.at_s for moment in timeline.moments]
    assert readings.MAX_MOMENTS / 2 <= len(times_s) <= readings.MAX_MOMENTS
    assert times_s == [index * timeline.interval_s for index in range(len(times_s))]
