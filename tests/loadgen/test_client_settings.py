import pytest
from msgspec.structs import replace

from loadgen.client_settings import ClientSettings, parse_clients
from loadgen.plan import Burst, LoadError, LoadPlan, Origin, check_plan
from loadgen.schedule import schedule

FLOOD = LoadPlan([Origin("here", "http://127.0.0.1:1")], "flood", 120, 60)


def flood(unstreamed=(), key_env=(), service_tier=(), header=()):
    return replace(FLOOD, clients=parse_clients(unstreamed, key_env, service_tier, header))


def test_a_parts_settings_go_over_those_for_all_and_those_over_the_workloads_own():
    assert (FLOOD.client("flood-chat").service_tier, FLOOD.client("flood-batch").service_tier) == (
        None,
        "flex",
    )
    plan = flood(
        ["0.5", "Flood-Batch=0"], ["flood-chat=CHAT"], (), ["X-A: 1", "x-b:a=b", "flood-batch=x-a:2"]
    )
    assert plan.client("flood-chat") == ClientSettings(
        unstreamed=0.5, key_env="CHAT", headers={"x-a": "1", "x-b": "a=b"}
    )
    assert plan.client("flood-batch") == ClientSettings(
        unstreamed=0, service_tier="flex", headers={"x-a": "2", "x-b": "a=b"}
    )
    assert flood(service_tier=["default"]).client("flood-batch").service_tier == "default"


def test_a_share_of_one_part_is_unstreamed_and_nothing_else_changes():
    usual, changed = list(schedule(FLOOD)), list(schedule(flood(["flood-batch=0.25"])))
    batch = [session.turns[0].streamed for session in changed if session.workload == "flood-batch"]
    assert batch.count(False) / len(batch) == pytest.approx(0.25, abs=0.02)
    assert all(session.turns[0].streamed for session in changed if session.workload == "flood-chat")
    assert [replace(s, turns=(replace(s.turns[0], streamed=True),)) for s in changed] == usual


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"unstreamed": ["25%"]}, "a share such as 0.25"),
        ({"unstreamed": ["25"]}, "from 0 to 1"),
        ({"unstreamed": ["nan"]}, "from 0 to 1"),
        ({"unstreamed": ["batch=1"]}, "no 'batch' requests: choose from all, flood-chat, flood-batch"),
        ({"key_env": ["sk-secret"]}, "the name of the variable"),
        ({"service_tier": ["a b"]}, "one word"),
        ({"header": ["x-secret"]}, "NAME:VALUE"),
        ({"header": ["x a: 1"]}, "not a header's name"),
        ({"header": ["x-a: 1\r\nx-b: 2"]}, "cannot carry"),
        ({"header": ["Authorization: Bearer secret"]}, "would be stored"),
        ({"header": ["X-Goog-Api-Key: secret"]}, "would be stored"),
        ({"header": ["x-amz-security-token: secret"]}, "would be stored"),
        ({"header": ["Content-Length: 1"]}, "sets Content-Length itself"),
    ],
)
def test_a_mistake_is_named_and_no_secret_is_shown(flags, cause):
    with pytest.raises((ValueError, LoadError), match=cause) as raised:
        check_plan(flood(**flags))
    assert "secret" not in str(raised.value)


def test_a_burst_multiplies_all_of_a_flood():
    plan = replace(FLOOD, bursts=[Burst(30, 10, "here", 3)])
    assert sum(30 <= session.start_s < 40 for session in schedule(plan)) == pytest.approx(3_600, rel=0.06)
