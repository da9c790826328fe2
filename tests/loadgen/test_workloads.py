import itertools
import statistics
from collections import Counter

import pytest

from loadgen.prompts import words
from loadgen.sessions import clipped
from loadgen.workloads import WORKLOADS, mean_lengths, sessions


def first(count, workload, rate_rps=10, weights=(1,), **options):
    return list(itertools.islice(sessions(workload, rate_rps, weights, **options), count))


def requests(some_sessions):
    """(time, whole prompt, output) of each turn, if every reply took no time."""
    for session in some_sessions:
        at_s, history = session.start_s, session.prefix.tokens if session.prefix else 0
        for turn in session.turns:
            at_s += turn.think_s
            yield at_s, history + turn.prompt_tokens, turn.output_tokens
            history += turn.prompt_tokens + turn.output_tokens


@pytest.mark.parametrize("workload", WORKLOADS)
def test_the_seed_alone_fixes_arrivals_and_lengths(workload):
    assert first(200, workload, seed=7) == first(200, workload, seed=7) != first(200, workload, seed=8)


@pytest.mark.parametrize("workload", WORKLOADS)
def test_sessions_come_in_order_from_time_zero(workload):
    starts_s = [session.start_s for session in first(500, workload)]
    assert starts_s == sorted(starts_s)
    assert starts_s[0] >= 0


@pytest.mark.parametrize(
    "workload", [name for name in WORKLOADS if name not in ("agent", "flood")]
)  # Those build.
def test_the_rate_counts_requests_and_holds_from_the_first_seconds(workload):
    early = itertools.takewhile(lambda session: session.start_s < 4, sessions(workload, 400, [1]))
    assert sum(at_s < 4 for at_s, _, _ in requests(early)) == pytest.approx(1600, rel=0.12)


@pytest.mark.parametrize("workload", WORKLOADS)
def test_mean_lengths_are_those_that_are_drawn(workload):
    _, prompts, outputs = zip(
        *requests(first(20_000 // (20 if workload == "agent" else 1), workload, scale=0.5)), strict=True
    )
    drawn = (statistics.mean(prompts), statistics.mean(outputs))
    assert drawn == pytest.approx(mean_lengths(workload, 0.5), rel=0.05)


def test_gaps_between_arrivals_are_exponential():
    gaps_s = [b.start_s - a.start_s for a, b in itertools.pairwise(first(5000, "sand"))]
    assert (statistics.mean(gaps_s), statistics.stdev(gaps_s)) == pytest.approx((0.1, 0.1), rel=0.06)


def test_lengths_are_a_shifted_gamma():
    factors = [session.turns[0].prompt_tokens / 1200 for session in first(5000, "boulder")]
    assert 0.1 <= min(factors) < 0.13
    assert statistics.stdev(factors) == pytest.approx(0.45 * 2**0.5, rel=0.06)


def test_origins_share_requests_by_weight():
    origins = Counter(session.origin for session in first(4000, "sand", weights=[3, 0, 1]))
    assert origins == pytest.approx({0: 3000, 2: 1000}, rel=0.08)


@pytest.mark.parametrize("seed", range(5))
def test_even_ten_mixed_requests_have_their_boulder(seed):
    assert Counter(session.workload for session in first(10, "mixed", seed=seed)) == {"sand": 9, "boulder": 1}


def test_chats_share_a_few_system_prompts_and_pause_between_turns():
    chats = first(300, "chat")
    assert len({chat.prefix for chat in chats}) == 4
    assert {chat.session_id for chat in chats} == {None}
    assert statistics.mean(t.think_s for chat in chats for t in chat.turns[1:]) == pytest.approx(2, rel=0.1)


def test_the_hot_session_sends_half_of_the_requests_from_the_busiest_origin():
    everything = first(3000, "hot", weights=[1, 3])
    hot = [session for session in everything if session.session_id]
    assert len({(session.session_id, session.prefix) for session in hot}) == 1
    assert {session.origin for session in hot} == {1}
    assert len(hot) / len(list(requests(everything))) == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("workload", WORKLOADS)
@pytest.mark.parametrize("max_model_len", [128, 512, 4096])
def test_clipped_sessions_leave_room_for_the_chat_template(workload, max_model_len):
    fitted = [clipped(session, max_model_len) for session in first(300, workload, scale=3)]
    assert max(prompt + output for _, prompt, output in requests(fitted)) <= max_model_len - 48


def test_a_session_that_fits_is_not_clipped():
    chats = first(100, "chat")
    assert [clipped(chat, 100_000) for chat in chats] == chats


def test_a_tiny_scale_still_asks_for_enough_tokens_to_time_one():
    assert {output for _, _, output in requests(first(50, "mixed", scale=1e-6))} == {2}


def test_words_repeat_only_for_the_same_salt_and_name():
    assert words(50, "a", "x") == words(50, "a", "x")
    assert len(words(5_000, "a", "x").split()) == 5_000
    assert len({words(4, salt, name) for salt in "abc" for name in map(str, range(100))}) == 300
