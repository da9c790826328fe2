"""An evaluation's report, made without running anything."""

import html
import json
import re

import pytest
from msgspec.structs import replace

from router.core.catalog import Card
from testbed.commands.report import command as report
from testbed.compare.analysis import analyse
from testbed.compare.contender import parse_contenders
from testbed.compare.folder import save
from testbed.errors import UserError
from testbed.evaluate import runner
from testbed.evaluate.findings import caveats, headline
from testbed.evaluate.folder import write_evaluation
from testbed.evaluate.programme import Programme
from testbed.evaluate.record import Evaluation, Load, Server, Workload, read_evaluation
from testbed.evaluate.servers import Found
from testbed.hardware.profile import FitError, load_profile
from tests.support.comparisons import with_means

VLLM = Server(engine="vllm", agent=True, prefix_caching=True)
PROFILE = load_profile("qwen3-32b-2xh100")
LOAD = Load(scale=1, rate_rps=5, capped=False, idle_mean_s=1, predicted_mean_s=2)
QUICK, SLOW, UNEVEN = [1, 1.01, 0.99], [2, 2, 2], [0.5, 1, 2]


def compared(own_s, **rivals_s):
    comparison = with_means({"auto": own_s, **rivals_s}, against=dict.fromkeys(rivals_s, "a router"))
    comparison.results = analyse(comparison)
    return comparison


def an_evaluation(comparisons, **changes):
    workloads = [Workload(name=name, about="", load=LOAD, comparison=c) for name, c in comparisons.items()]
    usual = {"started": "", "finished": True, "model": "m", "gpus": "H100s", "servers": [VLLM, VLLM]}
    return Evaluation(**usual | {"profiles": [PROFILE], "workloads": workloads} | changes)


def test_the_headline_sets_dlb_against_the_best_rival_and_gives_losses_beside_wins():
    comparisons = {
        "documents": compared(QUICK, one=SLOW, other=SLOW),
        "long-short": compared(QUICK, one=SLOW, other=UNEVEN),
        "agent": compared(SLOW, one=[4, 4, 4], other=QUICK),
    }
    assert headline(an_evaluation(comparisons)) == (
        "On 2 servers, DLB is ahead of the best other router on documents, and within noise of it on "
        "long-short, and behind it on agent."
    )


def test_one_repeat_decides_nothing_and_the_report_says_why():
    evaluation = an_evaluation({"agent": compared([9], one=[1])})
    assert "within noise" in headline(evaluation)
    assert [*caveats(evaluation)] == ["On agent there was one repeat, so even a wide gap counts as noise."]


@pytest.mark.parametrize(
    ("changes", "caveat"),
    [
        ({"servers": [VLLM, replace(VLLM, engine="emulated")]}, "timing model"),
        ({"gpus": None}, "No GPU is named"),
        ({"finished": False}, "cut short"),
        ({"profiles": [replace(PROFILE, error=FitError(mean=0.2, worst=0.3, measurements=2))]}, "30% out"),
        ({"slowdown": 1.9}, "1.9 times as long"),
        ({"servers": [VLLM, replace(VLLM, prefix_caching=False)]}, "Prefix caching is off on 1 server"),
        ({"workloads": [Workload(name="agent", about="", load=replace(LOAD, capped=True))]}, "On agent"),
    ],
)
def test_each_reason_to_doubt_the_figures_is_given(changes, caveat):
    (only,) = caveats(an_evaluation({}, **changes))
    assert caveat in only


def test_the_page_stands_alone_holds_its_json_and_is_drawn_again_from_that(tmp_path, capsys):
    markup = "</pre><script>{{ 1 }}"
    write_evaluation(tmp_path, an_evaluation({"agent": compared(QUICK, one=SLOW)}, model=markup, gpus=markup))
    report(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert re.findall(r'(?:href|src)="([^"]*)"', page) == ["#agent"]
    held = html.unescape(re.search(r'<pre id="evaluation">(.*?)</pre>', page, re.DOTALL)[1])
    (received := tmp_path / "received").mkdir()
    (received / "evaluation.json").write_text(held, encoding="utf-16")
    report(received)
    assert (received / "report.html").read_text() == page
    assert "agent: DLB (auto) beats one: its mean latency is 50% lower" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": 2}, "reads version 1, and the file's is 2"),
        ({"workloads": [{"name": "../elsewhere", "about": ""}]}, r"workloads\[0\].name"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_and_left_as_it_is(tmp_path, changes, cause):
    write_evaluation(tmp_path, an_evaluation({}))
    file = tmp_path / "evaluation.json"
    file.write_text(content := json.dumps(json.loads(file.read_bytes()) | changes))
    with pytest.raises(UserError, match=cause):
        report(tmp_path)
    assert file.read_text() == content


def test_an_interruption_keeps_what_finished_and_none_of_a_runs_own_words(tmp_path, monkeypatch):
    def compare(workload, *_):
        comparison = compared(QUICK, one=SLOW)
        comparison.settings.facts = {"model": "/srv/private"}
        comparison.runs[0].warnings = [
            "The run was interrupted (no answer from /srv/private).",
            "The generator fell behind.",
        ]
        (tmp_path / workload.name).mkdir()
        save(tmp_path / workload.name, comparison)
        raise KeyboardInterrupt

    monkeypatch.setattr(runner, "_calibrate", lambda evaluation, *_: evaluation.profiles.append(PROFILE))
    monkeypatch.setattr(runner, "size_load", lambda *_: LOAD)
    monkeypatch.setattr(runner, "_compare", compare)
    servers = 2 * [Found("http://127.0.0.1:1", Card(id="m"), VLLM, 0)]
    programme = Programme(["documents", "agent"], parse_contenders("auto"), 3, None)
    with pytest.raises(KeyboardInterrupt):
        runner.run_evaluation(servers, programme, "H100s", tmp_path)
    kept = read_evaluation(tmp_path)
    assert (kept.finished, [each.results.standing for each in kept.workloads]) == (False, ["ahead", None])
    page = (tmp_path / "report.html").read_text()
    assert "The evaluation was cut short" in page
    assert "It was not run." in page
    assert "The generator fell behind." in page
    assert "private" not in page
