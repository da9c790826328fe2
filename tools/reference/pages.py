"""Puts each generated part in its page."""

import re
from pathlib import Path

from tools.reference import commands, http, metrics

_FOLDER = Path(__file__).parents[2] / "docs/reference"
PAGES = [_FOLDER / f"{name}.md" for name in ("commands", "http", "metrics")]

_MARKED = re.compile(r"(<!-- generated: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
_PARTS = {
    "commands": commands.sections,
    "forwarded routes": http.forwarded_routes,
    "own routes": http.own_routes,
    "headers": http.reply_headers,
    "errors": http.errors,
    "counters": metrics.counters,
    "histograms": metrics.histograms,
    "gauges": metrics.gauges,
    "workers": metrics.of_workers,
}


def regenerated(page: Path) -> str:
    def filled(marked: re.Match[str]) -> str:
        start, name, end = marked.groups()
        return start + "".join(f"{line}\n" for line in _PARTS[name]()) + end

    return _MARKED.sub(filled, page.read_text(encoding="utf-8"))
