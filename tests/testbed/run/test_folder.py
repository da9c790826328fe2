"""A run's folder, and what is shown of it."""

import base64
import json
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

from loadgen.plan import LoadPlan, Origin
from testbed.errors import UserError
from testbed.run.folder import new_folder, write_report
from testbed.run.table import print_summary
from tests.support.formats import VERSION_1, holds
from tests.support.runs import a_record, a_run, record_run

SAMPLE = VERSION_1 / "run"


def shown(folder, capsys):
    print_summary(write_report(folder))
    return capsys.readouterr().out, (folder / "report.html").read_text(encoding="utf-8")


def test_a_version_1_folder_gives_the_summary_that_it_always_gave_and_a_whole_page(tmp_path, capsys):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    table, page = shown(folder, capsys)
    assert holds(*(json.loads((place / "summary.json").read_bytes()) for place in (folder, SAMPLE)))
    assert re.search(r"^ *boulder +3 +0 +717 ms", table, re.MULTILINE)
    assert "<h1>21 emulated requests, 2 failed (9.5%)." in page
    for part in ("no live server", "to zürich", "Cache hit rate", "stayed", "moved", "locust", "scripted"):
        assert part in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    charts = [
        ElementTree.fromstring(base64.b64decode(s.removeprefix("data:image/svg+xml;base64,")))
        for s in sources
    ]
    assert len(charts) == 8


def test_names_stay_text_in_the_table_and_the_page(tmp_path, capsys):
    name = r"<script>[/bold]$\frac$ :cat: 東京"
    plan = LoadPlan([Origin(name, "http://127.0.0.1:1")], "sand", 1, 10)
    run = a_run(plan=plan, model=f"{name}\x1b[2J", policy=name, facts={name: name}, warnings=[name])
    named = {"workload": name, "origin": name, "cell": name}
    records = [a_record(**named), a_record(error=name, error_detail=name)]
    table, page = shown(record_run(tmp_path, run, records), capsys)
    assert f"in {name}" in table
    assert "\x1b" not in table
    assert "<script" not in page
    assert r"to &lt;script&gt;[/bold]$\frac$ :cat: 東京" in page


def test_priorities_and_tenants_have_figures_where_there_are_several(tmp_path, capsys, undrawn):
    name = "=<b>[/bold]"
    chat = a_record(priority="high", tenant="chat", prompt_tokens=90, output_tokens=10)
    batch = a_record(priority="low", tenant=name, latency_s=7.0, prompt_tokens=200, output_tokens=100)
    table, page = shown(record_run(new_folder(tmp_path / "both"), a_run(), [chat, batch]), capsys)
    for row in "priority high +1 +0 +1.00 s", "priority low +1 +0 +7.00 s", "tenant chat +1 +0 +1.00 s":
        assert re.search(row, table)
    assert f"Tokens by tenant: {name} 75.0%, chat 25.0%" in table
    assert "<h2>By priority</h2>" in page
    assert re.search(r"By tenant.*<th>=&lt;b&gt;\[/bold\]</th>.*75\.0%", page, re.DOTALL)
    assert f",low,'{name}\n" in (tmp_path / "both/requests.csv").read_text()
    assert json.loads((tmp_path / "both/summary.json").read_text())["tenants"][name]["p50_s"] == 7

    for output in shown(record_run(new_folder(tmp_path / "one"), a_run(), [chat, chat]), capsys):
        assert "priority" not in output and "tenant" not in output


@pytest.mark.parametrize(
    ("engine", "from_emulator", "emulated"),
    [("vllm", False, False), ("vllm", True, True), ("emulated", False, True)],
)
def test_every_output_says_emulated_if_and_only_if_a_server_was(
    tmp_path, capsys, undrawn, engine, from_emulator, emulated
):
    record_run(tmp_path, a_run(engine=engine), [a_record(), a_record(emulated=from_emulator)])
    table, page = shown(tmp_path, capsys)
    assert ("emulated" in table, "emulated" in page.partition("</style>")[2]) == (emulated, emulated)
    assert json.loads((tmp_path / "summary.json").read_text())["emulated"] == emulated


@pytest.mark.parametrize(
    ("records", "answer"),
    [([], "No request was recorded."), ([a_record(error="connection")], "1 request, and none succeeded.")],
)
def test_a_run_with_no_success_still_has_a_report(tmp_path, capsys, records, answer):
    assert all(answer in output for output in shown(record_run(tmp_path, a_run(), records), capsys))


def test_each_run_gets_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {new_folder(None) for _ in range(3)} == set(Path("runs").iterdir())
    assert len(list(Path("runs").iterdir())) == 3


def test_a_folder_may_hold_other_files_but_not_an_earlier_run(tmp_path):
    (tmp_path / "leaf.log").touch()
    assert new_folder(tmp_path) == tmp_path
    with pytest.raises(UserError, match="cannot make the folder"):
        new_folder(tmp_path / "leaf.log")
    (tmp_path / "summary.json").touch()
    with pytest.raises(UserError, match="already holds a run"):
        new_folder(tmp_path)
