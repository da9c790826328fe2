"""A run's report, in a browser."""

import pytest
from playwright.async_api import expect

from loadgen.records import write_json
from testbed.run.folder import write_report
from testbed.run.plots import WIDE_MARGINS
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

    for width in 1280, 400:
        await page.set_viewport_size({"width": width, "height": 800})
        assert await page.evaluate("document.documentElement.scrollWidth") <= width
        chart = await page.get_by_alt_text("Requests in flight (RIF)").bounding_box()
        bar = await page.locator(".lane span").first.bounding_box()
        left, right = (chart["x"] + chart["width"] * WIDE_MARGINS[side] for side in ("left", "right"))
        ends_s = [10 * (x - left) / (right - left) for x in (bar["x"], bar["x"] + bar["width"])]
        assert ends_s == pytest.approx([4, 6], abs=0.05)
