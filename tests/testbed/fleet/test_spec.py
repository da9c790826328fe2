import codecs

import pytest

from router.config.document import ConfigError
from router.core.policy import Policy
from testbed.fleet.spec import Engine, load_testbed

FULL = """\
version: 1
model: HuggingFaceTB/SmolLM2-135M-Instruct
policy: flow-gradient
affinity: false
cells:
  us-east: {engine: vllm, servers: 2, gpus: [0, 1], args: [--max-num-seqs, 64], roots: 2, leaves: 2}
  eu-west: {engine: emulated, servers: 4, speed: 0.5, routes_to: [eu-west]}
  lab: {urls: [http://127.0.0.1:8200], roots: 0}
rtt_ms: {us-east: {eu-west: 85, lab: 20}}
load: {workload: chat, utilization: 0.8, origins: {us-east: 3, eu-west: 1}, duration_s: 120, seed: 7}
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "t.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_testbed(path)

    return load


def test_a_full_file_is_read(load):
    spec = load(FULL)
    east, west, lab = spec.cells.values()
    assert (spec.policy, spec.affinity) == (Policy.FLOW_GRADIENT, False)
    assert (east.engine, east.gpus, east.args) == (Engine.VLLM, (0, 1), ("--max-num-seqs", "64"))
    assert [cell.server_count for cell in (east, west, lab)] == [2, 4, 1]
    assert spec.origins() == {"us-east": 3, "eu-west": 1}
    assert spec.reachable_from("eu-west") == ("eu-west",)
    assert spec.reachable_from("us-east") == ("us-east", "eu-west", "lab")
    assert (spec.load.workload, spec.load.duration_s, spec.load.seed) == ("chat", 120, 7)


def test_a_round_trip_holds_both_ways_and_is_zero_unless_given(load):
    spec = load(FULL)
    assert spec.round_trip_ms("us-east", "eu-west") == spec.round_trip_ms("eu-west", "us-east") == 85
    assert spec.round_trip_ms("eu-west", "lab") == 0


def test_a_cell_needs_only_its_name_and_load_arrives_wherever_there_is_a_root(load):
    spec = load("version: 1\ncells:\n  a:\n  b: {roots: 0}\n")
    assert (spec.cells["a"].server_count, spec.cells["a"].roots, spec.cells["a"].leaves) == (1, 1, 1)
    assert spec.origins() == {"a": 1}


def test_a_file_as_people_save_it_reads_the_same(load):
    typed = FULL.replace("flow-gradient", "FLOW_GRADIENT").replace("chat", "Chat").replace("vllm", "vLLM")
    typed = typed.replace(":8200", ":8200/v1/").replace("\n", "\r\n")
    assert load(codecs.BOM_UTF8 + typed.encode()) == load(FULL)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 2", ":1: version: this release reads version 1, not 2"),
        ("affinity: false", "faults: []", ":4: faults: unknown key 'faults'"),
        ("flow-gradient", "flow-gradent", ":3: policy: unknown policy 'flow-gradent'; did you mean"),
        ("engine: vllm", "engine: sglang", ":6: cells.us-east.engine: unknown engine 'sglang'"),
        ("servers: 4", "servers: -1", ":7: cells.eu-west.servers: expected a value >= 0"),
        ("servers: 4", "servers: 0", ":7: cells.eu-west.engine: is for servers that the testbed starts"),
        (
            "engine: emulated, servers: 4, speed: 0.5",
            "servers: 0",
            "routes_to: its roots can reach no server",
        ),
        ("urls: [http://127.0.0.1:8200]", "servers: 0", ":8: cells.lab: has neither servers nor roots"),
        ("servers: 4", "servers: [http://a:1]", ":7: cells.eu-west.servers: expected a single value"),
        ("  lab:", "  ../lab:", ":8: cells.../lab: a cell's name is"),
        ("  lab:", "  US-East:", ":8: cells.US-East: differs from 'us-east' only in letter case"),
        ("  lab:", "  us-east:", ":8: cells.us-east: duplicate key"),
        ("engine: emulated", "engine: torch", ":7: cells.eu-west.speed: needs `engine: emulated`"),
        ("speed: 0.5", "gpus: [0]", ":7: cells.eu-west.gpus: the emulated engine uses no GPU"),
        ("[0, 1]", "[1, 1]", ":6: cells.us-east.gpus: names a GPU twice"),
        ("[0, 1]", "[0, 1, 2]", ":6: cells.us-east.gpus: 3 GPUs do not divide among 2 servers"),
        ("vllm, servers: 2", "torch, servers: 1", ":6: cells.us-east.gpus: a torch server uses one GPU"),
        ("--max-num-seqs, 64", "--port=1", ":6: cells.us-east.args[0]: the testbed sets --port itself"),
        ("--max-num-seqs, 64", "--max-num-seqs 64", "args[0]: give each word as an item of its own"),
        ("roots: 2", "max_num_seqs: 2", "args[0]: is also given as `max_num_seqs`"),
        ("[eu-west]", "[eu-wset]", ":7: cells.eu-west.routes_to[0]: unknown cell 'eu-wset'"),
        ("[eu-west]", "[]", ":7: cells.eu-west.routes_to: names no cell"),
        ("roots: 0", "servers: 2", ":8: cells.lab.servers: is for servers that the testbed starts"),
        (":8200", ":82000", ":8: cells.lab.urls[0]: bad address"),
        (":8200", ":8200, 127.0.0.1:8200", "urls[1]: http://127.0.0.1:8200 is already in cell 'lab'"),
        ("http://127.0.0.1", "dns://servers", ":8: cells.lab.urls[0]: give each server's own URL"),
        ("{us-east: {eu", "{east: {eu", ":9: rtt_ms.east: unknown cell"),
        ("lab: 20", "moon: 20", ":9: rtt_ms.us-east.moon: unknown cell"),
        ("lab: 20", "lab: -1", ":9: rtt_ms.us-east.lab: expected a value >= 0"),
        ("lab: 20", "us-east: 2", ":9: rtt_ms.us-east.us-east: there is no delay within a cell"),
        ("lab: 20}", "lab: 20}, lab: {us-east: 25}", ":9: rtt_ms.us-east.lab: is 20 here and 25 under lab"),
        ("chat", "gravel", ":10: load.workload: unknown workload 'gravel'"),
        ("0.8", "80", ":10: load.utilization: is a fraction of capacity, up to 4: for 80%, write 0.8"),
        ("seed: 7", "rate_rps: 5", ":10: load.rate_rps: give `utilization` or `rate_rps`, not both"),
        ("us-east: 3", "mars: 3", ":10: load.origins.mars: unknown cell"),
        ("us-east: 3", "lab: 3", ":10: load.origins.lab: the cell has no root"),
        ("us-east: 3, eu-west: 1", "us-east: 0", ":10: load.origins: every weight is 0"),
        (FULL, "version: 1\ncells: {}", ":2: cells: needs at least one cell"),
        (FULL, "version: 1\ncells: {a: {roots: 0}}", ":2: cells: no cell has a root"),
    ],
    ids=lambda text: text[:24],
)
def test_a_mistake_gets_one_line_with_its_place_and_cause(load, old, new, message):
    assert old in FULL
    with pytest.raises(ConfigError) as caught:
        load(FULL.replace(old, new, 1))
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)
