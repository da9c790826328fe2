import csv
import io
import re
import shutil

import numpy as np
import pytest

from testbed.errors import UserError
from testbed.run import requests_csv
from testbed.run.reader import read_requests, read_run
from tests.support.formats import VERSION_1
from tests.support.runs import a_record, a_run, record_run, requests_of

SAMPLE = VERSION_1 / "run"


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """So that the sample is several, and its oddities fall in some and not in others."""
    monkeypatch.setattr(requests_csv, "BATCH_LINES", 4)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "run")


def assert_same(requests, expected):
    np.testing.assert_equal(requests.batch(), expected.batch())


def edit(path, change):
    content = change(path.read_text(encoding="utf-8"))
    path.write_bytes(content if isinstance(content, bytes) else content.encode())


def resaved(change_row, **dialect):
    def change(text):
        saved = io.StringIO()
        csv.writer(saved, **dialect).writerows(map(change_row, csv.reader(io.StringIO(text))))
        return saved.getvalue()

    return change


SPELLINGS = {
    "BOM and CRLF": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "a title and blank rows": lambda text: "My run\n\n" + text + ",,,\n\n",
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "no final newline": str.rstrip,
    "capitals": lambda text: text.replace("latency_s", "Latency_S").replace("true", "TRUE"),
    "columns moved and added": resaved(lambda row: ["note", *reversed(row)]),
    "semicolons and decimal commas": resaved(lambda row: [c.replace(".", ",") for c in row], delimiter=";"),
    "every cell quoted": resaved(list, quoting=csv.QUOTE_ALL),
    "padded cells": resaved(lambda row: [f" {cell} " for cell in row], delimiter="\t"),
    "an empty row after each": lambda text: text.replace("\n", "\r\r\n"),
    "counts with decimals, and exponents": lambda text: text.replace(",64,", ",64.0,").replace(
        "0.000702", "7.02E-4"
    ),
    "notes of several lines": resaved(lambda row: [*row, "a note,\n\non three lines"]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_records_that_a_spreadsheet_saved_again_read_the_same(folder, spelling):
    edit(folder / "requests.csv", SPELLINGS[spelling])
    assert_same(read_requests(folder), read_requests(SAMPLE))


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x", "'=x", "'x", 'a,"b"', "東京"])
def test_a_name_is_no_formula_in_the_file_and_is_itself_when_read(tmp_path, name):
    records = [a_record(origin=name, cell=name, error_detail=name, request_id=name)]
    record_run(tmp_path, a_run(), records)
    rows = csv.reader((tmp_path / "requests.csv").read_text(encoding="utf-8").splitlines())
    assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row)
    assert_same(read_requests(tmp_path), requests_of(records))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.293458", "NaN", "line 3: scheduled_s must be a number of seconds, not 'NaN'"),
        (",2037,", ",2.037,", "line 10: prompt_tokens must be a whole number"),
        (",2037,", ",2.000,", "line 10: prompt_tokens must be a whole number"),
        ("0.096065", "null", "line 22: ttft_s must be a number of seconds, not 'null'"),
        ("0.096065", "-1", "line 22: ttft_s must be a number of seconds"),
        ("0.096065", "1e999", "line 22: ttft_s must be a number of seconds"),
        (",19,1,", ",19,one,", "line 19: turn must be a whole number"),
        ("req-21", "req-21,more", "line 20: expected 19 cells, and found 20"),
        (",0.162415,", ",,", "line 3: latency_s is empty"),
        (",200,,,req-6", "", "line 3: expected 19 cells, and found 15"),
        (",error,", ",fault,", "line 1: the column error is missing"),
        (",ttft_s,", ",latency_s,", "line 1: the column latency_s appears twice"),
        ("scheduled_s", "when", "no header row"),
    ],
)
def test_broken_records_are_refused_with_the_line_and_the_cause(folder, old, new, message):
    edit(folder / "requests.csv", lambda text: text.replace(old, new))
    with pytest.raises(UserError, match=re.escape(message)):
        read_requests(folder)


def test_the_first_fault_is_the_one_named_and_its_line_counts_titles_and_cells_of_several(folder):
    def spoil(text):
        text = text.replace("req-3", '"req\n\n3"').replace("req-8", "req-8\n")
        return "My run\n" + text.replace(",2037,", ",many,").replace("0.900851", "soon")

    edit(folder / "requests.csv", spoil)
    with pytest.raises(UserError, match="line 14: prompt_tokens"):
        read_requests(folder)


def test_the_torn_last_row_of_a_killed_run_is_dropped(folder):
    edit(folder / "requests.csv", lambda text: text + "1.9,sand,us")
    assert_same(read_requests(folder, unfinished=True), read_requests(SAMPLE))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"version": 2}', "reads version 1, and the file's is 2"),
        ("{", "truncated"),
        ('{"version": 1}', "missing"),
    ],
)
def test_settings_that_cannot_be_read_are_refused(folder, content, message):
    edit(folder / "run.json", lambda _: content)
    with pytest.raises(UserError, match=f"run.json: .*{message}"):
        read_run(folder)


def test_the_settings_survive_in_the_summary(folder):
    (folder / "run.json").unlink()
    assert read_run(folder) == read_run(SAMPLE)


def test_a_folder_with_no_run_is_refused(tmp_path):
    with pytest.raises(UserError, match="is not a run's folder"):
        read_run(tmp_path)
