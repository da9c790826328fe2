import codecs

import pytest

from router.config.address import Address
from router.config.document import ConfigError
from router.config.fleet import load_fleet
from router.core.policy import Policy

GOOD = """\
version: 1
cells:
  us-east:
    roots: [127.0.0.1:8000, 127.0.0.1:8001]
    leaves: [127.0.0.1:8100]
    servers: [http://127.0.0.1:8200]
  eu-west:
    roots: [127.0.0.1:9000]
    leaves: [127.0.0.1:9100]
    servers: [http://127.0.0.1:9200]
    routes_to: [eu-west]
policy: auto
endpoints:
  my-model: {policy: flow-gradient, affinity: false}
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, cell=None):
        (path := (tmp_path / "f.yaml").relative_to(tmp_path)).write_bytes(
            text if isinstance(text, bytes) else text.encode()
        )
        return load_fleet(path, cell)

    return load


def test_a_fleet_file_gives_residency_and_each_endpoints_settings(load):
    fleet = load(GOOD)
    assert (fleet.permitted("us-east"), fleet.permitted("eu-west")) == (("us-east", "eu-west"), ("eu-west",))
    assert (fleet.policy_for("my-model"), fleet.affinity_for("my-model")) == (Policy.FLOW_GRADIENT, False)
    assert (fleet.policy_for("other"), fleet.affinity_for("other")) == (Policy.AUTO, True)


@pytest.mark.parametrize(
    "text",
    [
        codecs.BOM_UTF8 + GOOD.encode(),
        GOOD.replace("\n", "\r\n"),
        GOOD.encode("utf-16"),
        GOOD.replace("8200]", "8200/]").replace("9200]", "9200/v1/]"),
        GOOD.replace("http://127.0.0.1:8200", "HTTP://127.0.0.1:8200/v1").replace(
            "http://127.0.0.1:9200", "127.0.0.1:9200"
        ),
        GOOD.replace("auto", "AUTO").replace("flow-gradient", "Flow_Gradient").replace("false", "No"),
        GOOD.replace("[eu-west]", "eu-west").replace("version: 1", "---\nversion: '1'"),
        GOOD.replace("{policy: flow-gradient,", "{<<: {policy: flow-gradient, affinity: true},"),
    ],
    ids=["bom", "crlf", "utf-16", "slash", "scheme", "capitals", "lone-value", "merge"],
)
def test_the_ways_that_people_write_it_all_mean_the_same(load, text):
    assert load(text) == load(GOOD)


def test_names_that_yaml_would_take_for_other_things_stay_names(load):
    fleet = load("version: 1\ncells:\n  no: {leaves: a:1, routes_to: [no, 1.10]}\n  1.10: {leaves: b:1}")
    assert fleet.permitted("no") == ("no", "1.10")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("leaves: [127.0.0.1:8100]", "leafs: []", "f.yaml:5: cells.us-east.leafs: unknown key 'leafs'"),
        ("policy: auto", "polcy: auto", "f.yaml:12: polcy: unknown key 'polcy'; did you mean 'policy'?"),
        ("policy: auto", "policy: best", "f.yaml:12: policy: unknown policy 'best'; expected one of: auto,"),
        ("flow-gradient", "flow", "f.yaml:14: endpoints.my-model.policy: unknown policy 'flow'"),
        ("[eu-west]", "[eu-wst]", "f.yaml:11: cells.eu-west.routes_to[0]: unknown cell 'eu-wst'; did you"),
        ("[eu-west]", "[]", "f.yaml:11: cells.eu-west.routes_to: leaves this cell's roots no cell"),
        (" [eu-west]", "", "f.yaml:11: cells.eu-west.routes_to: needs a value"),
        ("  eu-west:", "  us-east:", "f.yaml:7: cells.us-east: duplicate key, first given on line 3"),
        (
            ":8001",
            ":80001",
            "f.yaml:4: cells.us-east.roots[1]: bad address '127.0.0.1:80001': it needs a port",
        ),
        (":8001", ":8000", "f.yaml:4: cells.us-east.roots[1]: duplicate address"),
        ("http://127.0.0.1:8200", "ftp://a:1", "f.yaml:6: cells.us-east.servers[0]: bad address 'ftp://a:1'"),
        ("http://127.0.0.1:8200", "http://me:pw@a:1", "bad address 'http://...@a:1': it may have no user"),
        ("127.0.0.1:8100", "127.0.1:8100", "the host is neither a name nor an IP address"),
        ("127.0.0.1:8100", "leaf..example:8100", "the host is neither a name nor an IP address"),
        ("127.0.0.1:8100", "a" * 64 + ":8100", "the host is neither a name nor an IP address"),
        ("    leaves: [127.0.0.1:8100]\n", "", "f.yaml:3: cells.us-east: has `servers`, but no `leaves`"),
        ("version: 1", "version: 2\nnovelty: 1", "f.yaml:1: version: this release reads version 1, not 2"),
        ("version: 1\n", "", "f.yaml: missing key 'version'"),
        ("    roots: [127.0.0.1:9000]", "\troots: []", "f.yaml:8: not valid YAML"),
        ("policy: auto", "limits: {body_bytes: 0}", "limits.body_bytes: expected a value >= 1, found '0'"),
        ("policy: auto", "tuning: {flow_step: fast}", "tuning.flow_step: expected a number, found 'fast'"),
        ("policy: auto", "session_headers: [x-request-id]", "cannot be a session's header"),
        ("policy: auto", "policy: [auto]", "f.yaml:12: policy: expected a single value, found a list"),
        ("policy: auto", "queue: {max_wait_s: {urgent: 1}}", "unknown priority 'urgent'; expected one of"),
        ("policy: auto", "queue: {low_priority_share: 90}", "low_priority_share: expected a value <= 1"),
        ("policy: auto", "tenants: {a: {key_sha256: dlb-key}}", "a.key_sha256[0]: expected a key's SHA-256"),
        (
            "policy: auto",
            f"tenants: {{a: dlb-{'k' * 43}}}",
            "tenants.a: expected `key: value` lines, found 'dlb-...'",
        ),
        ("policy: auto", "routes: [generate]", "routes[0]: expected a whole path, such as /generate"),
        ("policy: auto", "routes: [/a/../dlb/fault]", "routes[0]: expected a whole path"),
        ("policy: auto", "routes: [/metrics]", "/metrics is one of the router's own routes"),
        ("policy: auto", "cors_origins: [chat.example]", "cors_origins[0]: expected `*` or an origin"),
        ("policy: auto", "tenants: {a b: {}}", "a tenant's name is 1 to 63 letters"),
        (
            "policy: auto",
            f"tenants: {{a: {{key_sha256: {'f' * 64}}}, b: {{key_sha256: {'F' * 64}}}}}",
            "tenants.b.key_sha256[0]: is also a key of a",
        ),
        (GOOD, "", "f.yaml: the file is empty"),
        (GOOD, "- 1", "f.yaml: expected `key: value` lines, found a list"),
    ],
)
def test_a_mistake_gets_one_line_with_its_place_and_cause(load, old, new, message):
    with pytest.raises(ConfigError) as raised:
        load(GOOD.replace(old, new, 1))
    assert message in str(raised.value) and "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("endpoints", "message"),
    [
        ("a: {split: {b: 1}}, b: {split: {c: 1}}, c: {fallback: a}", "a cycle of aliases: a -> b -> c -> a"),
        ("a: {fallback: b}, b: {fallback: a}", "f.yaml:3: endpoints.a.fallback: a cycle of aliases"),
        ("a: {split: {b: 1, c: 0}}, c: {split: {a: 1}}", "a cycle of aliases: a -> c -> a"),
        ("a: {split: {a: 9, b: 1}}", "a -> a; an alias needs a name of its own"),
        ("a: {fallback: a}", "endpoints.a.fallback: a cycle of aliases: a -> a"),
        ("a: {split: {b: 0}}", "endpoints.a.split: needs a side with a weight above 0"),
        ("a: {split: {}}", "endpoints.a.split: needs a side with a weight above 0"),
        ("a: {split: {b: -1}}", "endpoints.a.split.b: expected a weight of 0 or more"),
        ("a: {split: {b: .nan}}", "endpoints.a.split.b: expected a weight of 0 or more"),
        ("a: {split: [b, c]}", "endpoints.a.split: expected `key: value` lines, found a list"),
        ("a: {split: {b: 1}, policy: random}", "endpoints.a.policy: has no effect on a split"),
        ("a: {fallback: 'b, c'}", "expected one name, found 'b, c': write a list as [b, c]"),
        ('a: {split: {"b\\r\\nc": 1}}', "a model's name must be 1 to 512 printable characters"),
    ],
)
def test_a_bad_alias_is_refused_at_load(load, endpoints, message):
    with pytest.raises(ConfigError) as raised:
        load(f"version: 1\ncells: {{home: {{servers: a:1}}}}\nendpoints: {{{endpoints}}}")
    assert message in str(raised.value) and "\n" not in str(raised.value)


def test_two_aliases_may_lead_to_one_model_and_a_weight_may_be_a_percentage(load):
    fleet = load(GOOD + "  a: {split: {b: 99.5%, llama3.2:latest: .5}}\n  b: {fallback: llama3.2:latest}")
    assert fleet.endpoints["a"].split == {"b": 99.5, "llama3.2:latest": 0.5}
    assert fleet.endpoints["b"].fallback == ("llama3.2:latest",)


def test_a_router_must_be_in_one_of_the_cells(load):
    with pytest.raises(ConfigError, match="unknown cell 'mars'; expected one of: us-east, eu-west"):
        load(GOOD, "mars")


@pytest.mark.parametrize(
    ("text", "url", "every_record"),
    [
        ("[::1]:80", "http://[::1]:80", False),
        ("https://Gateway.example/base/v1", "https://gateway.example:443/base", False),
        ("dns://servers.ns.svc:8000", "http://servers.ns.svc:8000", True),
        ("dns+https://leaves:8443", "https://leaves:8443", True),
    ],
)
def test_addresses_come_in_several_forms(text, url, every_record):
    address = Address.parse(text)
    assert (address.url, address.every_record) == (url, every_record)
