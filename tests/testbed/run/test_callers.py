"""Which priority and which tenant a request is reported under."""

import pytest

from loadgen.client_settings import ClientSettings
from loadgen.plan import LoadPlan, Origin
from tests.support.runs import a_record, summary_of


def counts(records, workload="mixed", **clients):
    """The requests at each priority, in order, and those of each tenant."""
    plan = LoadPlan([Origin("us", "http://127.0.0.1:1")], workload, 1, 10, clients=clients)
    summary = summary_of(records, plan=plan)
    priorities = [(name, group.requests) for name, group in summary.priorities.items()]
    return priorities, {name: group.requests for name, group in summary.tenants.items()}


def test_replies_are_believed_and_the_highest_priority_comes_first():
    told = [("low", "evals"), ("normal", "chat"), ("high", "chat"), ("low", "evals")]
    records = [a_record(priority=priority, tenant=tenant) for priority, tenant in told]
    assert counts(records) == ([("high", 1), ("normal", 1), ("low", 2)], {"chat": 2, "evals": 2})


def test_a_request_with_no_reply_goes_with_its_clients_others_even_if_it_asked_for_more():
    records = [
        a_record(workload="sand", priority="high", tenant="chat"),
        a_record(workload="boulder", priority="low", tenant="evals"),
        a_record(workload="boulder", error="cut off"),
    ]
    greedy = ClientSettings(key_env="EVALS_KEY", service_tier="priority")
    assert counts(records, boulder=greedy) == ([("high", 1), ("low", 2)], {"chat": 1, "evals": 2})


def test_it_goes_with_what_its_client_was_told_most_often_and_of_equals_first():
    def told(*priorities):
        return dict(counts([a_record(priority=priority) for priority in (*priorities, "")])[0])

    assert told("high", "low", "low") == {"high": 1, "low": 3}
    assert told("low", "high") == {"high": 1, "low": 2}


def test_a_client_that_never_got_a_reply_is_known_by_its_key():
    records = [a_record(priority="high", tenant="chat"), a_record(workload="boulder", error="cut off")]
    assert counts(records)[1] == {"chat": 2}
    own_key = counts(records, boulder=ClientSettings(key_env="EVALS_KEY"))
    assert own_key == ([("high", 1)], {"chat": 1, "the key in EVALS_KEY": 1})


@pytest.mark.parametrize(
    ("client", "priority"),
    [
        (ClientSettings(), "low"),  # The workload's own service tier.
        (ClientSettings(service_tier="priority"), "high"),
        (ClientSettings(headers={"X-DLB-Priority": "High"}), "high"),
    ],
)
def test_behind_a_router_that_names_no_priority_it_is_what_the_client_asked_for(client, priority):
    records = [a_record(workload="flood-chat"), *2 * [a_record(workload="flood-batch")]]
    priorities, tenants = counts(records, "flood", **{"flood-batch": client})
    assert (dict(priorities), tenants) == ({"normal": 1, priority: 2}, {})


def test_a_workload_that_this_release_does_not_know_still_has_its_figures():
    assert counts([a_record(priority="low")], "newer") == ([("low", 1)], {})
