"""An OpenAI-compatible server whose every reply a test can script, and which keeps what it was sent.

with chat_stub(lambda call: call.reply(429, {"error": "busy"})) as stub: ...
"""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

DONE = b"data: [DONE]\n\n"


def event(**fields):
    return f"data: {json.dumps(fields, ensure_ascii=False)}\n\n".encode()


def token(text, finish_reason=None, **fields):
    return event(choices=[{"delta": {"content": text}, "finish_reason": finish_reason}], **fields)


def usage(prompt_tokens, completion_tokens, cached_tokens):
    counts = {"prompt_tokens": prompt_tokens, "completion_tokens": completion_tokens}
    return event(choices=[], usage=counts | {"prompt_tokens_details": {"cached_tokens": cached_tokens}})


class Call(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        stub = self.server
        if stub.key and self.headers["authorization"] != f"Bearer {stub.key}":
            self.reply(401, {"error": "Unauthorized"})
        elif self.path == "/v1/models" and stub.cards is not None:
            self.reply(200, {"data": stub.cards})
        else:
            self.reply(404, {"detail": "Not Found"})

    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        with suppress(OSError, json.JSONDecodeError):  # The client may leave at any point.
            self.body = json.loads(body)
            self.server.requests.append((self.headers, self.body))
            self.server.script(self)

    def reply(self, status, document):
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def begin(self, **headers):
        self.send_response(200)
        for name, value in {
            "content_type": "text/event-stream",
            "transfer_encoding": "chunked",
            **headers,
        }.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()

    def chunks(self, *parts):
        """An empty one ends the body."""
        for part in parts:
            self.wfile.write(b"%x\r\n%s\r\n" % (len(part), part))

    def answer(self, **headers):
        """A sound reply, whose text names the question."""
        self.begin(**headers)
        question = self.body["messages"][-1]["content"]
        self.chunks(token("about "), token(question, "length"), usage(10, 2, 4), DONE, b"")

    def hang(self):
        self.server.released.wait()
        self.close_connection = True

    def log_message(self, *_):
        pass


class Stub(ThreadingHTTPServer):
    request_queue_size = 512

    def handle_error(self, request, client_address):
        """A client that resets its connection is no news."""


@contextmanager
def chat_stub(script=Call.answer, cards=({"id": "tiny"},), key=None, tls=None):
    with Stub(("127.0.0.1", 0), Call) as stub:
        stub.script, stub.cards, stub.key = script, cards, key
        stub.requests, stub.released = [], threading.Event()
        stub.url = f"http{'s' if tls else ''}://127.0.0.1:{stub.server_port}"
        if tls:
            stub.socket = tls.wrap_socket(stub.socket, server_side=True)
        threading.Thread(target=stub.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield stub
        finally:
            stub.released.set()
            stub.shutdown()
