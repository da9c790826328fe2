import pytest

from loadgen.stream import Failure, Reply
from tests.support.chat_stub import DONE, event, token, usage

ROLE = event(choices=[{"delta": {"role": "assistant", "content": ""}}])


def read(*parts):
    """Each part comes a second after the last."""
    reply = Reply()
    for now_s, part in enumerate(parts):
        reply.feed(part, now_s)
    reply.end()
    return reply


def test_the_first_token_is_the_first_chunk_with_content():
    assert read(ROLE, b": ping\n\n", token("a"), token("b", "stop"), DONE).first_token_s == 2


def test_reasoning_counts_as_a_token_but_is_not_part_of_the_reply():
    reply = read(ROLE, event(choices=[{"delta": {"reasoning": "hm"}}]), token("a"), DONE)
    assert (reply.first_token_s, reply.text) == (1, "a")


def test_time_per_token_uses_the_servers_count_where_there_is_one():
    tokens = [ROLE, token("a"), token("b c"), token("d e", "length")]
    assert read(*tokens, usage(9, 5, 0), DONE).time_per_token_s == 2 / 4
    assert read(*tokens, DONE).time_per_token_s == 2 / 2
    assert read(token("a"), DONE).time_per_token_s is None


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
def test_a_stream_may_be_split_anywhere_and_say_anything(newline):
    text = 'é\u2028\x85 data: {"error": 1} [DONE]'
    stream = (token(text) + usage(9, 1, 4) + DONE).replace(b"\n", newline)
    reply = read(*(bytes([byte]) for byte in stream))
    assert (reply.text, reply.usage.prompt_tokens_details.cached_tokens) == (text, 4)


def test_a_count_that_cannot_be_is_unknown():
    counts = read(token("a"), usage(-1, 10**15, -1), DONE).usage
    assert (counts.prompt_tokens, counts.completion_tokens) == (None, None)
    assert counts.prompt_tokens_details.cached_tokens is None


def test_a_finish_reason_is_enough_from_a_server_that_sends_no_done():
    assert read(token("a", "stop")).text == "a"


@pytest.mark.parametrize(
    ("ending", "cause", "detail"),
    [
        (event(error={"message": "out of\nmemory"}) + DONE, "stream error", "out of memory"),
        (event(error="gone") + DONE, "stream error", "gone"),
        (token("", "abort") + DONE, "aborted", "abort"),
        (b"", "cut stream", "[DONE]"),
        (b'data: {"choi', "cut stream", "[DONE]"),
        (b"data: <html>\n\n", "bad reply", "JSON"),
        pytest.param(b'data: {"error": ' + b"[" * 100_000 + b"\n", "bad reply", "recursion", id="nested"),
        pytest.param(b"x" * (2 << 20), "bad reply", "1 MiB", id="an endless line"),
    ],
)
def test_a_stream_that_goes_wrong_after_its_200_is_a_failure(ending, cause, detail):
    with pytest.raises(Failure) as failure:
        read(token("a"), ending)
    assert failure.value.cause == cause
    assert detail in failure.value.detail
