"""A comparison's report, in a browser."""

import pytest
from playwright.async_api import expect

from testbed.compare.folder import rebuild
from tests.support.comparisons import record_comparison

pytestmark = pytest.mark.asyncio(loop_scope="module")

NAME = "<script>alert(1)</script> 東京"


async def test_it_leads_with_the_answer_draws_bars_to_scale_and_links_each_run(tmp_path, page):
    events = [{"at_s": 2, "for_s": 3, "label": NAME}]
    rebuild(record_comparison(tmp_path, {NAME: [1, 1.01], "random": [2, 2.02]}, events=events))
    await page.goto((tmp_path / "report.html").as_uri())

    await expect(page.get_by_role("heading").first).to_contain_text(f"{NAME} has the lowest mean latency")
    await expect(page.get_by_text(f"Shaded: {NAME}")).to_be_visible()
    await expect(page.locator("script")).to_have_count(0)
    assert await page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert page.urls == [page.url]
    best, other = [await page.locator(".bar").nth(index).bounding_box() for index in (0, 1)]
    assert other["width"] / best["width"] == pytest.approx(2, rel=0.02)
    whisker = await page.locator(".whisker").first.bounding_box()
    assert whisker["x"] < best["x"] + best["width"] < whisker["x"] + whisker["width"]

    await page.set_viewport_size({"width": 400, "height": 800})
    assert await page.evaluate("document.documentElement.scrollWidth") <= 400
    await page.get_by_role("link", name="003-run").click()
    await expect(page.get_by_role("heading").first).to_contain_text("100 requests, no errors")
