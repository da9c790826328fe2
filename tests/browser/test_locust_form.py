"""Locust's own form with DLB's locustfile, as a user fills it in."""

import subprocess
import sys
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import httpx
import pytest
from playwright.async_api import expect

from testbed.load import LOCUSTFILE
from testbed.run.reader import read_run
from tests.support.chat_stub import chat_stub
from tests.support.runs import read_records
from tests.support.waiting import eventually, free_port, wait_until

pytestmark = pytest.mark.asyncio(loop_scope="module")


@contextmanager
def web_ui(folder, *flags):
    port = free_port()
    command = [sys.executable, "-m", "locust", "-f", LOCUSTFILE, "--web-host", "127.0.0.1", "-P", str(port)]
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with (
        chat_stub(
            lambda call: call.answer() if call.body["model"] == "tiny" else call.reply(404, {})
        ) as stub,
        subprocess.Popen([*command, "--host", stub.url, *flags], cwd=folder, **quiet) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as http,
    ):

        def is_up():
            with suppress(httpx.ConnectError):
                return http.get("/").is_success

        try:
            wait_until(is_up, "the web UI")
            yield SimpleNamespace(url=str(http.base_url), http=http, stub=stub, runs=folder / "runs")
        finally:
            process.kill()


@pytest.fixture
def locust(tmp_path):
    with web_ui(tmp_path) as locust:
        yield locust


async def submit(page, button, **values):
    for name, value in values.items():
        await page.locator(f"[name={name}]").fill(value)
    await page.get_by_role("button", name=button, exact=True).click()


async def shown_fields(page):
    return await page.locator("form [name]:visible").evaluate_all("all => all.map(field => field.name)")


async def assert_fits(page):
    """The form, with every label whole."""
    for width in (390, 900, 1400):
        await page.set_viewport_size({"width": width, "height": 800})
        cut = await page.locator("form :is(label, input, select, button, [role=alert]):visible").evaluate_all(
            """all => all.filter(part => {
                const box = part.getBoundingClientRect();
                const spills = part.tagName == "LABEL" && part.scrollWidth > part.clientWidth;
                return box.left < 0 || box.right > innerWidth || spills;
            }).map(part => part.outerHTML)"""
        )
        assert cut == [], width


async def test_edit_changes_the_rate_and_a_refused_edit_changes_nothing(locust, page):
    await page.goto(locust.url)
    await submit(page, "Start", rate="2", duration="10m", seed=str(2**62 + 1))
    await submit(page, "Edit")
    await submit(page, "Update", rate="10", model="absent")
    await expect(page.get_by_role("alert")).to_contain_text("does not serve the model 'absent': it has tiny")
    await expect(page.get_by_role("alert")).to_be_in_viewport()
    await assert_fits(page)
    assert len(list(locust.runs.iterdir())) == 1

    await submit(page, "Update", model="")
    await expect(page.locator("form")).to_have_count(0)
    sent = len(locust.stub.requests)
    await page.reload()
    await submit(page, "Edit")
    await expect(page.locator("[name=rate]")).to_have_value("10")
    await submit(page, "Update")
    await eventually(lambda: len(locust.stub.requests) > sent + 15, "requests at the new rate")
    await submit(page, "Stop")
    await expect(page.get_by_role("button", name="New")).to_be_visible()

    folders = sorted(locust.runs.iterdir())
    before, after = map(read_run, folders)
    assert (before.plan.rate_rps, after.plan.rate_rps, after.plan.seed) == (2, 10, 2**62 + 1)
    assert before.plan.duration_s == 600 == pytest.approx(before.duration_s + after.plan.duration_s, abs=5)
    records = [read_records(folder) for folder in folders]
    assert len(records[1]) / after.duration_s == pytest.approx(10, rel=0.5)
    assert sum(map(len, records)) == len(locust.stub.requests) - 1  # One tried the absent model.


async def test_a_bad_value_shows_its_cause_in_the_form_and_every_good_one_is_used(locust, page):
    await page.goto(locust.url)
    await expect(page.locator("[name=rate]")).to_be_visible()
    assert await shown_fields(page) == [
        *("host", "rate", "workload", "duration", "model", "weights"),
        *("scale", "seed", "drain", "omit", "sessionHeader"),
    ]
    for name, value, cause in [
        ("model", "<b>absent</b>", "does not serve the model '<b>absent</b>': it has tiny"),
        ("duration", "soon", "Duration: expected a time, such as 90, 30s or 1h20m, found 'soon'"),
        ("rate", "0,5", "Rate: expected a number, such as 2 or 0.5, found '0,5'"),
        ("rate", "-1", "the rate must be a number above 0"),
        ("seed", "1.5", "Seed: expected a whole number"),
        ("weights", "3,1", "expected one weight for each URL"),
        ("host", f"127.0.0.1:{free_port()}", "cannot reach"),
    ]:
        good = await page.locator(f"[name={name}]").input_value()
        await submit(page, "Start", **{name: value})
        await expect(page.get_by_role("alert")).to_contain_text(cause)
        await expect(page.get_by_role("alert")).to_be_in_viewport()
        await page.locator(f"[name={name}]").fill(good)
    await assert_fits(page)
    assert locust.http.get("/stats/requests").json()["state"] == "ready"
    assert not locust.runs.exists()

    await page.locator("[name=workload]").select_option("sand")
    await page.locator("[name=sessionHeader]").check()
    hosts = f"us={locust.stub.url}, eu={locust.stub.url}"
    typed = {"rate": " 20 ", "duration": "0.5s", "scale": "0.5", "seed": "7", "drain": "1 min"}
    await submit(page, "Start", host=hosts, weights="3,1", model="tiny", omit="ignore_eos", **typed)
    await expect(page.get_by_role("button", name="New")).to_be_visible()
    plan = read_run(*locust.runs.iterdir()).plan
    assert [(origin.name, origin.weight) for origin in plan.origins] == [("us", 3), ("eu", 1)]
    assert (plan.workload, plan.rate_rps, plan.duration_s, plan.drain_s) == ("sand", 20, 0.5, 60)
    assert (plan.scale, plan.seed, plan.model) == (0.5, 7, "tiny")
    headers, body = locust.stub.requests[-1]
    assert "x-session-id" in headers and "ignore_eos" not in body

    await submit(page, "New")
    await submit(page, "Start", drain="-3")
    await expect(page.get_by_role("alert")).to_contain_text("the drain must be 0 seconds or more")


async def test_a_trace_has_its_own_fields_and_an_edit_goes_on_from_where_it_is(tmp_path, page):
    rows = (f"{n / 10},9,{n + 2}" for n in range(1000))
    (tmp_path / "t.csv").write_text("\n".join(["Timestamp,Request tokens,Response tokens", *rows]))
    with web_ui(tmp_path, "--trace", "t.csv") as locust:
        await page.goto(locust.url)
        await expect(page.locator("[name=traceSpeed]")).to_be_visible()
        assert {"rate", "workload"}.isdisjoint(await shown_fields(page))
        await submit(page, "Start", traceFrom="10s")
        await submit(page, "Edit")
        await submit(page, "Update", traceSpeed="2")
        await expect(page.locator("form")).to_have_count(0)
        locust.http.post("/stop")
    before, after = map(read_run, sorted(locust.runs.iterdir()))
    assert (before.plan.trace.from_s, after.plan.trace.speed) == (10, 2)
    assert 10 < after.plan.trace.from_s <= 10 + before.duration_s
