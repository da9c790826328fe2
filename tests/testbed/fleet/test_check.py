"""`dlb check`, and with it how the two kinds of file are told apart."""

import subprocess
import sys
from pathlib import Path

import pytest

from testbed.commands.check import command as check
from testbed.errors import UserError

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.name)
def test_every_example_is_valid(path, capsys):
    check(path)
    assert f"is a valid {'fleet' if 'fleet' in path.name else 'testbed'} file" in capsys.readouterr().out


def test_a_good_file_is_described(capsys):
    check(EXAMPLES / "three-cells.yaml")
    check(EXAMPLES / "fleet.yaml")
    text = " ".join(capsys.readouterr().out.split())
    assert "us-west 2 emulated servers, batches of 4, speed 0.7, 1 root, 1 leaf" in text
    assert "us-west to eu-west 145 ms" in text
    assert "70% of capacity, seed 0, from us-east 25%, us-west 25%, eu-west 50%" in text
    assert "eu-west 1 server, 1 root, 1 leaf, routes to eu-west" in text
    assert "queue" not in text


def test_the_queue_and_the_tenants_are_described_and_no_hash_is_shown(tmp_path, capsys):
    (tmp_path / "f.yaml").write_text(f"""
        version: 1
        cells: {{a: {{servers: [h:1]}}}}
        queue: {{max_wait_s: {{normal: 60, high: 10}}, hold: true, low_priority_share: 0.75}}
        tenants:
          chat: {{key_sha256: [{"a" * 64}, {"b" * 64}], priority: high}}
          evals: {{priority: low, weight: 2, tokens_per_minute: 2000000, models: [small, large]}}
          default: {{models: []}}
    """)
    check(tmp_path / "f.yaml")
    assert [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()[2:]] == [
        "the queue holds requests under every policy, high priority waits at most 10 s, "
        "normal priority waits at most 60 s, low priority may fill 75% of KV memory",
        "tenant chat 2 keys, priority high, weight 1",
        "tenant evals no keys, priority low, weight 2, 2,000,000 tokens a minute, may use small and large",
        "tenant default the keys in DLB_API_KEYS, priority normal, weight 1, may use no model",
    ]


def test_an_alias_is_described_by_its_shares_and_its_fallbacks(tmp_path, capsys):
    (tmp_path / "f.yaml").write_text("""
        version: 1
        cells: {a: {servers: [h:1]}}
        endpoints: {chat: {split: {v1: 7, v2: 1}, fallback: [small, tiny]}}
    """)
    check(tmp_path / "f.yaml")
    assert "87.5% to v1 and 12.5% to v2, falls back to small and then tiny" in capsys.readouterr().out


def test_a_testbed_file_may_set_the_queue(tmp_path, capsys):
    (tmp_path / "t.yaml").write_text("version: 1\ncells: {a: {}}\nqueue: {hold: false}\n")
    check(tmp_path / "t.yaml")
    text = capsys.readouterr().out
    assert "valid testbed file" in text and "the queue  holds nothing" in text


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("cells: {a: {leaves: [h:1], servers: [h]}}", "cells.a.servers[0]: bad address 'h'"),
        ("cells: {a: {leaves: [8100]}}", "cells.a.leaves[0]: bad address '8100'"),
        ("cells: {a: {leaves: 'h:1'}}\npolicy: best", "policy: unknown policy 'best'"),
        ("cells: {a: {leaves: [h:1]}}\nrtt_ms: {}", "unknown key 'rtt_ms'"),
        ("cells: {a: {leaves: [h:1], servers: 2}}", "cells.a.servers[0]: bad address '2'"),
        ("cells: {a: {leafs: [h:1], server: [h:2]}}", "unknown key 'leafs'; expected one of: roots, leaves"),
        ("cells: {a: {gateway: nowhere}}", "cells.a.gateway: bad address"),
        ("cells: {a: {servers: 2}}\npolicy: best", "policy: unknown policy 'best'"),
        ("cells: {a: {servers: two}}", "cells.a.servers: expected a whole number, found 'two'"),
        ("cells: {a: {servers: 2, drain: true}}", "unknown key 'drain'"),
        ("cells: {a: {sevrers: 2}}", "did you mean 'servers'?"),
        ("cells: {a: {engin: torch}}", "did you mean 'engine'?"),
        ("cells: {a: {urls: [h]}}", "cells.a.urls[0]: bad address 'h'"),
        ("cells: [a, b]", "cells: expected `key: value` lines, found a list"),
        ("cells: {a: {servers: 1, servers: 2}}", "duplicate key"),
        ("cells: {a: [", "not valid YAML"),
    ],
)
def test_a_broken_file_is_judged_as_the_kind_it_was_meant_to_be(tmp_path, rest, message):
    (tmp_path / "f.yaml").write_text(f"version: 1\n{rest}\n")
    with pytest.raises(UserError) as caught:
        check(tmp_path / "f.yaml")
    assert message in str(caught.value)


def test_check_needs_no_extra_and_exits_with_2_for_a_mistake(tmp_path):
    without_extras = "import sys; sys.modules.update(httpx=None, psutil=None); import testbed.__main__"
    command = [sys.executable, "-c", without_extras, "check", "missing.yaml"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (2, "dlb: missing.yaml: No such file or directory\n")
