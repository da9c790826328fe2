"""Arbitrary bytes, and sound input with one thing wrong, for each parser that reads from the network."""

import json
import math
from contextlib import suppress
from functools import partial
from itertools import pairwise

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from router.core import messages
from router.core.describing import describe
from router.core.messages import (
    BadMessage,
    LeafGossip,
    Probe,
    Relayed,
    Report,
    RootGossip,
    Sent,
    Stored,
)
from router.core.model.estimator import fit
from router.core.model.step_fit import Observation
from router.core.policy import Policy
from router.core.request import Request
from router.protocol.body import BadBody, read_form, read_json
from router.protocol.keys import Keys, make_keys
from router.protocol.reply import Document, Stream
from tests.support.cores import (
    finish,
    leaf_with,
    poll,
    report,
    root_with,
    start,
)

FIELDS = "model messages content role prompt input system text type tools output source session_id cache_salt"
FIELDS += " error code choices finish_reason usage prompt_tokens input_tokens response message id"
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=400),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(FIELDS.split()), inner, max_size=4)
    ),
    max_leaves=15,
)
json_objects = st.dictionaries(st.sampled_from(FIELDS.split()), json_values, max_size=4)
KEYS = Keys([(1, 50), (2, 90)], session=3, open_ended=True)


@given(st.binary(max_size=200))
def test_arbitrary_bytes_are_read_or_refused_by_every_parser(data):
    for kind in (Probe, Report, RootGossip, LeafGossip):
        with suppress(BadMessage):
            assert isinstance(messages.decode(data, kind), kind)
    with suppress(BadMessage):
        assert isinstance(messages.from_header(data.decode("latin-1"), Request), Request)
    with suppress(BadBody):
        assert read_json(data).tokens >= 0
    for kind in Document, partial(Stream, hold=True):
        parser = kind(compressed=True)
        assert isinstance(parser.feed(b"\x1f\x8b\x08" + data) + parser.end(), bytes)
    assert isinstance(read_form(data).model, str)


@settings(max_examples=400)
@given(json_objects)
def test_every_json_object_gives_routing_fields_and_keys(body):
    read = read_json(json.dumps(body).encode())
    keys = make_keys(read.prompt, model=read.model, salt=read.salt, session=read.session)
    assert messages.from_header(messages.to_header(keys).decode(), Keys) == keys
    covered = [tokens for _, tokens in keys.chain]
    assert covered == sorted(covered) and all(tokens <= read.tokens for tokens in covered)


@settings(max_examples=300)
@given(
    st.lists(
        st.binary(max_size=30) | json_objects.map(lambda event: b"data: %b\n\n" % json.dumps(event).encode())
    ),
    st.sets(st.integers(0, 2000), max_size=30),
)
def test_any_stream_is_passed_on_whole_and_read_alike_however_it_is_split(parts, cuts):
    stream = b"".join(parts)
    whole, split = (Stream(compressed=False, hold=False) for _ in range(2))
    edges = [0, *sorted(cuts), max(len(stream), 2000)]
    assert whole.feed(stream) + whole.end() == stream
    assert b"".join(split.feed(stream[start:end]) for start, end in pairwise(edges)) + split.end() == stream
    for fact in ("error_status", "finished", "usage"):
        assert getattr(whole, fact) == getattr(split, fact)


def places(value, path=()):
    yield path
    children = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    for key, child in children:
        yield from places(child, (*path, key))


def spoiled(message):
    """The message with each of its values in turn replaced by each of some hostile ones, where it decodes."""
    data = messages.encode(message)
    for *parents, last in filter(None, places(msgspec.msgpack.decode(data))):
        for hostile in (
            math.nan,
            math.inf,
            -math.inf,
            -1,
            0,
            5e-324,
            1e-9,
            1e9,
            1e18,
            1e308,
            2**53,
            2**64 - 1,
            None,
            "",
            [],
            {},
        ):
            plain = parent = msgspec.msgpack.decode(data)
            for key in parents:
                parent = parent[key]
            parent[last] = hostile
            with suppress(BadMessage):
                yield messages.decode(msgspec.msgpack.encode(plain), type(message))


def is_finite(router):
    text = json.dumps(msgspec.to_builtins(describe(5, router)))
    return "NaN" not in text and "Infinity" not in text


def busy_leaf(seed):
    leaf = leaf_with(2, seed)
    finish(start(leaf, 1, Request("m", 90, KEYS))[0], 2)
    poll(leaf, 2)
    leaf.on_fit(stats := leaf.members.pools["m"].stats, fit(stats.estimator.history()))
    return leaf


def test_no_value_in_a_leafs_gossip_stops_or_poisons_a_leaf():
    speaker = busy_leaf(1)
    speaker.sample(2, speaker.members.pools["m"].stats, 3, 1)
    start(speaker, 2, Request("m", 90))
    extras = {
        "samples": (messages.Sample("m", 1, 1),),
        "sent": (Sent(KEYS, "s0"),),
        "observations": (("m", Observation("s0", 1, 10, 1, 90, 90, 0)),),
        "stored": (Stored(1, "m", "s0"),),
        "histories": {"m": speaker.members.pools["m"].stats.estimator.history()},
    }
    count = 0
    for gossip in spoiled(msgspec.structs.replace(speaker.gossip(2), **extras)):
        leaf, count = busy_leaf(2), count + 1
        leaf.on_gossip(3, gossip)
        finish(start(leaf, 3, Request("m", 90, KEYS))[0], 4)
        leaf.on_fit(stats := leaf.members.pools["m"].stats, fit(stats.estimator.history()))
        poll(leaf, 4)
        assert is_finite(leaf)
        # What it says next must still be sound, or the harm would spread.
        assert messages.decode(messages.encode(leaf.report(4, Probe(id=1, full=True))), Report)
        assert messages.decode(messages.encode(leaf.gossip(4.5)), LeafGossip)
    assert count > 100


def test_no_value_in_a_report_stops_or_poisons_a_root():
    relayed = Relayed(busy_leaf(1).report(2, Probe(id=1, full=True)), 0.01)
    sound = RootGossip(
        cell="home", sender="0", sequence=1, beat_s=0, reports=(relayed,), sent=(Sent(KEYS, "home"),)
    )
    count = 0
    for gossip in spoiled(sound):
        for policy in (Policy.AUTO, Policy.DISCRETE_GRADIENT, Policy.FLOW_GRADIENT):
            root, count = root_with(["home", "away"], policy=policy), count + 1
            report(root, 1, "home", base_s=1), report(root, 1, "away", base_s=1, memory_tokens=1000)
            root.on_gossip(3, gossip)
            for now in (3, 3.5):
                assert start(root, now, Request("m", 90, KEYS))[1]
                poll(root, now)
            assert is_finite(root)
    assert count > 100


@pytest.mark.parametrize("words", [10, 300_000], ids=["small", "with more commas than are taken apart"])
def test_what_only_pythons_parser_takes_is_read_as_the_clean_body_is(words):
    message = {"role": "user", "content": "a, " * words + "😀 NaN \\ud83d"}
    clean = json.dumps({"model": "m", "max_tokens": 7, "messages": [message]}).encode()
    for odd in (
        b"\xef\xbb\xbf" + clean,
        clean[:-1] + b', "a": NaN, "b": [-Infinity, Infinity ]}',
        clean[:-1] + b', "a": "\\ud83d", "b": "\\uDE00\\ud83d\\ud83d\\ude00"}',
        clean.decode().encode("utf-16"),
    ):
        read = read_json(odd)
        assert (read.model, read.max_tokens) == ("m", 7) and read.tokens > words / 2
