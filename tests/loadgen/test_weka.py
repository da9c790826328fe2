"""Folders of coding agents' sessions, and traces at a rate of our own."""

import gzip
import json
from itertools import pairwise

import pytest

from loadgen.plan import TRACE, LoadError, LoadPlan, Origin, Trace
from loadgen.prefixes import RecentPrefixes
from loadgen.schedule import schedule
from loadgen.sessions import Block
from loadgen.traces.files import trace_sha256
from loadgen.traces.reader import Totals, reader_of, totals
from testbed.commands.trace import command


def request(t, ids, kind="s"):
    return {"t": t, "type": kind, "in": 64 * len(ids) + 5, "out": 10, "hash_ids": ids, "think_time": None}


def session(first_id):
    """Its tools and system prompt take two blocks, and its sub-agent's take one."""
    a, b, c, d, e, f = range(first_id, first_id + 6)
    helper = {
        "t": 20.5,
        "type": "subagent",
        "subagent_type": "Explore",
        "tool_tokens": 70,
        "system_tokens": 0,
    }
    helper["requests"] = [request(0, [e, f], "n"), request(3, [e, f], "n")]
    requests = [request(0, [a, b, c]), helper, request(3_600, [a, b, c, d])]
    return {
        "block_size": 64,
        "hash_id_scope": "local",
        "tool_tokens": 100,
        "system_tokens": 50,
        "requests": requests,
    }


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "one.json").write_text(json.dumps(session(1)))
    (tmp_path / "two.JSON.gz").write_bytes(gzip.compress(json.dumps(session(2), indent=2).encode("utf-16")))
    (tmp_path / "README.md").write_text("Not a session")
    (tmp_path / "._one.json").write_bytes(b"\0\5")
    return tmp_path


def replay(path, duration_s=None, seed=0, **trace):
    origins = [Origin("a", ""), Origin("b", "")]
    return list(schedule(LoadPlan(origins, TRACE, 0, duration_s, seed=seed, trace=Trace(str(path), **trace))))


def test_the_totals_count_sub_agents_in_a_folder_or_in_one_file(folder):
    assert totals(reader_of(Trace(str(folder)))) == Totals("weka", 8, 3_600, 2 * (11 * 64 + 20), 80)
    assert totals(reader_of(Trace(str(folder / "two.JSON.gz")))) == Totals("weka", 4, 3_600, 11 * 64 + 20, 40)


def test_a_sub_agents_times_count_from_its_start_and_pauses_can_be_capped(folder):
    assert [s.start_s for s in replay(folder / "one.json")] == [0, 20.5, 23.5, 3_600]
    assert [s.turns[0].streamed for s in replay(folder / "one.json")] == [True, False, False, True]
    assert [s.start_s for s in replay(folder, max_pause_s=10, stagger_s=1)] == [0, 1, 10, 11, 13, 14, 23, 24]


def test_sessions_share_their_agents_prefixes_and_nothing_else(folder):
    cache, hits, replayed = RecentPrefixes(10**6), [], replay(folder, stagger_s=4_000)
    for each in replayed:
        hits.append(cache.match(each.blocks) // 64)
        cache.add(each.blocks)
    assert hits == [0, 0, 2, 3, 2, 1, 2, 3]
    assert len({each.origin for each in replayed[:4]}) == 1


@pytest.mark.parametrize(("cache_tokens", "blocks"), [(0, 0), (3 * 64, 8), (10**6, 13)])
def test_dlb_trace_gives_the_hits_of_a_cache_of_some_size(folder, capsys, cache_tokens, blocks):
    command(folder, cache_tokens=cache_tokens, stagger=4_000, json=True)
    assert json.loads(capsys.readouterr().out)["cached_tokens"] == 64 * blocks


def test_a_cache_drops_the_tail_of_what_was_used_least_recently():
    cache, prompts = RecentPrefixes(50), [[Block(key, 10) for key in keys] for keys in ((1, 2, 3), (4, 5, 6))]
    for prompt in prompts:
        cache.add(prompt)
    assert [cache.match(prompt) for prompt in prompts] == [20, 30]


def test_a_folders_digest_follows_each_of_its_sessions(folder):
    before = trace_sha256(Trace(str(folder)))
    (folder / "two.JSON.gz").write_bytes(b"")
    assert trace_sha256(Trace(str(folder))) != before


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            json.dumps(session(1), indent=1)[:200],
            r"bad.json, line \d+: this is not valid JSON, or is cut short",
        ),
        ("", "bad.json, line 1: this is not valid JSON"),
        ("[]", "not one of WEKA's sessions: Expected `object`"),
        ("{}", "missing required field `requests`"),
        ('{"requests": [{"t": 0, "in": 5}]}', r"needs both `in` and `out` - at `\$.requests\[0\]`"),
        ('{"requests": [{"t": NaN, "in": 5, "out": 1}]}', r"requests\[0\].t"),
        ('{"requests": [{"t": 0, "in": -5, "out": 1}]}', r">= 0 - at `\$.requests\[0\].in`"),
        ('{"requests": [{"t": 0, "type": "x", "in": 5, "out": 1}]}', "Invalid enum value 'x'"),
        ('{"requests": [' * 5_000, "not one of WEKA's sessions"),
    ],
    ids=lambda text: text[:30],
)
def test_a_broken_session_is_named_in_one_line(folder, text, cause):
    (folder / "bad.json").write_text(text)
    with pytest.raises(LoadError, match=cause) as raised:
        totals(reader_of(Trace(str(folder))))
    assert "bad.json" in str(raised.value) and "\n" not in str(raised.value)


def test_a_folder_with_no_session_and_a_cap_on_a_table_are_refused(tmp_path):
    with pytest.raises(LoadError, match="has no session"):
        replay(tmp_path)
    with pytest.raises(LoadError, match="only a trace of sessions"):
        replay(table(tmp_path, shared=False), max_pause_s=1)


def table(folder, shared):
    rows = (
        {"timestamp": n, "input_length": 600 + n, "output_length": 9, "hash_ids": [n][:shared]}
        for n in range(50)
    )
    (folder / "table.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return folder / "table.jsonl"


@pytest.mark.parametrize("shared", [True, False])
def test_at_a_rate_rows_keep_their_order_only_if_they_share_prefixes(tmp_path, shared):
    one, other = (replay(table(tmp_path, shared), 200, seed, rate_rps=10) for seed in (1, 2))
    rows = [each.turns[0].prompt_tokens - 600 for each in one]
    assert len(rows) == pytest.approx(2_000, rel=0.07) and set(rows) == set(range(50))
    assert all((earlier + 1) % 50 == later for earlier, later in pairwise(rows)) is shared
    assert one[0].turns != other[0].turns


def test_a_cap_on_a_path_that_is_missing_says_that_it_is_missing(tmp_path):
    with pytest.raises(LoadError, match="No such file"):
        replay(tmp_path / "wek", max_pause_s=1)


@pytest.mark.parametrize("column", ["requests", "sub_requests"])
def test_a_table_with_a_column_of_requests_is_no_session(tmp_path, column):
    row = {"timestamp": 0, "input_length": 5, "output_length": 2, column: []}
    (tmp_path / "t.jsonl").write_text(json.dumps(row))
    assert totals(reader_of(Trace(str(tmp_path / "t.jsonl")))).format == "mooncake"
