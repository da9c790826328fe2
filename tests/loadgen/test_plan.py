import math

import pytest
from msgspec.structs import replace

from loadgen.plan import LoadError, LoadPlan, Origin, base_url, check_plan, parse_origins

PLAN = LoadPlan([Origin("a", "http://127.0.0.1:1")], "sand", 1, 1)


@pytest.mark.parametrize("ending", ["", "/", "/v1", "/v1/", "/v1/chat/completions", "/v1/models"])
@pytest.mark.parametrize("base", ["http://127.0.0.1:8000", "https://[::1]/llm"])
def test_a_url_may_end_in_as_much_of_the_route_as_users_paste(base, ending):
    assert base_url(base + ending) == base


def test_origins_take_names_and_weights():
    assert parse_origins(["us=127.0.0.1:1/v1", "http://127.0.0.1:2/a=b"], "3, 1") == [
        Origin("us", "http://127.0.0.1:1", 3),
        Origin("127.0.0.1:2/a=b", "http://127.0.0.1:2/a=b", 1),
    ]


@pytest.mark.parametrize(
    "url", ["", "us=", "ftp://host", "host:port", "host:99999", "http://[::1", "a b", "8000"]
)
def test_a_bad_url_is_refused(url):
    with pytest.raises(LoadError, match="bad URL"):
        parse_origins([url])


@pytest.mark.parametrize("url", ["http://me:secret@localhost", "localhost?key=secret"])
def test_a_url_with_a_secret_is_refused_and_not_repeated(url):
    with pytest.raises(LoadError, match="DLB_API_KEYS") as refusal:
        parse_origins([url])
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(("weights", "cause"), [("1,2", "one weight for each URL"), ("x", "bad weights")])
def test_bad_weights_are_refused(weights, cause):
    with pytest.raises(LoadError, match=cause):
        parse_origins(["localhost:1"], weights)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"workload": "gravel"}, "choose from sand, boulder"),
        ({"rate_rps": 0}, "the rate"),
        ({"rate_rps": math.nan}, "the rate"),
        ({"scale": 1e9}, "the scale must be at most"),
        ({"duration_s": math.inf}, "the duration"),
        ({"drain_s": -1}, "the drain"),
        ({"seed": -1}, "the seed"),
        ({"omit": ["messages"]}, "cannot omit"),
        ({"origins": [*PLAN.origins, *PLAN.origins]}, "two origins are called 'a'"),
        ({"origins": [Origin("a", "localhost:1", -1)]}, "the weight of 'a'"),
        ({"origins": [Origin("a", "localhost:1", 0)]}, "the sum of the origins' weights"),
    ],
)
def test_an_unsound_plan_is_refused_with_its_cause(change, cause):
    with pytest.raises(LoadError, match=cause):
        check_plan(replace(PLAN, **change))
