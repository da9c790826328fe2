"""A run's report, in a browser."""

import pytest
from playwright.async_api import expect

from loadgen.files import write_json
from testbed.run.folder import write_report
from testbed.run.plots import NARROW_MARGINS, WIDE_MARGINS
from testbed.run.readings import Mark
from tests.support.runs import a_record, a_run, a_timeline, record_run

pytestmark = pytest.mark.asyncio(loop_scope="module")

NAME = "<script>alert(1)</script> 東京"


async def test_it_leads_with_the_answer_needs_no_other_file_and_marks_events_in_place(tmp_path, page):
    records = [a_record(scheduled_s=at_s, cell=NAME, origin=NAME) for at_s in range(10)]
    record_run(tmp_path, a_run(versions={"locust": "2.40"}, hardware={"cores": "64"}), records)
    write_json(tmp_path / "timeline.json", a_timeline(NAME, marks=[Mark(4, 2, f"burst at {NAME}")]))
    write_report(tmp_path)
    await page.goto((tmp_path / "report.html").as_uri())

    await expect(page.get_by_role("heading").first).to_contain_text("10 requests, no errors")
    await expect(page.locator("#curves figcaption")).to_have_text(NAME)
    await expect(page.locator(".event")).to_have_text(f"burst at {NAME} 4 to 6 s")
    await expect(page.locator("dd", has_text="2.40")).to_be_visible()
    await expect(page.locator("script")).to_have_count(0)
    assert await page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert page.urls == [page.url]

    for width, margins in (1400, WIDE_MARGINS), (390, NARROW_MARGINS):
        await page.set_viewport_size({"width": width, "height": 800})
        chart = await page.get_by_alt_text("Requests in flight (RIF)").bounding_box()
        bar = await page.locator(".lane span").first.bounding_box()
        left, right = (chart["x"] + chart["width"] * margins[side] for side in ("left", "right"))
        ends_s = [10 * (x - left) / (right - left) for x in (bar["x"], bar["x"] + bar["width"])]
        assert ends_s == pytest.approx([4, 6], abs=0.05)


def a_crowded_run(folder, cells):
    """Every part that a report can have, with long names and large figures."""
    names = [f"gke-prod-us-central1-inference-{number}" for number in range(cells)]
    long = {"latency_s": 1234.5, "ttft_s": 1000.0, "time_per_token_s": 0.0123, "affinity": "stayed"}
    tokens = {"prompt_tokens": 123_456_789, "cached_tokens": 99_999_999, "output_tokens": 12_345_678}
    records = [
        a_record(origin=names[n % 2], cell=name, tenant=f"{'t' * 60}{n % 2}", **long, **tokens)
        for n, name in enumerate(names)
    ]
    records.append(a_record(workload="boulder", error="http 500", error_detail="x" * 300))
    record_run(folder, a_run(model="m" * 90, slo={"ttft_p90": 1, "latency_p99.9": 2000}), records)
    write_json(folder / "timeline.json", a_timeline(names[0], marks=[Mark(900, 2, f"burst at {names[0]}")]))
    write_report(folder)
    return (folder / "report.html").as_uri()


@pytest.mark.parametrize("cells", [2, 12])
async def test_it_fits_a_phone_a_tablet_and_a_desktop(tmp_path, page, assert_fits, cells):
    await page.goto(a_crowded_run(tmp_path, cells))
    await assert_fits()


async def test_on_a_phone_charts_stay_legible_and_every_figure_has_its_label(tmp_path, page):
    await page.set_viewport_size({"width": 390, "height": 800})
    await page.goto(a_crowded_run(tmp_path, 2))
    scales = await page.evaluate("[...document.images].map((image) => image.width / image.naturalWidth)")
    assert min(scales) > 0.8
    unlabelled = """[...document.querySelectorAll("td")].filter(
        (cell) => getComputedStyle(cell, "::before").content === "none")"""
    assert await page.evaluate(unlabelled) == []


async def test_the_check_of_fit_finds_a_table_that_has_to_be_scrolled(page, assert_fits):
    await page.set_content('<div style="overflow: auto"><table width="600"><tr><td>1</td></tr></table></div>')
    await assert_fits(900)
    with pytest.raises(AssertionError, match="at 390 px"):
        await assert_fits()
