"""Runs and records, with defaults for what a test does not care about."""

import csv

import msgspec

from loadgen.files import write_json
from loadgen.plan import LoadPlan, Origin
from loadgen.records import REQUESTS_FILE, RUN_FILE, Record, Recorder, Run
from router.core.model.latency import LatencyModel
from router.core.status import Measured
from testbed.run.columns import COLUMNS, Requests
from testbed.run.readings import Curve, Moment, Reading, Timeline
from testbed.run.summary import summarize


def a_run(**fields):
    plan = LoadPlan([Origin("us", "http://127.0.0.1:1")], "mixed", 1, 10)
    defaults = {
        "started": "2026-01-01T00:00:00+00:00",
        "plan": plan,
        "model": "m",
        "salt": "s",
        "duration_s": 10,
    }
    return Run(**defaults | fields)


def a_record(**fields):
    return Record(**{"scheduled_s": 1.0, "workload": "sand", "origin": "us", "latency_s": 1.0} | fields)


def requests_of(records):
    return Requests.joined([{name: [getattr(record, name) for record in records] for name in COLUMNS}])


def summary_of(records, **run):
    return summarize(a_run(**run), requests_of(records))


def a_timeline(cell, **fields):
    moments = [Moment(at_s, {cell: Reading(at_s, 2)}, {cell: "discrete-rif"}) for at_s in range(10)]
    curve = Curve(LatencyModel(1, 4, 1), 10, [Measured(2, 1.1, 0.2, 6), Measured(6, 1.5, 0.3, 4)])
    return Timeline(**{"moments": moments, "curves": {cell: curve}} | fields)


def record_run(folder, run, records):
    write_json(folder / RUN_FILE, run)
    recorder = Recorder(folder)
    recorder.add(records)
    recorder.close()
    return folder


def read_records(folder):
    """As a user's script would read them. The run may still be writing its last row."""
    lines = (folder / REQUESTS_FILE).read_text(encoding="utf-8").split("\n")[:-1]
    rows = [{name: cell for name, cell in row.items() if cell} for row in csv.DictReader(lines)]
    return msgspec.convert(rows, list[Record], strict=False)
