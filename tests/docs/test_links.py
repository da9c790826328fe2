"""Every link between the project's pages leads somewhere, and so does every page that the code names."""

import re
import subprocess
from collections import Counter
from functools import cache
from itertools import pairwise
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

from tests.support.guides import REPOSITORY

NAMED_PAGE = re.compile(r"\bdocs/[\w/-]+\.md(?:#[\w-]+)?")


def tracked(*patterns):
    """With files that are yet to be added, and without those that git ignores."""
    command = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", *patterns]
    listed = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True, check=True).stdout
    return [path for name in listed.split("\0") if (path := REPOSITORY / name).is_file()]


@cache
def parsed(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def links(page):
    inline = (child for token in parsed(page) for child in token.children or ())
    return [target for child in inline if (target := child.attrGet("href") or child.attrGet("src"))]


def anchors(page):
    """As GitHub makes them from headings."""
    seen = Counter()
    for token, heading in pairwise(parsed(page)):
        if token.type == "heading_open":
            words = "".join(child.content for child in heading.children)
            anchor = re.sub(r"[^\w -]", "", words.lower()).replace(" ", "-")
            yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
            seen[anchor] += 1


def resolves(link, page):
    url = urlsplit(link)
    if url.scheme:
        return True
    target = page.parent / unquote(url.path) if url.path else page
    return target.exists() and (not url.fragment or unquote(url.fragment) in anchors(target))


def test_every_relative_link_and_anchor_resolves():
    found = [(page, link) for page in tracked("*.md") for link in links(page)]
    assert len(found) > 100
    assert not [f"{page.relative_to(REPOSITORY)}: {link}" for page, link in found if not resolves(link, page)]


def test_every_page_that_another_kind_of_file_names_exists():
    """Stored samples are left as their release wrote them."""
    files = tracked(":!*.md", ":!tests/formats")
    found = [(file, name) for file in files for name in NAMED_PAGE.findall(file.read_text("latin-1"))]
    top = REPOSITORY / "README.md"
    assert found
    assert not [f"{file.relative_to(REPOSITORY)}: {name}" for file, name in found if not resolves(name, top)]


@pytest.mark.parametrize(
    ("link", "is_sound"),
    [
        ("other.md#whats-in-dlb_plan", True),
        ("other.md#again-1", True),
        ("#here", True),
        ("other.md#here", False),
        ("other.md#a-comment", False),
        ("gone.md", False),
    ],
)
def test_a_link_in_a_table_is_judged_as_github_would(tmp_path, link, is_sound):
    (tmp_path / "other.md").write_text("# What's in `dlb_plan`?\n## Again\n## Again\n```\n# A comment\n```\n")
    (page := tmp_path / "page.md").write_text(f"# Here\n\n| A |\n| --- |\n| [it]({link}) |\n")
    assert [resolves(each, page) for each in links(page)] == [is_sound]
