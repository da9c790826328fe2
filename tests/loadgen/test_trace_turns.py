"""aiperf's multi-turn traces, whose later turns have a session and a delay, and no time."""

import json

import pytest
from msgspec.structs import replace

from loadgen.plan import LoadError, LoadPlan, Origin, TimeUnit, Trace
from loadgen.schedule import schedule
from loadgen.sessions import Turn
from loadgen.traces.reader import Totals, reader_of, totals
from loadgen.traces.replay import measure
from testbed.commands.trace import command


def row(session_id, input_length=100, output_length=20, **more):
    return {"session_id": session_id, "input_length": input_length, "output_length": output_length, **more}


ROWS = [
    row("a", 300, 40, timestamp=1000),
    row("b", timestamp=1500),
    row("a", 150, delay=2000),
    {"timestamp": 2000, "input_length": 50, "output_length": 5},
    row("b", 10, timestamp=None),
    row("a", 60, 30, delay=500),
]
SESSIONS = [
    (0, (Turn(300, 40), Turn(150, 20, 2), Turn(60, 30, 0.5))),
    (0.5, (Turn(100, 20), Turn(10, 20))),
    (1, (Turn(50, 5),)),
]


@pytest.fixture
def plan_of(tmp_path):
    def of(rows, **settings):
        path = tmp_path / "trace"
        path.write_text(rows if isinstance(rows, str) else "\n".join(map(json.dumps, rows)))
        return LoadPlan([Origin("us", "localhost:1")], "trace", 0, None, trace=Trace(str(path), **settings))

    return of


def replayed(plan):
    return [(session.start_s, session.turns) for session in schedule(plan)]


def test_interleaved_turns_are_joined_into_their_sessions(plan_of):
    plan = plan_of(ROWS)
    assert replayed(plan) == SESSIONS
    assert totals(reader_of(plan.trace)) == Totals("mooncake", 6, 2.5, 670, 135)
    measures = measure(plan)
    assert (measures.requests, measures.duration_s, measures.notes) == (6, 3, [])
    assert measures.mean.prompt_tokens == (300 + 490 + 570 + 100 + 130 + 50) / 6


def test_a_table_with_empty_cells_gives_the_same_sessions(plan_of):
    columns = ("timestamp", "session_id", "delay", "input_length", "output_length")
    lines = [";".join(str(row.get(column) or "") for column in columns) for row in ROWS]
    assert replayed(plan_of("\n".join([";".join(columns), *lines]))) == SESSIONS


@pytest.mark.parametrize(
    ("settings", "pauses_s"),
    [({"speed": 2}, [1, 0.25]), ({"max_pause_s": 1}, [1, 0.5]), ({"time_unit": TimeUnit("s")}, [2000, 500])],
)
def test_delays_follow_the_speed_the_cap_and_the_unit(plan_of, settings, pauses_s):
    assert [turn.think_s for turn in replayed(plan_of(ROWS, **settings))[0][1][1:]] == pauses_s


def test_sessions_with_no_time_start_together_or_staggered_in_the_files_order(plan_of):
    rows = [row("z", 30), row("a", 40), row("z", delay=900)]
    assert [start_s for start_s, _ in replayed(plan_of(rows))] == [0, 0]
    assert "2 of its sessions have no timestamp" in measure(plan_of(rows)).notes[0]
    staggered = replayed(plan_of(rows, stagger_s=5))
    assert [(start_s, turns[0].prompt_tokens) for start_s, turns in staggered] == [(0, 30), (5, 40)]


def test_a_turn_with_a_time_of_its_own_keeps_it(plan_of):
    rows = [row("a", timestamp=0), row("a", 70, timestamp=4000, delay=100), row("a", 9, delay=100)]
    assert replayed(plan_of(rows)) == [(0, (Turn(100, 20),)), (4, (Turn(70, 20), Turn(9, 20, 0.1)))]


def test_lengths_that_count_the_history_add_only_what_is_new(plan_of):
    rows = [row("a", 1024, 64, hash_ids=[1, 2]), row("a", 1536, 64, hash_ids=[1, 2, 3], delay=500)]
    assert "set context_mode to message_array_with_responses" in measure(plan_of(rows)).notes[0]
    plan = plan_of([row | {"context_mode": "message_array_with_responses"} for row in rows])
    assert replayed(plan) == [(0, (Turn(1024, 64), Turn(448, 64, 0.5)))]
    assert measure(plan).notes == []


def test_a_rate_counts_every_turn(plan_of):
    plan = replace(plan_of(ROWS, rate_rps=50), duration_s=60)
    assert sum(len(turns) for _, turns in replayed(plan)) == pytest.approx(3000, rel=0.1)


def test_a_slice_has_the_sessions_that_start_in_it_and_ends_when_asked(plan_of):
    assert [turns for _, turns in replayed(plan_of(ROWS, from_s=0.5))] == [turns for _, turns in SESSIONS[1:]]
    short, long = (measure(replace(plan_of(ROWS), duration_s=duration_s)) for duration_s in (2.2, 10))
    assert (short.requests, short.duration_s, short.overtime_s) == (5, 2.2, 0)
    assert (long.requests, long.duration_s, long.overtime_s) == (6, 3, 7)


def test_delays_that_look_like_seconds_are_pointed_out(plan_of):
    (note,) = measure(plan_of([row("a"), row("a", delay=2.5)])).notes
    assert "average 2.5 milliseconds: if they are in seconds, give --trace-time-unit s" in note


def test_delays_under_another_name_are_not_dropped_in_silence(plan_of):
    (note,) = measure(plan_of([row("a"), row("a", think_time=2500)])).notes
    assert "none of its later turns has a delay" in note


def test_a_cache_would_hit_each_turns_history(plan_of, capsys):
    command(plan_of([row("a", 100, 20), row("a", 80, delay=900)]).trace.path, cache_tokens=1000, json=True)
    found = json.loads(capsys.readouterr().out)
    assert (found["cached_tokens"], found["cache_hit_rate"]) == (120, 0.4)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([row("a"), row("a", delay=-1)], "line 2: delay -1 is not a length of time"),
        ([row("a"), row("a", delay="soon")], "line 2: delay 'soon' is not a length of time"),
        ([row("a", timestamp=0), row("", delay=5)], "line 2: timestamp has no value"),
        ([row("a", delay=5), row("a", timestamp=0)], "line 1: .* on line 2: keep a session's turns in order"),
    ],
)
def test_a_turn_that_cannot_be_placed_is_refused_with_its_line(plan_of, rows, cause):
    with pytest.raises(LoadError, match=cause):
        measure(plan_of(rows))
