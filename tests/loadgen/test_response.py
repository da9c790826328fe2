"""Replies as any server or proxy may frame them."""

import gzip

import pytest

from loadgen.response import Response

OK = b"HTTP/1.1 200 OK\r\nX-Cell: eu\r\n"
SIZED = OK + b"Content-Length: 5\r\n\r\nhello"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n3;note\r\nllo\r\n0\r\n\r\n"
PACKED = gzip.compress(b"hello")

# Each with whether its connection may be used again.
FRAMINGS = {
    "a length": (SIZED, True),
    "chunks": (CHUNKED, True),
    "until it closes": (OK + b"\r\nhello", False),
    "a goodbye": (SIZED.replace(OK, OK + b"Connection: close\r\n"), False),
    "hints first": (b"HTTP/1.1 103 Early Hints\r\nContent-Encoding: gzip\r\n\r\n" + SIZED, True),
    "gzip": (OK + b"Content-Encoding: gzip\r\nContent-Length: %d\r\n\r\n%b" % (len(PACKED), PACKED), True),
}


def read(data, size):
    response, body = Response(), b""
    for at in range(0, len(data), size):
        body += response.feed(data[at : at + size])
    if not response.is_complete:
        response.feed(b"")
    return response, body


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("framing", FRAMINGS)
def test_a_reply_is_the_same_however_it_is_framed_and_split(framing, size):
    data, keeps_alive = FRAMINGS[framing]
    response, body = read(data, size)
    assert (response.status, response.header(b"x-cell"), body) == (200, "eu", b"hello")
    assert (response.is_complete, response.keeps_alive) == (True, keeps_alive)


def test_bytes_after_a_reply_spoil_only_its_connection():
    response, body = read(SIZED + b"and more", 1000)
    assert (body, response.is_complete, response.keeps_alive) == (b"hello", True, False)


BROKEN = {
    "without a reply": OK,
    "before the end": CHUNKED[:-5],
    "before the end of its reply": SIZED[:-1],
    "not valid HTTP": b"SSH-2.0-OpenSSH\r\n",
    "over 128 KiB": OK + b"X-Long: " + b"x" * 200_000,
    "compression is damaged": SIZED.replace(OK, OK + b"Content-Encoding: gzip\r\n"),
}


@pytest.mark.parametrize("cause", BROKEN)
def test_a_broken_reply_is_refused_with_its_cause(cause):
    with pytest.raises(ConnectionError, match=cause):
        read(BROKEN[cause], 1000)
