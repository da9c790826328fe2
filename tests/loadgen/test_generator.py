"""What the generator sends, and what it records. It runs in this process, with no Locust around it."""

import itertools
import json
import threading
import time

import gevent

from loadgen.generator import Generator
from loadgen.plan import LoadPlan, Origin, Trace
from loadgen.prepare import prepare
from loadgen.timetable import Timetable
from loadgen.workloads import sessions
from tests.support.chat_stub import Call, chat_stub
from tests.support.waiting import PATIENCE_S


def plan(stub, workload="sand", rate_rps=100, duration_s=0.2, **options):
    return LoadPlan([Origin("here", stub.url)], workload, rate_rps, duration_s, **options)


def starts_s(rate_rps, duration_s):
    planned = (session.start_s for session in sessions("sand", rate_rps, [1]))
    return list(itertools.takewhile(lambda start_s: start_s < duration_s, planned))


def play(plan, beside=lambda timetable: None):
    """Returns the records. `beside` runs in the generator's loop, from the start of the run."""
    records, run = [], prepare(plan)
    timetable = Timetable(run.plan)
    generator = Generator(run, 0, timetable, records.append)
    loaded = generator.load()
    timetable.begin()
    other = gevent.spawn(beside, timetable)
    generator.play(loaded)
    other.get()
    return records


def stall(duration_s):
    """The loop is not patched, so this holds up all of it."""
    return lambda timetable: time.sleep(duration_s)


def test_a_server_that_answers_nothing_until_the_end_still_gets_the_whole_load():
    count = len(starts_s(600, 0.25))
    everyone = threading.Barrier(count, timeout=PATIENCE_S)

    def answer_when_all_have_come(call):
        everyone.wait()
        call.answer()

    with chat_stub(answer_when_all_have_come) as stub:
        records = play(plan(stub, rate_rps=600, duration_s=0.25))
    assert count > 100  # Which is the size of most clients' pools.
    assert [record.error for record in records] == [""] * count


def test_latency_counts_from_the_scheduled_time():
    with chat_stub() as stub:
        records = play(plan(stub), stall(0.3))
    assert min(record.lag_s for record in records) > 0.1
    assert all(record.latency_s >= record.ttft_s >= record.lag_s for record in records if not record.error)


def test_what_was_due_while_the_generator_stalled_past_the_end_is_counted_and_never_sent():
    with chat_stub() as stub:
        records = play(plan(stub, drain_s=0.1), stall(0.3))
    assert sorted(record.scheduled_s for record in records) == starts_s(100, 0.2)
    assert ({record.error for record in records}, stub.requests) == ({"not sent"}, [])


def test_requests_that_outlast_the_drain_are_errors():
    def let_all_be_sent(timetable):
        while len(stub.requests) < 5:
            gevent.sleep(0.01)
        timetable.stop(drain=True)

    with chat_stub(Call.hang) as stub:
        records = play(plan(stub, duration_s=PATIENCE_S, drain_s=0.2), let_all_be_sent)
    errors = [record.error for record in records]
    assert errors.count("cut off") >= 5
    assert set(errors) <= {"cut off", "not sent"}  # The second only on a machine that stalls.


def test_a_second_run_has_the_same_lengths_and_none_of_the_same_prompts():
    runs = []
    for _ in range(2):
        with chat_stub(cards=[{"id": "m", "max_model_len": 1024}]) as stub:
            play(plan(stub, "boulder"))
        runs.append(
            [(body["messages"][0]["content"].split(), body["max_tokens"]) for _, body in stub.requests]
        )
    first, second = (sorted((len(prompt), output) for prompt, output in run) for run in runs)
    assert first == second
    assert 800 < max(map(sum, first)) < 1024
    assert len({tuple(prompt[:4]) for run in runs for prompt, _ in run}) == 2 * len(first)


def test_a_turn_carries_the_real_earlier_replies_and_only_the_hot_session_is_named():
    def histories():
        return [body["messages"] for _, body in stub.requests if len(body["messages"]) > 2]

    def stop_once_there_are_later_turns(timetable):
        while len(histories()) < 5 and not timetable.is_over():
            gevent.sleep(0.02)
        timetable.stop(drain=False)

    with chat_stub() as stub:
        play(plan(stub, "hot", 120, PATIENCE_S, scale=0.2), stop_once_there_are_later_turns)
    assert len(histories()) >= 5
    for system, question, reply, *_ in histories():
        assert (system["role"], question["role"]) == ("system", "user")
        assert reply == {"role": "assistant", "content": f"about {question['content']}"}
    systems = {}
    for headers, body in stub.requests:
        systems.setdefault(headers["x-session-id"], set()).add(body["messages"][0]["content"])
    assert 1 < len(systems.pop(None)) <= 4
    assert [len(prompts) for prompts in systems.values()] == [1]


def test_a_traced_turn_waits_for_the_reply_and_its_delay_even_past_the_traces_own_end(tmp_path):
    def answer_the_first_slowly(call):
        time.sleep(0.9 if len(call.body["messages"]) == 1 else 0)
        call.answer()

    turn = {"session_id": "a", "input_length": 9, "output_length": 9}
    (path := tmp_path / "t.json").write_text(json.dumps([turn | {"timestamp": 0}, turn | {"delay": 200}]))
    with chat_stub(answer_the_first_slowly) as stub:
        traced = plan(stub, "trace", 0, None, trace=Trace(str(path)))
        first, second = play(traced)
        assert second.scheduled_s >= first.latency_s + 0.2 > prepare(traced).plan.duration_s
    assert (second.session, second.turn, first.error, second.error) == (first.session, 2, "", "")
    (_, opening), (_, follow_up) = stub.requests
    assert follow_up["messages"][0] == opening["messages"][0]
    assert [message["role"] for message in follow_up["messages"]] == ["user", "assistant", "user"]
