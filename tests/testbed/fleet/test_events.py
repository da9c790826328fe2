"""The testbed file's events and trace: reading them, and what they come to."""

import pytest

from loadgen.plan import Burst, Spikes, Trace
from loadgen.schedule import schedule
from router.config.document import ConfigError
from testbed.errors import UserError
from testbed.fleet.demand import load_plan, typical_lengths, with_warmup
from testbed.fleet.faults import Condition, Harm, conditions
from testbed.fleet.launch import Choices, read_testbed
from testbed.fleet.spec import Engine, load_testbed

CELLS = """version: 1
engine: emulated
cells: {a: {servers: 3, roots: 2}, b: {}, real: {engine: torch, roots: 0}, lab: {urls: [h:1], roots: 0}}
"""
ROOTS = {"a": ["http://a0", "http://a1"], "b": ["http://b"]}


@pytest.fixture
def read(tmp_path):
    def read(*events, load="{}"):
        (tmp_path / "t.yaml").write_text(f"{CELLS}load: {load}\nevents: [{', '.join(events)}]\n")
        return load_testbed(tmp_path / "t.yaml")

    return read


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("{at_s: 1}", "events[0]: an event has exactly one of these keys: burst, spikes"),
        ("{at_s: 1, outage: {cell: a}, errors: {cell: a}}", "exactly one"),
        ("{at_s: 1, brust: {cell: a, factor: 2}}", "did you mean 'burst'?"),
        ("{outage: {cell: a}}", "missing key 'at_s'"),
        ("{at_s: 60, outage: {cell: a}}", "at_s: the load ends before then, at 60 s"),
        ("{at_s: 1, for_s: 0, outage: {cell: a}}", "for_s: expected a value > 0"),
        ("{at_s: 1, outage: {cell: c}}", "outage.cell: unknown cell 'c'"),
        ("{at_s: 1, outage: {cell: a, servers: 4}}", "outage.servers: a has only 3"),
        ("{at_s: 1, outage: {cell: lab}}", "the testbed starts no server in lab"),
        ("{at_s: 1, slow: {cell: real, factor: 2}}", "slow: needs `engine: emulated` in real"),
        ("{at_s: 1, errors: {cell: a, fraction: 50}}", "fraction: expected a value <= 1"),
        ("{at_s: 1, burst: {cell: real, factor: 2}}", "no requests arrive at real"),
        ("{at_s: 1, spikes: {every_s: 0.01, requests: 5000}}", "more than 100,000 requests a second"),
        ("{at_s: 1, cut: {cells: [a]}}", "a link joins two cells"),
        ("{at_s: 1, cut: {cells: [a, a]}}", "a link joins two cells"),
        ("{at_s: 1, cut: {cells: [a, z]}}", "cut.cells: unknown cell 'z'"),
    ],
)
def test_a_mistaken_event_is_reported_with_its_line(read, event, message):
    with pytest.raises(ConfigError, match=r"t\.yaml:5: ") as caught:
        read(event)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"duration_s": 20}, "before the event at 30 s"), ({"engine": Engine.TORCH}, "needs the emulated")],
)
def test_an_option_that_would_lose_an_event_is_refused(read, tmp_path, options, message):
    read("{at_s: 30, slow: {cell: a, factor: 2}}")
    with pytest.raises(UserError, match=message):
        read_testbed(Choices(tmp_path / "t.yaml", **options))


def test_demand_at_a_cell_is_shared_between_its_roots(read):
    spec = read(
        "{at_s: 10, for_s: 5, burst: {cell: a, factor: 2}}",
        "{at_s: 20, spikes: {cell: a, every_s: 10, requests: 5}}",
        "{at_s: 30, for_s: 1, spikes: {every_s: 1, requests: 7}}",
    )
    plan = load_plan(spec, ROOTS, rate_rps=3, scale=1)
    assert [(o.name, o.weight) for o in plan.origins] == [("a-root-0", 0.5), ("a-root-1", 0.5), ("b", 1)]
    assert plan.bursts == (Burst(10, 5, "a-root-0", 2), Burst(10, 5, "a-root-1", 2))
    assert plan.spikes == (
        Spikes(20, 40, "a-root-0", 10, 3),
        Spikes(20, 40, "a-root-1", 10, 2),
        Spikes(30, 1, None, 1, 7),
    )


def test_a_warm_up_comes_before_the_events(read):
    plan = load_plan(with_warmup(read("{at_s: 10, burst: {cell: b, factor: 2}}"), 5), ROOTS, 3, 1)
    assert (plan.duration_s, plan.bursts) == (65, (Burst(15, 50, "b", 2),))


def test_faults_that_overlap_combine_and_each_ends_in_its_own_time(read):
    spec = read(
        "{at_s: 1, for_s: 3, slow: {cell: b, factor: 2}}",
        "{at_s: 2, for_s: 3, slow: {cell: b, factor: 3}}",
        "{at_s: 10, for_s: 4, outage: {cell: a, servers: 1}}",
        "{at_s: 11, for_s: 1, outage: {cell: a, servers: 2}}",
        "{at_s: 20, for_s: 5, burst: {cell: a, factor: 2}}",
        "{at_s: 30, cut: {cells: [b, a]}}",
        "{at_s: 30, errors: {cell: b, fraction: 0.5}}",
    )
    down = Harm(down=True)
    assert conditions(spec) == [
        (1, Condition({("b", 0): Harm(slowdown=2)})),
        (2, Condition({("b", 0): Harm(slowdown=6)})),
        (4, Condition({("b", 0): Harm(slowdown=3)})),
        (5, Condition()),
        (10, Condition({("a", 0): down})),
        (11, Condition({("a", 0): down, ("a", 1): down})),
        (12, Condition({("a", 0): down})),
        (14, Condition()),
        (30, Condition({("b", 0): Harm(error_fraction=0.5)}, frozenset([frozenset("ab")]))),
        (60, Condition()),
    ]


def test_a_trace_is_found_beside_the_testbed_file_and_replayed(read, tmp_path):
    rows = "".join(f"{at_s},m,{100 * at_s},10\n" for at_s in range(1, 6))
    (tmp_path / "t.csv").write_text(f"Timestamp,Model,Request tokens,Response tokens\n{rows}")
    spec = read(load="{trace: {path: t.csv, speed: 2, from_s: 2}}")
    plan = load_plan(spec, ROOTS, 0, 1)
    assert plan.trace == Trace(str(tmp_path / "t.csv"), speed=2, from_s=2)
    assert [session.start_s for session in schedule(plan)] == [0, 0.5, 1]
    assert typical_lengths(spec, 1) == (400, 10)


def test_a_traces_typical_request_counts_every_turn_with_its_history(read, tmp_path):
    rows = "timestamp,session_id,delay,input_length,output_length\n0,a,,100,20\n,a,500,30,40\n"
    (tmp_path / "t.csv").write_text(rows)
    assert typical_lengths(read(load="{trace: {path: t.csv}}"), 1) == ((100 + 150) / 2, 30)


@pytest.mark.parametrize(
    ("load", "message"),
    [
        ("{trace: {path: absent.csv}}", "load.trace.path: there is no file at"),
        ("{trace: {path: t.yaml}, utilization: 0.5}", "load.utilization: a trace has its own"),
    ],
)
def test_a_mistaken_trace_is_reported(read, load, message):
    with pytest.raises(ConfigError, match=message):
        read(load=load)
