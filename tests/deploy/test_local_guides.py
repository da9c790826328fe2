"""The guides that run on one computer, followed as a reader would. Only the ports are changed."""

import re

import pytest

from tests.support.guides import REPOSITORY, Guide, Shell
from tests.support.waiting import free_port, wait_until

STATUS_OF = "curl -s -o /dev/null -w '%{http_code}'"


@pytest.fixture
def shell(tmp_path):
    with Shell(tmp_path) as shell:
        yield shell


def on_free_ports(page):
    """The guide, and the address that stands for each of its ports."""
    ports = {*re.findall(r"127\.0\.0\.1:(\d+)", (REPOSITORY / page).read_text())}
    addresses = {int(port): f"127.0.0.1:{free_port()}" for port in ports}
    return Guide(page, {f"127.0.0.1:{port}": new for port, new in addresses.items()}), addresses


def test_servers(shell, tmp_path):
    guide, addresses = on_free_ports("docs/guides/servers.md")
    (tmp_path / "figures.csv").write_text(guide.file("csv"))
    printed = guide.follow(shell)
    assert '"completion_tokens":9' in printed and '"id":"emulated"' in printed
    assert re.search(r"\nmean +-\d.*\np90 +-\d", printed)
    assert shell.run(f"{STATUS_OF} {addresses[8001]}/v1/models") == "401"


def test_slow(shell):
    guide, _ = on_free_ports("docs/guides/slow.md")
    printed = guide.follow(shell)
    assert re.search(r"(?s)my-request: .*It took .*in prefill.*in decoding 40 tokens.*Attempts", printed)
    assert printed.count("my-request") > 1 and "saturation" in printed  # It is among the slowest too.


def test_regions(shell):
    guide, addresses = on_free_ports("docs/guides/regions.md")
    guide.follow(shell)
    # Now Europe's is the drained cell, and the other must not stand in for it.
    shell.run("sed -i '/drain:/d; $a\\    drain: true' fleet.yaml")
    wait_until(lambda: shell.run(f"cell_for {addresses[8000]}") == "us-east\n", "us-east to serve again")
    ask = f"""{STATUS_OF} {addresses[8001]}/v1/completions --json '{{"prompt": "Hi"}}'"""
    wait_until(lambda: shell.run(ask) == "503", "Europe's requests to be refused")
