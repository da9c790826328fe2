"""The pages of the reference that are generated from the code."""

import pytest

from tools.reference import http
from tools.reference.pages import PAGES, regenerated


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_is_current(page):
    assert page.read_text(encoding="utf-8") == regenerated(page), (
        f"{page.name} is out of date: run `python -m tools.reference`, or `make reference`"
    )


@pytest.mark.parametrize(
    ("meanings", "name", "part"),
    [
        ("_ROUTES", "/dlb/override", http.own_routes),
        ("_HEADERS", "x-dlb-cell", http.reply_headers),
        ("_ERRORS", "quota_exceeded", http.errors),
    ],
)
def test_what_the_router_has_cannot_be_left_undescribed(meanings, name, part, monkeypatch):
    monkeypatch.setattr(
        http, meanings, {key: text for key, text in vars(http)[meanings].items() if key != name}
    )
    with pytest.raises(LookupError, match=name):
        part()
