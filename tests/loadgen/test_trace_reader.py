import bz2
import gzip
import json
import lzma
import os

import pytest

from loadgen.plan import LoadError, Trace
from loadgen.traces.reader import Totals, reader_of, totals

HEADER = "TIMESTAMP,ContextTokens,GeneratedTokens"
ROWS = ["2023-11-16 23:59:58.5000000,374,44", "2023-11-16 23:59:59,1396,109", "2023-11-17 00:00:01.25,9,1"]
AZURE = "\n".join([HEADER, *ROWS]) + "\n"
TOTALS = Totals("azure", 3, 2.75, 1779, 154)

OBJECTS = [
    {"timestamp": 500, "input_length": 600, "output_length": 5, "hash_ids": [0, 1]},
    {"timestamp": 3500, "input_length": 100, "output_length": 7, "hash_ids": [2]},
]
MOONCAKE = "".join(json.dumps(row) + "\n" for row in OBJECTS)


@pytest.fixture
def reader(tmp_path):
    def of(content):
        path = tmp_path / "trace"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader_of(Trace(str(path)))

    return of


def timed(*times):
    return "\n".join([HEADER, *(f'"{time}",1,1' for time in times)])


def test_burstgpt_is_in_seconds_and_its_failed_requests_are_counted_aloud(reader):
    trace = reader(
        "Timestamp,Session ID,Model,Request tokens,Response tokens,Total tokens\n"
        "5,a,GPT-4,472,18,490\n45,,ChatGPT,1087,0,1087\n118.5,a,GPT-4,417,276,693\n"
    )
    assert totals(trace) == Totals("burstgpt", 2, 113.5, 889, 294)
    assert trace.notes() == ["skipped 1 row: 1 failed"]


def test_bailian_is_told_from_mooncake_by_its_chats_and_is_in_seconds(reader):
    chats = "".join(json.dumps(row | {"chat_id": 1, "parent_chat_id": -1}) + "\n" for row in OBJECTS)
    assert totals(reader(chats)) == Totals("bailian", 2, 3000, 700, 12)
    assert totals(reader(MOONCAKE)) == Totals("mooncake", 2, 3, 700, 12)
    assert [request.block_tokens for text in (chats, MOONCAKE) for request in reader(text)] == [
        16,
        16,
        512,
        512,
    ]


SAVED_TABLES = {
    "clean": AZURE,
    "gzip": gzip.compress(AZURE.encode()),
    "bzip2": bz2.compress(AZURE.encode()),
    "xz of UTF-16": lzma.compress(AZURE.encode("utf-16")),
    "BOM": AZURE.encode("utf-8-sig"),
    "UTF-16 with no BOM": AZURE.encode("utf-16-be"),
    "Latin-1 title": f"Données\n{AZURE}".encode("latin-1"),
    "CRLF and no last newline": AZURE.strip().replace("\n", "\r\n"),
    "CR": AZURE.replace("\n", "\r"),
    "semicolons and decimal commas": "sep=;\n" + AZURE.replace(",", ";").replace(".", ","),
    "tabs": AZURE.replace(",", "\t"),
    "padding": AZURE.replace(",", " , ").replace("\n", ",\n"),
    "other names": AZURE.replace(HEADER, "Time stamp,context_tokens,GENERATED TOKENS"),
    "other order": "\n".join(",".join(["x", *line.split(",")[::-1]]) for line in AZURE.splitlines()),
    "shuffled": "\n".join([HEADER, *ROWS[::-1]]),
    "thousands": AZURE.replace("1396", '"1,396"'),
    "thousands with points": AZURE.replace(",", ";").replace("1396", "1.396"),
    "thousands with spaces": AZURE.replace("1396", "1\u202f396"),
    "floats": AZURE.replace("374", "374.000").replace("1396", "1.396e3"),
}


@pytest.mark.parametrize("way", SAVED_TABLES)
def test_a_table_reads_the_same_however_it_was_saved(reader, way):
    assert totals(reader(SAVED_TABLES[way])) == TOTALS


SAVED_OBJECTS = {
    "an array on one line": json.dumps(OBJECTS),
    "indented": json.dumps(OBJECTS, indent=2),
    "titled": f"My trace\n\n{MOONCAKE}\n# the end\n",
    "a last note with no newline": f"{MOONCAKE}# the end",
    "fenced": f"```json\n{MOONCAKE}```",
    "upper case": MOONCAKE.upper(),
    "quoted numbers": MOONCAKE.replace("600", '"600"'),
    "across chunks": MOONCAKE.replace("{", '{"text": "' + "x" * 100_000 + '", '),
    "a table": 'timestamp,input_length,output_length,hash_ids\n500,600,5,"[0, 1]"\n3500,100,7,[2]',
}


@pytest.mark.parametrize("way", SAVED_OBJECTS)
def test_json_reads_the_same_however_it_was_saved(reader, way):
    clean = list(reader(MOONCAKE))
    assert list(reader(SAVED_OBJECTS[way])) == clean


def test_rows_that_are_no_requests_are_skipped_and_counted_by_kind(reader):
    lines = [
        "Export, May",
        "",
        HEADER,
        "UTC,tokens,tokens",
        ROWS[0],
        ",,",
        HEADER,
        *ROWS[1:],
        "Total,1779,154",
    ]
    trace = reader("\n".join([*lines, "Source: Azure"]))
    assert totals(trace) == TOTALS
    assert trace.notes() == ["skipped 7 rows: 2 blank, 1 title, 1 units, 1 repeated header, 1 total, 1 note"]


@pytest.mark.parametrize(
    "times",
    [
        ("2023-11-30T23:59:59.5Z", "2023-12-01T13:00:00+01:00"),
        ("2023-11-30 18:29:59.5 -05:30", "2023-12-01 12:00:00 UTC"),
        ("2023/11/30 23:59:59,5", "2023/12/1 12:00"),
        ("11/30/2023 11:59:59.5 PM", "12/1/2023 12:00:00 PM"),
        ("01/12/23 12:00", "30/11/23 23:59:59.5"),
        ("01.02.2023 23:59:59.5", "02.02.2023 12:00"),
        ("03/04/2024 12:00:00 AM", "03/04/2024 12:00:00.5 PM"),
        ("Thu, 30 Nov 2023 23:59:59.5 GMT", "December 1st, 2023 at 12:00 pm GMT"),
        ("11/16/2023 00:00", "11/16/2023 12:00:00.5"),
        ("1701388799.5", "1701432000"),
        ("1701388799500", "1701432000000"),
    ],
)
def test_dates_may_be_spelled_in_any_way_that_is_clear(reader, times):
    assert totals(reader(timed(*times))).duration_s == 12 * 3600 + 0.5


@pytest.mark.parametrize(("later", "duration_s"), [("2,5", 1.266), ("2.500,0", 2498.766), ("2000.5", 766.5)])
def test_a_later_row_settles_whether_a_mark_is_for_decimals(reader, later, duration_s):
    trace = reader(f"Timestamp;Request tokens;Response tokens\n1,234;5;5\n{later};5;5")
    assert totals(trace).duration_s == duration_s


def test_blocks_too_many_for_the_format_are_taken_as_smaller_and_reported(reader):
    trace = reader(json.dumps(OBJECTS[0] | {"hash_ids": list(range(10))}))
    assert [request.block_tokens for request in trace] == [64]
    assert "too many hash_ids for mooncake" in trace.notes()[0]


BROKEN = {
    "line 2: timestamp '03/04/2024 10:00' may be in more than one order": timed(
        "03/04/2024 10:00", "04/04/2024 10:00"
    ),
    "line 2: timestamp '23-11-16 10:00' may be in more": timed("23-11-16 10:00", "23-11-17 10:00"),
    "line 3: timestamp '11/17/2023 10:00' has no such date": timed("16/11/2023 10:00", "11/17/2023 10:00"),
    "line 3: .* with no zone, and the first row has a date with a zone": timed(
        "2023-11-16 10:00Z", "2023-11-16 10:01"
    ),
    "line 2: timestamp '15:46.7' is not a number, or a date": timed("15:46.7"),
    "line 2: timestamp '2023-11-16' is not a number, or a date with a time": timed("2023-11-16"),
    "line 2: timestamp '45246.76' is a number of no known unit": timed("45246.76"),
    "line 2: ContextTokens '1.000' may have decimals": AZURE.replace(",", ";").replace("374", "1.000"),
    "line 3: ContextTokens '1.396' is not a whole number": AZURE.replace("1396", "1.396"),
    "line 3: ContextTokens '-5' is not a whole number": AZURE.replace("1396", "-5"),
    "line 3: it has 4 cells and the header has 3": AZURE.replace("1396", "1,396"),
    "line 3: the row cannot be split": AZURE.replace("1396", '"1396'),
    "line 4: GeneratedTokens has no value": AZURE.removesuffix(",1\n"),
    "line 2: GeneratedTokens is missing": "A title\n" + AZURE.replace("GeneratedTokens", "Out"),
    "line 1: two columns are called timestamp": AZURE.replace(HEADER, HEADER + ",timestamp"),
    "line 1: expected the columns of a trace": "\n".join(ROWS),
    "line 2: this object is not valid JSON": MOONCAKE[:-9],
    "line 3: expected a JSON object": MOONCAKE + "7\n",
    "line 2: output_length True is not a whole number": MOONCAKE.replace("7", "true"),
    "line 1: timestamp nan is not a number": MOONCAKE.replace(" 500", " NaN"),
    "line 1: timestamp 1e\\+18 is too large": MOONCAKE.replace(" 500", " 1e18"),
    "line 2: hash_ids .* is not a list of ids": MOONCAKE.replace("[2]", "[[2]]"),
    "line 2: this row is of bailian": MOONCAKE.replace("[2]", '[2], "chat_id": 1'),
    "cut short": gzip.compress(AZURE.encode())[:-12],
    "spreadsheet": b"PK\x03\x04",
    "Git LFS": "version https://git-lfs.github.com/spec/v1\n",
    "it has no requests$": "",
    "it has no requests; skipped 1 row: 1 failed": "Timestamp,Request tokens,Response tokens\n1,5,0",
}


@pytest.mark.parametrize("cause", BROKEN)
def test_a_broken_or_ambiguous_trace_is_refused_with_the_line_and_the_cause(reader, cause):
    with pytest.raises(LoadError, match=cause):
        totals(reader(BROKEN[cause]))


def test_what_is_no_file_is_refused_without_waiting_on_it(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in {"pipe": "expected a file", ".": "has no session", "absent": "No such file"}.items():
        with pytest.raises(LoadError, match=cause):
            totals(reader_of(Trace(str(tmp_path / name))))
