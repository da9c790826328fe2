"""Files that users stored with an earlier release must open whole. A run's folder is in tests/testbed/run."""

import json
import shutil

import msgspec
import pytest
import yaml

from router.config.address import Address
from router.config.fleet import load_fleet
from testbed.compare.folder import rebuild
from testbed.evaluate import folder as evaluations
from testbed.fleet.spec import load_testbed
from testbed.hardware.profile import load_profile
from testbed.run.reader import read_timeline
from tests.support.formats import VERSION_1, holds


def assert_kept(written, read):
    if isinstance(read, Address):
        assert read == Address.parse(written)
    elif isinstance(written, dict):
        fields = msgspec.structs.asdict(read) if isinstance(read, msgspec.Struct) else read
        for key, value in written.items():
            assert_kept(value, fields[key])
    elif isinstance(written, list):
        for value, kept in zip(written, read, strict=True):
            assert_kept(value, kept)
    else:
        assert read in (written, str(written))


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("fleet.yaml", load_fleet),
        ("testbed.yaml", load_testbed),
        ("hardware.yaml", lambda path: load_profile(str(path))),
    ],
)
def test_every_value_of_a_version_1_file_is_kept(name, load):
    assert_kept(yaml.safe_load((VERSION_1 / name).read_text()), load(VERSION_1 / name))


def test_a_version_1_comparison_gives_the_figures_that_it_always_gave(tmp_path):
    sample = VERSION_1 / "comparison"
    folder = shutil.copytree(sample, tmp_path / "comparison")
    rebuild(folder)
    now, then = (json.loads((place / "comparison.json").read_bytes()) for place in (folder, sample))
    for wording in ("answer", "warnings"):
        del then["results"][wording]
    assert holds(now, then)
    assert len([*folder.rglob("report.html")]) == 5


def test_every_value_of_a_version_1_timeline_is_kept():
    folder = VERSION_1 / "comparison" / "001-auto"
    read = json.loads(msgspec.json.encode(read_timeline(folder)))
    assert holds(read, json.loads((folder / "timeline.json").read_bytes()))


def test_a_version_1_evaluation_keeps_every_value_and_gives_its_report(tmp_path):
    sample = VERSION_1 / "evaluation"
    evaluations.rebuild(folder := shutil.copytree(sample, tmp_path / "evaluation"))
    assert holds(*(json.loads((place / "evaluation.json").read_bytes()) for place in (folder, sample)))
    assert "214 ms against 250 ms" in (folder / "report.html").read_text()
