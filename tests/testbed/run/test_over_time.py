"""What a report draws along the time axis, and from which figures."""

import codecs

import msgspec
import numpy as np
import pytest

from loadgen.files import pretty_json
from testbed.errors import UserError
from testbed.run import plots
from testbed.run.folder import write_report
from testbed.run.over_time import OverTime, Stretch
from testbed.run.reader import read_timeline
from testbed.run.readings import Mark, Moment, Reading, Timeline
from tests.support.runs import a_record, a_run, a_timeline, record_run, requests_of, summary_of

RECORDS = [a_record(cell="us")]


def over_time(records=RECORDS, policy=None, **timeline):
    return OverTime(summary_of(records, policy=policy), requests_of(records), Timeline(**timeline))


@pytest.fixture
def drawn(monkeypatch):
    """Gives each chart's series by its title, without the cost of drawing them."""
    for kind in "lines", "stacked":
        monkeypatch.setattr(plots, kind, lambda title, span, times, series, *_, **__: (title, series))
    monkeypatch.setattr(plots, "latencies", lambda *_: None)
    return lambda *args, **fields: dict(over_time(*args, **fields).charts())


def test_load_is_counted_by_origin_and_shares_by_the_cell_that_answered(drawn):
    records = [a_record(scheduled_s=0.5, cell=cell) for cell in ("us", "us", "us", "eu")]
    charts = drawn([*records, a_record(scheduled_s=9.5, origin="eu", error="connection")])
    rates = charts["Requests a second, by origin"]
    assert (rates["us"][0], rates["eu"][-1], charts["Failures a second"]["failed"][-1]) == (4, 1, 1)
    shares = charts["Share of requests, by the cell that answered"]
    assert (shares["us"][0], shares["eu"][0], shares["us"][5], shares["(no cell)"][-1]) == (0.75, 0.25, 0, 1)


def test_a_cell_that_was_not_heard_from_leaves_a_gap_and_trouble_adds_charts(drawn):
    calm = [Moment(0, {"us": Reading(4, 2)}), Moment(1, {})]
    charts = drawn(moments=calm)
    np.testing.assert_equal(charts["Requests in flight (RIF), by cell"]["us"], [4, np.nan])
    troubled = drawn(moments=[*calm, Moment(2, {"us": Reading(3, 0, aversion=0.5)})])
    np.testing.assert_equal(troubled["Load: RIF for each ready server"]["us"], [2, np.nan, np.nan])
    assert {title.partition(":")[0] for title in troubled.keys() - charts} == {"Ready servers", "Aversion"}


def test_events_are_cut_to_the_run_and_one_that_repeats_takes_one_lane():
    marks = [Mark(8, 60, "burst"), Mark(1, 0, "burst"), Mark(5, None, "cut"), Mark(11, 1, "too late")]
    assert over_time(marks=marks).events() == {
        "burst": [Stretch(10, 0, "at 1 s"), Stretch(80, 20, "8 to 10 s")],
        "cut": [Stretch(50, 50, "5 to 10 s")],
    }


def test_the_policy_in_force_is_shown_unless_it_was_always_the_one_chosen():
    policies = ["flow-rif", "flow-rif", "flow-latency"]
    moments = [Moment(at_s, {}, {"us": policy}) for at_s, policy in enumerate(policies)]
    assert over_time(policy="flow-latency", moments=moments).policies() == {
        "us": [Stretch(0, 20, "flow-rif"), Stretch(20, 80, "flow-latency")]
    }
    assert not over_time(policy="flow-rif", moments=moments[:2]).policies()


def test_a_timeline_that_an_editor_or_a_later_release_saved_is_read(tmp_path):
    timeline = a_timeline("zürich", marks=[Mark(1, None, "cut")])
    content = pretty_json(timeline).replace(b"{", b'{"new": 1,', 1).replace(b"\n", b"\r\n")
    (tmp_path / "timeline.json").write_bytes(codecs.BOM_UTF8 + content)
    assert read_timeline(tmp_path) == timeline


@pytest.mark.parametrize(
    ("change", "cause"), [({"version": 2}, "reads version 1"), ({"moments": [{"at_s": -1}]}, r"moments\[0\]")]
)
def test_a_broken_timeline_is_named_with_its_fault(tmp_path, change, cause):
    record_run(tmp_path, a_run(), RECORDS)
    (tmp_path / "timeline.json").write_bytes(msgspec.json.encode({"version": 1} | change))
    with pytest.raises(UserError, match=rf"timeline\.json: .*{cause}"):
        write_report(tmp_path)
