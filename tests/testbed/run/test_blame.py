"""Which cell an error counts under."""

import re

import pytest

from router.protocol.refusal import unavailable
from testbed.run.folder import write_report
from testbed.run.table import print_summary
from tests.support.runs import a_record, a_run, record_run, summary_of

SERVERS_ERROR = {"status": 500, "error": "http 500", "error_detail": "The engine is dead."}
NO_SERVER = {"status": 503, "error": "http 503", "error_detail": str(unavailable())}


def spell(from_s, to_s, cell, origin="us", **fields):
    """Five requests a second."""
    times_s = (step / 5 for step in range(round(5 * from_s), round(5 * to_s)))
    return [a_record(scheduled_s=at_s, cell=cell, origin=origin, **fields) for at_s in times_s]


def errors(records):
    summary = summary_of(records)
    by_cell = {name: group.errors for name, group in summary.cells.items() if group.errors}
    return by_cell, summary.no_cell.errors if summary.no_cell else 0


@pytest.mark.parametrize("failure", [SERVERS_ERROR, NO_SERVER])
def test_while_every_cell_fails_the_last_one_tried_is_not_blamed(tmp_path, capsys, undrawn, failure):
    served = [*spell(0, 2, "us"), *spell(2, 3, "asia"), *spell(7, 10, "us")]
    records = [*served, *spell(3, 3.4, "eu", **failure), *spell(3.4, 7, "asia", **failure)]
    assert errors(records) == ({}, 20)

    summary = write_report(record_run(tmp_path, a_run(), records))
    assert (summary.errors, summary.traffic) == (20, {"us": {"us": 25, "asia": 5}})
    print_summary(summary)
    assert re.search(r"in asia +5 +0 .*in no cell +20 +20 ", capsys.readouterr().out, re.DOTALL)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<th>no cell</th>" in page and "</i>(no cell)" in page and "to eu" not in page
    assert re.search(r'"to no cell"[^>]*>40\.0%', page)


def test_nor_is_it_if_they_failed_for_the_whole_run():
    assert errors(spell(0, 10, "asia", **SERVERS_ERROR)) == ({}, 50)


@pytest.mark.parametrize("status", [503, 200])  # In a stream, once a comment has kept it alive.
def test_a_routers_own_refusal_is_no_cells_however_rare(status):
    assert errors([*spell(0, 2, "us"), a_record(cell="us", **NO_SERVER | {"status": status})]) == ({}, 1)


def test_a_cell_that_fails_while_others_serve_is_blamed():
    assert errors([*spell(0, 10, "us"), *spell(3, 7, "eu", **SERVERS_ERROR)]) == ({"eu": 20}, 0)


@pytest.mark.parametrize("times_s", [[3, 4, 5, 6], [3 + n / 100 for n in range(50)]], ids=["few", "brief"])
def test_a_cell_is_blamed_for_errors_too_few_or_too_brief_to_show_an_outage(times_s):
    failed = [a_record(scheduled_s=at_s, cell="us", **SERVERS_ERROR) for at_s in times_s]
    assert errors([*spell(0, 3, "us"), *failed, *spell(7, 10, "eu")]) == ({"us": len(failed)}, 0)


def test_a_cell_that_its_origin_is_kept_to_is_blamed():
    kept = [*spell(0, 3, "eu", "eu"), *spell(3, 7, "eu", "eu", **SERVERS_ERROR)]
    assert errors([*spell(0, 10, "us"), *kept]) == ({"eu": 20}, 0)


def test_a_reply_that_broke_off_in_an_outage_stays_with_the_cell_that_began_it():
    broken = a_record(scheduled_s=2.9, cell="us", status=200, error="cut stream")
    assert errors([*spell(0, 2, "us"), broken, *spell(3, 7, "asia", **SERVERS_ERROR)]) == ({"us": 1}, 20)


def test_before_a_server_that_names_no_cell_there_is_no_such_group():
    assert summary_of(spell(0, 3, "", **SERVERS_ERROR)).no_cell is None
