from pathlib import Path

from testbed.fleet.launch import Choices, read_testbed
from testbed.shipped import or_example

SAND = Path("examples/sand.yaml")


def test_an_example_is_found_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert read_testbed(Choices(SAND)).load.workload == "sand"


def test_a_users_own_file_comes_first_and_a_missing_one_keeps_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SAND.parent.mkdir()
    SAND.touch()
    paths = [SAND, Path("examples/none.yaml"), Path("sand.yaml"), Path("pyproject.toml")]
    assert [*map(or_example, paths)] == paths
