import statistics
from collections import Counter
from itertools import islice, takewhile

import pytest

from loadgen.workloads import sessions


def first(workload, count, rate_rps=10):
    return list(islice(sessions(workload, rate_rps, [1], seed=3), count))


def median(turns, field):
    return statistics.median(getattr(turn, field) for turn in turns)


def test_documents_are_asked_about_by_zipfs_law():
    drawn = first("documents", 40_000)
    asked = Counter(session.prefix for session in drawn)
    assert len(asked) == 220 and {prefix.tokens for prefix in asked} == {6_000}
    assert asked.most_common(1)[0][1] / 40_000 == pytest.approx(
        1 / sum(r**-0.6 for r in range(1, 221)), rel=0.07
    )
    turns = [session.turns[0] for session in drawn]
    assert [median(turns, "prompt_tokens"), median(turns, "output_tokens")] == pytest.approx(
        [150, 150], rel=0.03
    )


def test_one_prompt_in_ten_is_long_and_none_is_over_the_limit():
    drawn = first("long-short", 40_000)
    long, short = ([s.turns[0] for s in drawn if s.workload == kind] for kind in ("long", "short"))
    assert len(long) == 4_000 and max(turn.prompt_tokens for turn in long) == 100_000
    assert [median(long, "prompt_tokens"), median(short, "prompt_tokens")] == pytest.approx(
        [18_000, 330], rel=0.04
    )
    assert not any(session.prefix for session in drawn)


def test_an_agents_sessions_start_at_a_twentieth_of_the_rate_and_stay_within_the_limit():
    drawn = first("agent", 3_000, rate_rps=13)
    assert len(drawn) / drawn[-1].start_s == pytest.approx(0.65, rel=0.05)
    assert len({session.prefix for session in drawn}) == 3 and {len(s.turns) for s in drawn} == {
        *range(4, 37)
    }
    assert max(6_000 + sum(t.prompt_tokens + t.output_tokens for t in s.turns) for s in drawn) < 100_050
    later = [turn for session in drawn for turn in session.turns[1:]]
    assert [median(later, "prompt_tokens"), median(later, "think_s")] == pytest.approx([670, 1.3], rel=0.03)
    assert max(turn.prompt_tokens for turn in later) == 20_000


def test_the_flood_begins_at_the_tenth_second():
    drawn = list(takewhile(lambda session: session.start_s < 510, sessions("flood", 24, [1])))
    chat, batch = ([s.start_s for s in drawn if s.workload == f"flood-{kind}"] for kind in ("chat", "batch"))
    assert chat[0] < 2 and 10 < batch[0] < 11
    assert [len(chat) / 510, len(batch) / 500] == pytest.approx([4, 20], rel=0.05)
