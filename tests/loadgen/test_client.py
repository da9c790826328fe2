import contextlib
import errno
import json
import select
import socket
import ssl
import threading
import time

import pytest
import trustme

from loadgen import connection
from loadgen.client import ChatClient
from loadgen.stream import Failure
from tests.support.chat_stub import DONE, chat_stub, token
from tests.support.runs import a_record
from tests.support.waiting import PATIENCE_S, free_port

BODY = json.dumps({"messages": [{"content": "cats"}]}).encode()


def send(url, clock=time.monotonic):
    record = a_record()
    with contextlib.closing(ChatClient(url, clock)) as client:
        return client.send(BODY, {}, record), record


def test_the_record_has_what_the_routers_and_the_server_said():
    with chat_stub(
        lambda call: call.answer(x_dlb_cell="eu", x_request_id="r1", x_dlb_affinity="moved")
    ) as stub:
        text, record = send(stub.url)
    assert text == "about cats"
    assert (record.cell, record.request_id, record.affinity, record.status) == ("eu", "r1", "moved", 200)
    assert (record.prompt_tokens, record.cached_tokens, record.output_tokens) == (10, 4, 2)
    assert not record.emulated


def test_the_priority_and_the_tenant_are_noted_of_a_refusal_too():
    def refuse(call):
        call.send_response(429)
        for name, value in {"x-dlb-priority": "low", "x-dlb-tenant": "evals", "content-length": 0}.items():
            call.send_header(name, value)
        call.end_headers()

    record = a_record()
    with (
        chat_stub(refuse) as stub,
        contextlib.closing(ChatClient(stub.url, time.monotonic)) as client,
        pytest.raises(Failure, match="http 429"),
    ):
        client.send(BODY, {}, record)
    assert (record.priority, record.tenant) == ("low", "evals")


def test_a_small_first_chunk_is_timed_as_it_comes_from_the_scheduled_time():
    was_timed, server_paused = threading.Event(), []

    def clock():
        now_s = 100 if was_timed.is_set() else 3
        was_timed.set()
        return now_s

    def pause_after_a_token(call):
        call.begin()
        call.chunks(token("a"))
        server_paused.append(was_timed.wait(PATIENCE_S))
        call.chunks(token("b", "stop"), DONE, b"")

    with chat_stub(pause_after_a_token) as stub:
        _, record = send(stub.url, clock)
    assert server_paused == [True]
    assert record.ttft_s == 2


def test_one_emulated_chunk_marks_the_record():
    def script(call):
        call.begin()
        call.chunks(token("a", system_fingerprint="emulated"), token("b"), DONE, b"")

    with chat_stub(script) as stub:
        assert send(stub.url)[1].emulated


def cut(call):
    call.begin()
    call.chunks(token("a", "length"))
    call.close_connection = True


@pytest.mark.parametrize(
    ("script", "cause", "detail"),
    [
        (cut, "cut stream", "closed"),
        (lambda call: call.reply(503, {"error": {"message": "queue full"}}), "http 503", "queue full"),
        (lambda call: call.reply(200, {"choices": []}), "bad reply", "expected an event stream"),
    ],
)
def test_a_failure_has_its_cause(script, cause, detail):
    with chat_stub(script) as stub, pytest.raises(Failure, match=cause) as failure:
        send(stub.url)
    assert detail in failure.value.detail


def test_a_connection_serves_again_unless_the_server_has_closed_it_or_it_has_been_idle(monkeypatch):
    calls = []

    def answer(call):
        calls.append(call)
        call.answer()

    with chat_stub(answer) as stub, contextlib.closing(ChatClient(stub.url, time.monotonic)) as client:
        opened = []
        connect = socket.create_connection
        monkeypatch.setattr(
            socket, "create_connection", lambda *to: opened.append(connect(*to)) or opened[-1]
        )

        def connections_after_a_request():
            assert client.send(BODY, {}, a_record()) == "about cats"
            return len(opened)

        assert [connections_after_a_request(), connections_after_a_request()] == [1, 1]
        calls[-1].connection.shutdown(socket.SHUT_RDWR)
        select.select(opened, [], [], PATIENCE_S)
        monkeypatch.setattr(connection, "KEEPALIVE_S", 0)
        assert [connections_after_a_request(), connections_after_a_request()] == [2, 3]


def test_a_long_reply_comes_whole_over_tls_and_only_from_a_server_that_is_trusted(tmp_path, monkeypatch):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")

    def answer_at_length(call):
        call.begin()
        call.chunks(token("x" * 300_000), DONE, b"")

    with chat_stub(answer_at_length, tls=tls) as stub:
        with pytest.raises(Failure, match="connection") as failure:
            send(stub.url)
        assert "CERTIFICATE_VERIFY_FAILED" in failure.value.detail
        monkeypatch.setenv("DLB_TLS_CA", str(tmp_path / "ca.pem"))
        assert send(stub.url)[0] == "x" * 300_000


def test_a_generator_that_is_out_of_files_does_not_blame_the_server(monkeypatch):
    def refuse(*_):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr(socket, "create_connection", refuse)
    with pytest.raises(Failure, match="not sent") as failure:
        send(f"http://127.0.0.1:{free_port()}")
    assert "ulimit" in failure.value.detail


def test_a_refused_connection_is_a_failure():
    with pytest.raises(Failure, match="connection"):
        send(f"http://127.0.0.1:{free_port()}")


def test_a_stream_is_not_read_on_once_the_run_is_over():
    record = a_record()
    with (
        chat_stub() as stub,
        contextlib.closing(ChatClient(stub.url, time.monotonic, is_over=lambda: True)) as client,
        pytest.raises(Failure, match="cut off"),
    ):
        client.send(BODY, {}, record)
