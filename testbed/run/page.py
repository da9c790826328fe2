"""A run's report: one page that needs nothing else."""

import html
from collections.abc import Sequence

from loadgen.records import Record, Run
from testbed.run.summary import Summary
from testbed.run.wording import answer


def render_page(run: Run, summary: Summary, records: Sequence[Record]) -> str:
    return f'<!doctype html><meta charset="utf-8"><h1>{html.escape(answer(summary))}</h1>'
