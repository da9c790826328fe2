"""The router's own errors. They have OpenAI's shape, and never show an internal address."""

import msgspec

_TYPES = {401: "authentication_error", 403: "permission_error", 404: "not_found_error"}


class Refusal(Exception):
    """`code` is one of a fixed few, since programs match on it and it labels a metric."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code

    def body(self) -> bytes:
        kind = _TYPES.get(self.status, "server_error" if self.status >= 500 else "invalid_request_error")
        return msgspec.json.encode({"error": {"message": str(self), "type": kind, "code": self.code}})


def unavailable() -> Refusal:
    return Refusal(503, "no_server", "No server that may take this request is available. Try again.")


def error_event(path: str) -> bytes:
    """Ends a broken stream so that OpenAI's and Anthropic's clients both raise."""
    error = {"message": "The server's reply was cut short.", "type": "server_error", "code": "stream_broken"}
    name = b"event: error\n" if path.startswith("/v1/messages") else b""
    return b"\n%bdata: %b\n\n" % (name, msgspec.json.encode({"type": "error", "error": error}))
