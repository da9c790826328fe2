import pytest

from servers.engine import Generation
from servers.front.requests import InferenceRequest
from servers.front.transcript import Transcript


class Bytes:
    def decode(self, tokens, skip_special_tokens):
        return bytes(tokens).decode(errors="replace")


def pieces(output, **request):
    generation = Generation([32], max_tokens=99, output=list(output), finish_reason="length")
    return list(iter(Transcript(generation, InferenceRequest(**request), Bytes()).read, None))


def test_half_a_character_is_held_until_it_is_whole():
    assert pieces("a海b".encode()) == ["a", "", "", "海", "b"]


def test_half_a_character_at_the_end_is_not_lost():
    assert pieces("a海".encode()[:2]) == ["a", "\N{REPLACEMENT CHARACTER}"]


@pytest.mark.parametrize(
    ("request_fields", "text"),
    [
        ({"stop": "END"}, "an EN "),
        ({"stop": "END", "include_stop_str_in_output": True}, "an EN END"),
        ({"stop": ["ND", "END"]}, "an EN "),
        ({"stop": "more!"}, "an EN END more"),
    ],
)
def test_no_part_of_a_stop_string_gets_out_and_nothing_else_is_lost(request_fields, text):
    assert "".join(pieces(b"an EN END more", **request_fields)) == text
