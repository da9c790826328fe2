"""Other routers' rules, and the standard setups on which they meet DLB."""

import json

import pytest
from msgspec.structs import replace

from loadgen.client_settings import ClientSettings
from loadgen.sessions import Block, Session, Turn
from testbed.fleet import setups
from testbed.fleet.events import Errors, Event, Outage
from testbed.sim import baselines
from testbed.sim.baselines import Backend, Baseline
from testbed.sim.from_file import case_of
from testbed.sim.plan import FLEET_EXPERIMENTS, for_setup
from testbed.sim.run import simulate

PROMPT = [Block(1, 300), Block(2, 100), Block(3, 600)]


def choice(baseline, *states):
    """Each state is a server's requests, its waiting tokens, and how many of the prompt's blocks it has."""
    backends = [Backend(None, None, 10_000) for _ in states]
    for backend, (requests, waiting_tokens, blocks) in zip(backends, states, strict=True):
        backend.requests, backend.waiting_tokens = requests, waiting_tokens
        backend.sent.add(PROMPT[:blocks])
    return backends.index(baselines._RULES[baseline](backends, PROMPT, 1_000))


def test_least_requests_ignores_the_cache():
    assert choice(Baseline.LEAST_REQUESTS, (3, 0, 3), (2, 9_000, 0)) == 1


@pytest.mark.parametrize(
    ("states", "chosen"),
    [
        ([(64, 0, 2), (0, 0, 0)], 0),
        ([(65, 0, 2), (0, 0, 0)], 1),
        ([(300, 0, 2), (200, 0, 0)], 0),
        ([(1, 0, 1), (0, 0, 0)], 1),
        ([(9, 0, 2), (8, 0, 2), (0, 0, 1)], 1),
    ],
    ids=["the longest match", "uneven", "uneven by too small a ratio", "a short match", "equal matches"],
)
def test_the_rust_routers_default(states, chosen):
    assert choice(Baseline.RUST_DEFAULT, *states) == chosen


def test_the_product_rule_weighs_prefill_against_the_batch():
    assert choice(Baseline.PRODUCT, (2, 0, 2), (1, 0, 0)) == 0
    assert choice(Baseline.PRODUCT, (2, 100, 2), (1, 0, 0)) == 1


def test_on_documents_a_rule_that_follows_the_cache_halves_the_latency():
    scenario = case_of(setups.testbed_of("documents"), setups.WARMUP).scenario
    blind, following = (simulate(scenario, rule) for rule in (Baseline.LEAST_REQUESTS, Baseline.RUST_DEFAULT))
    assert blind.requests == following.requests and following.mean_s < 0.6 * blind.mean_s
    assert blind.cache_hit_rate < 0.35 and following.cache_hit_rate > 0.75


def test_a_baseline_pays_for_the_round_trip_avoids_what_is_down_and_retries_what_fails():
    scenario = case_of(setups.testbed_of("long-short", cells=3, rtt_ms=80), 0).scenario
    events = (
        Event(at_s=0, for_s=9, outage=Outage(cell="cell-0", servers=2)),
        Event(at_s=0, for_s=9, errors=Errors(cell="cell-1", servers=2, fraction=1)),
    )
    lone = [Session(1, 0, "short", (Turn(100, 10),))]
    result = simulate(replace(scenario, events=events), Baseline.LEAST_REQUESTS, sessions=lone)
    assert result.cells == {"cell-2": 1}
    assert result.mean_s == pytest.approx(3 * 0.08 + scenario.timings[0].alone_s(100, 10))


@pytest.mark.parametrize("contender", ["auto", "product"])
def test_each_workload_has_its_own_figures_and_unstreamed_requests_have_no_first_token(contender):
    spec = setups.testbed_of("flood")
    load = replace(spec.load, duration_s=12, clients={"flood-batch": ClientSettings(unstreamed=1)})
    case = case_of(replace(spec, load=load))
    result = simulate(case.scenario, case.contenders[contender])
    batch, chat = result.workloads.values()
    assert batch.requests + chat.requests == result.requests and batch.mean_s > chat.mean_s
    assert batch.ttft_p99_s == 0 < chat.ttft_p50_s == result.ttft_p50_s < 0.1


def test_a_prompt_beyond_the_context_is_shrunk_as_it_is_live():
    scenario = case_of(setups.testbed_of("long-short"), 0).scenario
    result = simulate(scenario, Baseline.PRODUCT, sessions=[Session(0, 0, "long", (Turn(10**6, 2),))])
    assert result.mean_s == pytest.approx(scenario.timings[0].alone_s(0.9 * 131_072, 2), rel=0.01)


@pytest.mark.parametrize("name", FLEET_EXPERIMENTS)
def test_every_setup_runs_under_dlb_and_each_baseline(name, tmp_path):
    (trace := tmp_path / "t.jsonl").write_text(
        json.dumps({"timestamp": 0, "input_length": 900, "output_length": 9})
    )
    (sample,) = for_setup(name, trace, 1, 0, duration_s=6).points[0]
    scenario = sample.case.scenario
    assert len(scenario.cells) == (3 if name.endswith("-3-cells") else 1)
    results = [simulate(scenario, sample.case.contenders[each]) for each in ("auto", *Baseline)]
    assert all(result.mean_s > 0 and not result.errors for result in results)


def test_a_priority_counts_the_same_in_its_header_as_in_the_service_tier():
    def result(**batch):
        spec = setups.testbed_of("flood")
        load = replace(spec.load, duration_s=12, clients={"flood-batch": ClientSettings(**batch)})
        case = case_of(replace(spec, load=load))
        return simulate(case.scenario, case.contenders["auto"])

    low = result(service_tier="priority", headers={"X-DLB-Priority": "Low"})
    assert low == result(service_tier="flex") != result(service_tier="priority")
