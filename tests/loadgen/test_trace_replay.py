import json
import random
import tracemalloc

import pytest
from msgspec.structs import replace

from loadgen.plan import Burst, LoadError, LoadPlan, Origin, Spikes, Trace
from loadgen.prompts import words_after
from loadgen.schedule import schedule
from loadgen.sessions import Turn, clipped
from loadgen.traces.replay import measure
from testbed.run.reader import read_run
from tests.support.chat_stub import chat_stub
from tests.support.commands import dlb
from tests.support.runs import read_records

ORIGINS = [Origin("us", "localhost:1", 3), Origin("eu", "localhost:2", 1)]


def row(timestamp, input_length=100, output_length=20, hash_ids=(), **more):
    return more | {
        "timestamp": timestamp,
        "input_length": input_length,
        "output_length": output_length,
        "hash_ids": list(hash_ids),
    }


@pytest.fixture
def plan_of(tmp_path):
    def of(rows, speed=1, from_s=0, **changes):
        path = tmp_path / "trace.jsonl"
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        return replace(LoadPlan(ORIGINS, "trace", 0, None, trace=Trace(str(path), speed, from_s)), **changes)

    return of


def prompt(session, name):
    return words_after(session.blocks, session.turns[0].prompt_tokens, "salt", name).split()


def shared(one, other):
    return next(index for index, word in enumerate(one) if word != other[index])


def test_a_slice_is_taken_in_the_traces_time_and_played_at_its_speed_and_scale(plan_of):
    plan = plan_of([row(1000 * (50 + s), 100 * s, 10 * s) for s in range(20)], 2, 10, duration_s=2, scale=0.1)
    replayed = [(session.start_s, *session.turns) for session in schedule(plan)]
    assert replayed == [(0, Turn(100, 10)), (0.5, Turn(110, 11)), (1, Turn(120, 12)), (1.5, Turn(130, 13))]
    measures = measure(plan)
    assert (measures.requests, measures.rate_rps, measures.mean) == (4, 2, (115, 11.5))


@pytest.mark.parametrize("duration_s", [None, 1000])
def test_a_replay_ends_with_the_trace_and_has_its_last_request(plan_of, duration_s):
    plan = plan_of([row(0), row(3000)], duration_s=duration_s, spikes=[Spikes(0.5, 1e9, None, 2, 1)])
    assert [session.start_s for session in schedule(plan)] == [0, 0.5, 2.5, 3]


def test_a_slice_past_the_end_says_how_long_the_trace_is(plan_of):
    with pytest.raises(LoadError, match=r"from 9 s has no requests; the trace lasts 3\.0 s"):
        measure(plan_of([row(0), row(3000)], from_s=9))


def test_shuffled_rows_replay_exactly_as_sorted_ones_do(plan_of):
    rows = [row(index // 5 * 1000, 600 + index % 2, 9, [0, index]) for index in range(200)]
    clean = list(schedule(plan_of(rows, from_s=3, duration_s=20)))
    random.Random(0).shuffle(rows)
    assert list(schedule(plan_of(rows, from_s=3, duration_s=20))) == clean
    assert len(clean) == 100


@pytest.mark.parametrize("scale", [1, 0.25, 2])
def test_prompts_share_the_scaled_prefixes_of_the_trace_and_no_more(plan_of, scale):
    ids = [[1, 2, 3], [1, 2, 4], [1, 5, 3], [6, 2, 3], []]
    plan = plan_of([row(index, 1200, 9, hash_ids) for index, hash_ids in enumerate(ids)], scale=scale)
    first, *others = (prompt(session, index) for index, session in enumerate(schedule(plan)))
    assert {len(words) for words in (first, *others)} == {1200 * scale}
    assert [shared(first, other) for other in others] == pytest.approx(
        [1024 * scale, 512 * scale, 0, 0], abs=1
    )


def test_prompts_part_even_at_a_block_that_is_scaled_to_nothing(plan_of):
    ids = list(range(1000))
    rows = [row(0, 16_000, 9, ids, chat_id=1), row(1, 16_000, 9, [*ids[:500], -1, *ids[501:]], chat_id=2)]
    one, other = (prompt(session, "") for session in schedule(plan_of(rows, scale=0.01)))
    assert shared(one, other) == pytest.approx(80, abs=1)


def test_a_prompt_that_is_too_long_keeps_its_beginning_and_is_counted(plan_of):
    plan = plan_of([row(0, 5000, 100, range(10)), row(1)])
    long, _ = schedule(plan)
    short = prompt(clipped(long, 1000), "")
    assert 500 < len(short) < 900
    assert short == prompt(long, "")[: len(short)]
    assert measure(plan, 1000).too_long == 1


def test_a_conversation_keeps_its_origin_and_its_name_and_origins_keep_their_weights(plan_of):
    rows = [
        row(index, chat_id=index, parent_chat_id=index - 400 if index >= 400 else -1) for index in range(1200)
    ]
    replayed = [(s.origin, s.session_id) for s in schedule(plan_of(rows, session_header=True))]
    assert replayed[:400] == replayed[400:800] == replayed[800:]
    assert len(set(replayed)) == 400
    assert sum(origin for origin, _ in replayed) / 1200 == pytest.approx(0.25, abs=0.06)
    assert {session.session_id for session in schedule(plan_of(rows))} == {None}


def test_a_burst_adds_requests_like_the_traces_own(plan_of):
    plan = plan_of([row(10 * index, 77) for index in range(1000)], bursts=[Burst(0, 99, "us", 3)])
    replayed = list(schedule(plan))
    assert sum(session.origin == 0 for session in replayed) == pytest.approx(3 * 750, rel=0.1)
    assert {session.turns for session in replayed} == {(Turn(77, 20),)}


def test_ten_times_the_rows_in_reverse_need_no_more_memory(plan_of):
    def peak_bytes(count):
        plan = plan_of([row(-index, 600, 9, [0, index], text="x" * 200) for index in range(count)])
        tracemalloc.start()
        try:
            assert sum(1 for _ in schedule(plan)) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(5000) < peak_bytes(500) + 200_000


def test_dlb_trace_prints_totals_alone_on_its_output_and_mistakes_in_one_line(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text("Timestamp,Request tokens,Response tokens\n1,5,2\n2,5,0\n4,7,3\n")
    monkeypatch.chdir(tmp_path)
    _, output, log = dlb("trace", "t.csv", "--json")
    totals = {"format": "burstgpt", "requests": 2, "duration_s": 3, "prompt_tokens": 12, "output_tokens": 5}
    assert (json.loads(output), log) == (totals, "t.csv: skipped 1 row: 1 failed\n")
    assert dlb("trace", "absent.csv") == (
        2,
        "",
        "dlb: absent.csv: cannot read it: No such file or directory\n",
    )


def test_dlb_load_replays_a_trace_with_its_times_lengths_and_prefixes(
    plan_of, tmp_path, monkeypatch, undrawn
):
    monkeypatch.chdir(tmp_path)
    plan_of([row(4000, 1000, 50, [1, 2]), row(0), row(2000, 700, 30, [1, 3]), row(5000, 90_000)])
    with chat_stub(cards=[{"id": "m", "max_model_len": 2048}]) as stub:
        replay = ["--trace", "trace.jsonl", "--trace-from", 2, "--trace-speed", 10, "--scale", 0.5]
        status, output, log = dlb("load", stub.url, *replay, "--out", "run")
    assert status == 0, log
    assert sorted(record.scheduled_s for record in read_records(tmp_path / "run")) == [0, 0.2, 0.3]
    sent = {body["max_tokens"]: body["messages"][0]["content"].split() for _, body in stub.requests}
    assert (len(sent[15]), len(sent[25])) == (350, 500)
    assert 256 <= shared(sent[15], sent[25]) < 262
    plan = read_run(tmp_path / "run").plan
    assert (plan.workload, plan.rate_rps, plan.duration_s) == ("trace", 3, 1)
    assert "1 of the trace's 3 requests are shrunk" in output
    assert "interrupted" not in output
