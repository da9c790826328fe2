"""The manual's pages on the fleet file: its reference, and the guides to tenants and to aliases."""

import re
from typing import get_args

import pytest
import yaml
from msgspec import Struct, structs

from router.config.fleet import Fleet, load_fleet
from tests.support.guides import REPOSITORY, Guide, Shell
from tests.support.rig import local_address

REFERENCE = "docs/reference/fleet-file.md"
HEADINGS = {
    "Fleet": "The top level",
    "Cell": "A cell",
    "Override": "An endpoint",
    "Tenant": "A tenant",
    "QueueSettings": "Queue",
    "Limits": "Limits",
    "Tuning": "Tuning",
}


def sections_of(kind):
    """Every struct that the file has as `key: value` lines."""
    if isinstance(kind, type) and issubclass(kind, Struct) and not hasattr(kind, "parse"):
        yield kind
        inner = [field.type for field in structs.fields(kind)]
    else:
        inner = get_args(kind)
    for each in inner:
        yield from sections_of(each)


@pytest.mark.parametrize("section", [*sections_of(Fleet)])
def test_the_reference_has_every_key_with_its_default_and_no_other(section):
    text = (REPOSITORY / REFERENCE).read_text(encoding="utf-8")
    under_heading = text.split(f"\n## {HEADINGS[section.__name__]}\n")[1].split("\n#")[0]
    shown = dict(re.findall(r"^\| `(\w+)` \|(.*?)\|", under_heading, re.MULTILINE))
    fields = structs.fields(section)
    assert shown.keys() == {field.encode_name for field in fields}
    for field in fields:
        if isinstance(field.default, int | float | str) and field.name != "version":
            assert yaml.safe_load(shown[field.encode_name].strip(" `")) == field.default, field.name


def test_the_examples_load(tmp_path):
    aliases = Guide("docs/guides/rollouts.md").file("yaml", "Other uses")
    (path := tmp_path / "fleet.yaml").write_text(Guide(REFERENCE).file("yaml") + aliases)
    fleet = load_fleet(path, "eu-west")
    assert fleet.permitted("eu-west") == ("eu-west",)
    assert fleet.is_alias("llama3.2") and fleet.is_alias("llama-70b")


@pytest.mark.parametrize(("page", "ports"), [("rollouts", [8000, 8200, 8201]), ("teams", [8000, 8200])])
def test_a_guides_commands_print_what_it_shows(page, ports, tmp_path):
    guide = Guide(f"docs/guides/{page}.md", {f"127.0.0.1:{port}": local_address() for port in ports})
    with Shell(tmp_path) as shell:
        guide.follow(shell)
