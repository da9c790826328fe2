"""Runs and records, with defaults for what a test does not care about."""

from loadgen.plan import LoadPlan, Origin
from loadgen.records import Record, Recorder, Run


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


def record_run(folder, run, records):
    recorder = Recorder(folder, run)
    recorder.add(records)
    recorder.close()
    return folder
