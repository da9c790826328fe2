"""What a reply's events mean, and that the routers, the agent and the load generator agree."""

import gzip
import json
import zlib
from itertools import pairwise
from random import Random

import pytest

from loadgen.stream import Reply
from router.protocol import reply
from router.protocol.reply import Document, Stream
from servers.agent import Opening
from tests.support.backend import DONE, event
from tests.support.replies import RECORDINGS, USAGE, chunk, named, response

CHAT = RECORDINGS["chat"]


def spread_over_lines(stream):
    def spread(line):
        if not line.startswith(b"data: {"):
            return line
        return b"\n".join(
            b"data: " + part for part in json.dumps(json.loads(line[6:]), indent=1).encode().split(b"\n")
        )

    return b"\n".join(map(spread, stream.split(b"\n")))


SPELLINGS = {
    "as sent": bytes,
    "CRLF": lambda stream: stream.replace(b"\n", b"\r\n"),
    "CR": lambda stream: stream.replace(b"\n", b"\r"),
    "no space": lambda stream: stream.replace(b"data: ", b"data:"),
    "a byte-order mark": lambda stream: b"\xef\xbb\xbf" + stream,
    "no empty lines": lambda stream: stream.replace(b"\n\n", b"\n"),
    "data over several lines": spread_over_lines,
}


def in_members(stream):
    return b"".join(gzip.compress(stream[start : start + 200]) for start in range(0, len(stream), 200))


def read(parser, data, cuts=()):
    edges = [0, *cuts, len(data)]
    return b"".join(parser.feed(data[start:end]) for start, end in pairwise(edges)) + parser.end()


def ways_to_cut(data, seed):
    """At each byte alone, at every byte, and in some seeded sets of places."""
    rng, places = Random(seed), range(1, len(data))
    return [*([at] for at in places), places, *(sorted(rng.sample(places, 12)) for _ in range(30))]


def facts(parser):
    return parser.id, parser.usage, parser.tokens, parser.finished, parser.error_status, parser.holding


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("api", RECORDINGS)
def test_a_stream_gives_the_same_events_and_bytes_wherever_it_is_cut(api, spelling):
    recording = RECORDINGS[api]
    stream = SPELLINGS[spelling](recording.whole)
    for cuts in ways_to_cut(stream, api):
        parser = Stream(compressed=False, hold=True)
        assert read(parser, stream, cuts) == stream
        assert facts(parser) == (recording.id, USAGE, 3, True, 0, False), cuts


@pytest.mark.parametrize("compress", [gzip.compress, zlib.compress, in_members])
@pytest.mark.parametrize("api", RECORDINGS)
def test_a_compressed_stream_does_too(api, compress):
    recording = RECORDINGS[api]
    for cuts in ways_to_cut(data := compress(recording.whole), api):
        parser = Stream(compressed=True, hold=True)
        assert read(parser, data, cuts) == recording.whole
        assert facts(parser) == (recording.id, USAGE, 3, True, 0, False), cuts


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_whole_reply_gives_its_id_and_usage_wherever_it_is_cut_and_is_passed_on_as_it_came(compress):
    usage = {"input_tokens": 33, "input_tokens_details": {"cached_tokens": 32}, "output_tokens": 3}
    data = compress(json.dumps({"output": [{"id": "inner"}], **response("completed", usage=usage)}).encode())
    for cuts in ways_to_cut(data, 0):
        parser = Document(compressed=compress is not bytes)
        assert read(parser, data, cuts) == data
        assert (parser.id, parser.usage, parser.error_status) == ("resp_1", USAGE, 0)


@pytest.mark.parametrize("api", RECORDINGS)
def test_the_opening_is_held_until_the_first_token_and_comments_go_ahead_of_it(api):
    recording, comment = RECORDINGS[api], b": keep-alive\r\n\r\n"
    waiting = comment + recording.opening + comment
    for at in range(len(waiting)):
        parser = Stream(compressed=False, hold=True)
        assert parser.feed(waiting[:at]) + parser.feed(waiting[at:]) == 2 * comment and parser.holding
        assert parser.feed(recording.tokens[0]) == recording.opening + recording.tokens[0]
        assert (parser.tokens, parser.holding) == (1, False)


FIRST_EVENTS = [
    (chunk(delta={"role": "assistant"}), False),
    (chunk(delta={"role": "assistant", "content": None, "tool_calls": [], "refusal": None}), False),
    (event({"choices": [], "prompt_filter_results": [{}]}), False),
    (b": content\n\n", False),
    (chunk(delta={"content": " "}), True),
    (chunk(delta={"reasoning": "so"}), True),
    (chunk(delta={"reasoning_content": "so"}), True),
    (chunk(delta={"tool_calls": [{"index": 0, "function": {"name": "f"}}]}), True),
    *((recording.opening, False) for recording in RECORDINGS.values()),
    *((recording.tokens[0], True) for recording in RECORDINGS.values()),
    (named("response.output_item.added", item={"type": "reasoning"}), False),
    (named("response.reasoning_text.delta", delta="so"), True),
    (named("response.output_item.added", item={"type": "function_call", "name": "f"}), True),
    (named("content_block_start", content_block={"type": "thinking", "thinking": ""}), False),
    (named("content_block_delta", delta={"type": "text_delta", "text": ""}), False),
    (named("content_block_delta", delta={"type": "thinking_delta", "thinking": "so"}), True),
    (named("content_block_start", content_block={"type": "tool_use", "name": "f"}), True),
    (named("speech.audio.delta", audio="AAAA"), True),
    (b"data: of no known kind\n\n", True),
]


@pytest.mark.parametrize(("data", "is_token"), FIRST_EVENTS)
def test_the_routers_the_agent_and_the_load_generator_agree_on_what_a_first_token_is(data, is_token):
    router, agent, generator = Stream(compressed=False, hold=True), Opening(), Reply()
    router.feed(data)
    assert (router.tokens, router.holding) == (is_token, not is_token)
    agent.read({"status": 200, "headers": [(b"content-type", b"text/event-stream")]})
    assert [agent.read({"body": data[at : at + 1]}) for at in range(len(data))][-1] is (is_token or None)
    if b'"choices"' in data and b'"text"' not in data:  # It sends only chat.
        generator.feed(data, 5)
        assert generator.first_token_s == (5 if is_token else None)


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (event({"error": {"type": "BadRequestError", "code": 400}}), 400),
        (event({"error": {"type": "invalid_request_error", "code": 503}}), 503),
        (event({"error": {"type": "invalid_request_error", "code": None}}), 400),
        (event({"error": {"type": "BadRequestError"}}), 400),
        (event({"error": {"code": "context_length_exceeded"}}), 400),
        (event({"error": {"code": "429"}}), 429),
        (event({"error": {"type": "rate_limit_error", "code": 42}}), 429),
        (event({"error": {"type": "something_new"}}), 500),
        (event({"error": "Input validation error", "error_type": "validation"}), 400),
        (event({"error": "lost"}), 500),
        (event({"object": "error", "message": "no", "type": "NotFoundError"}), 404),
        (named("error", error={"type": "authentication_error"}), 401),
        (named("error", error={"type": "overloaded_error"}), 500),
        (named("error", code="invalid_prompt", message="no"), 400),
        (named("response.failed", response=response("failed", error={"code": "rate_limit_exceeded"})), 429),
        (named("response.failed", response=response("failed")), 500),
        (b"event: error\ndata: lost\n\n", 500),
        (chunk("abort", delta={}), 500),
    ],
)
def test_an_error_is_classed_by_its_code_or_else_its_type_before_or_after_the_first_token(data, status):
    for before in b"", CHAT.tokens[0]:
        for at in range(len(data)):
            parser = Stream(compressed=False, hold=True)
            passed = parser.feed(CHAT.opening + before) + read(parser, data, [at])
            assert (passed, parser.error_status) == (CHAT.opening + before + data, status)
            assert parser.tokens == bool(before)


@pytest.mark.parametrize("end", [DONE, chunk("stop", delta={}), named("message_stop")])
def test_a_reply_with_no_token_at_all_is_let_go_when_it_ends(end):
    assert Stream(compressed=False, hold=True).feed(CHAT.opening + end) == CHAT.opening + end


def test_what_is_held_or_read_or_inflated_is_bounded(monkeypatch):
    monkeypatch.setattr(reply, "MAX_HELD_BYTES", 1_000)
    monkeypatch.setattr(reply, "MAX_READ_BYTES", 2_000)
    long_opening, long_line, bomb = (Stream(compressed=packed, hold=True) for packed in (False, False, True))
    assert b"".join(long_opening.feed(CHAT.opening) for _ in range(20)) == 20 * CHAT.opening
    assert [len(long_line.feed(b"x" * 900)) for _ in range(3)] == [0, 0, 2_700]
    assert len(bomb.feed(gzip.compress(b"\n" * 10**7))) <= 2_001 and bomb.damaged
    document = Document(compressed=False, limit=100)
    read(document, json.dumps({"id": "x", "text": "x" * 3_000}).encode(), [1_000, 2_500])
    assert document.id == ""
