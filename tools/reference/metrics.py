"""Every metric, with the help text that a router serves."""

from collections.abc import Mapping

from router.net.admin.metrics import COUNTERS, GAUGES, HISTOGRAMS
from router.net.workers.overview import Overview

Described = Mapping[str, tuple[tuple[str, ...], str]]


def counters() -> list[str]:
    return _items(COUNTERS, "_total")


def histograms() -> list[str]:
    return _items(HISTOGRAMS)


def gauges() -> list[str]:
    return _items(GAUGES)


def of_workers() -> list[str]:
    own = [family for family in Overview({}).collect() if family.name.startswith("dlb_")]
    return [f"- `{family.samples[0].name}` {family.documentation}" for family in own]


def _items(described: Described, suffix: str = "") -> list[str]:
    return [
        f"- `dlb_{name}{suffix}{'{' + ','.join(labels) + '}' if labels else ''}` {text}"
        for name, (labels, text) in described.items()
    ]
