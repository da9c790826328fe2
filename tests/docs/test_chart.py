"""The README's chart."""

from xml.etree import ElementTree

import msgspec
import pytest
import typer

from benchmarks import chart
from testbed.compare.record import read_comparison
from testbed.sim.study import Comparison, Score
from tests.support.guides import REPOSITORY

COMPARISON = REPOSITORY / "tests/formats/version-1/comparison"


def words_of(svg):
    return [text.text for text in ElementTree.parse(svg).iterfind(".//{*}text")]


def simulated(path, means_s):
    rest = dict.fromkeys(Score.__struct_fields__, 0) | {"workloads": {}}
    scores = {name: Score(**rest | {"mean_s": mean_s}) for name, mean_s in means_s.items()}
    path.write_bytes(msgspec.json.encode(Comparison(None, scores, "rust-default")))
    return path


def test_simulations_are_drawn_with_their_means_and_say_that_they_are_simulated(tmp_path):
    one = simulated(tmp_path / "agent.json", {"rust-default": 13.24, "auto": 7.04})
    other = simulated(tmp_path / "mine.json", {"auto": 2.5})
    chart.main(svg := tmp_path / "chart.svg", [one, other])
    words = words_of(svg)
    assert {"13.2 s", "7.0 s", "2.5 s", "mine"} <= {*words} and "simulated servers" in words[-1]
    assert words.index("DLB") < words.index("vllm-router's rule")


def test_a_comparison_is_drawn_with_its_means_and_says_that_it_is_emulated(tmp_path):
    chart.main(svg := tmp_path / "chart.svg", [COMPARISON])
    means = {f"{it['mean_s'].value:.1f} s" for it in read_comparison(COMPARISON).results.policies.values()}
    assert means <= {*words_of(svg)} and "emulated servers" in words_of(svg)[-1]


def test_another_file_is_refused_by_name(tmp_path):
    with pytest.raises(typer.BadParameter, match=r"README\.md is not what `dlb simulate` writes"):
        chart.main(tmp_path / "chart.svg", [REPOSITORY / "README.md"])


def test_a_result_is_not_overwritten_when_the_chart_is_not_named(tmp_path):
    result = simulated(tmp_path / "agent.json", {"auto": 1})
    with pytest.raises(typer.BadParameter, match="name the chart first"):
        chart.main(result, [result])
    assert chart.read(result).means_s == {"auto": 1}
