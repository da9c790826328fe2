"""A leaf's questions, to servers that answer oddly."""

import gzip

import pytest

from router.config.address import Address
from router.net.control.client import MAX_MESSAGE_BYTES
from router.net.control.server_link import ServerLink
from router.net.upstream import Upstream

PAGE = b'{"data": []}'


def sized(body, lines=b""):
    return b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n%b\r\n%b" % (len(body), lines, body)


def coded(body):
    return sized(body, b"Content-Encoding: GZIP\r\n")


def saying(data):
    async def script(exchange):
        exchange.writer.write(data)
        exchange.cut()

    return script


@pytest.fixture
async def link_to(rig):
    server = await rig.backend()
    upstream = Upstream(Address.parse(server.url), None)

    def link_to(script):
        server.pages["/health"] = script
        return ServerLink(None, None, upstream, b"")

    yield link_to
    upstream.retire()


ODD = {
    "chunked": b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\nc;a=b\r\n%b\r\n0\r\n\r\n" % PAGE,
    "HTTP/1.0": b"HTTP/1.0 200 OK\r\n\r\n" + PAGE,
    "closed with no warning": sized(PAGE),
    "compressed unasked": coded(gzip.compress(PAGE)),
}


@pytest.mark.parametrize("name", ODD)
async def test_an_odd_reply_is_read_every_time(link_to, name):
    link = link_to(saying(ODD[name]))
    assert [await link.get("/health") for _ in range(3)] == [(200, PAGE)] * 3


BROKEN = {
    "without a reply": b"",
    "not valid HTTP": b"SSH-2.0\r\n",
    "broke off": sized(PAGE)[:-1],
    "cannot be decompressed": coded(PAGE),
    "too long": coded(gzip.compress(bytes(MAX_MESSAGE_BYTES + 1), 1)),
}


@pytest.mark.parametrize("cause", BROKEN)
async def test_a_broken_reply_is_told_by_its_cause(link_to, cause):
    with pytest.raises(OSError, match=cause):
        await link_to(saying(BROKEN[cause])).get("/health")


async def test_a_question_names_its_sender(link_to):
    async def firewall(exchange):
        exchange.reply(b"", 200 if "user-agent" in exchange.headers else 403)

    assert await link_to(firewall).get("/health") == (200, b"")


async def test_a_leaf_that_is_late_to_see_a_kept_connection_close_asks_again(link_to, monkeypatch):
    async def once_for_each_connection(exchange):
        exchange.cut() if exchange.reused else exchange.reply(PAGE)

    monkeypatch.setattr("router.net.upstream._STALE_WITHIN_S", 0)
    link = link_to(once_for_each_connection)
    assert [await link.get("/health") for _ in range(3)] == [(200, PAGE)] * 3
