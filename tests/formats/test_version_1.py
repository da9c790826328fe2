"""Files that users stored with an earlier release must open whole. A run's folder is in tests/testbed/run."""

from pathlib import Path

import msgspec
import pytest
import yaml

from router.config.address import Address
from router.config.fleet import load_fleet
from testbed.fleet.spec import load_testbed

SAMPLES = Path(__file__).parent / "version-1"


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


@pytest.mark.parametrize(("name", "load"), [("fleet.yaml", load_fleet), ("testbed.yaml", load_testbed)])
def test_every_value_of_a_version_1_file_is_kept(name, load):
    assert_kept(yaml.safe_load((SAMPLES / name).read_text()), load(SAMPLES / name))
