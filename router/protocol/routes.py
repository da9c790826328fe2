"""The routes that a router forwards. A server has others, such as `/invocations`, that stay out of reach."""

from collections.abc import Collection
from typing import NamedTuple

from router.protocol.refusal import Refusal, wrong_method


class Route(NamedTuple):
    timed: bool = False  # It runs the model, so its latency is a sample.
    cached: bool = False  # It gains from a prefix cache.
    stores: bool = False  # Its reply may be kept by the server, under an id.
    response_id: str = ""  # A stored response that the path names.
    needs_body: bool = True


_GENERATES = Route(timed=True, cached=True)
_RUNS = Route(timed=True)
ROUTES = {
    "/v1/chat/completions": _GENERATES,
    "/v1/completions": _GENERATES,
    "/v1/messages": _GENERATES,
    "/v1/responses": Route(timed=True, cached=True, stores=True),
    **dict.fromkeys(("/v1/embeddings", "/v2/embed", "/classify", "/pooling"), _RUNS),
    **dict.fromkeys(("/rerank", "/v1/rerank", "/v2/rerank", "/score", "/v1/score"), _RUNS),
    "/v1/responses/input_tokens": Route(),
    "/tokenize": Route(),
    "/detokenize": Route(),
}
_WITH_SUB_PATHS = ("/v1/chat/completions/", "/v1/completions/", "/v1/embeddings/", "/v1/messages/")
_STORED, _AUDIO = "/v1/responses/", "/v1/audio/"
PREFIXES = (*_WITH_SUB_PATHS, _STORED, _AUDIO)


def find_route(method: str, path: str, added: Collection[str] = ()) -> Route:
    """`path` is decoded, so an escaped `..` is seen for what a server might take it to be."""
    route = ROUTES.get(path) or (_RUNS if path in added else None)
    if route is None:
        escapes = ".." in path or "\\" in path or "%" in path
        if escapes or not path.startswith(PREFIXES):
            raise Refusal(404, "unknown_route", "This router has no such route.")
        if path.startswith(_STORED):
            route = Route(response_id=path.removeprefix(_STORED).partition("/")[0], needs_body=False)
        else:
            route = Route(timed=path.startswith(_AUDIO) and method == "POST", needs_body=method == "POST")
    if method not in (methods := ("POST",) if route.needs_body else ("GET", "POST", "DELETE")):
        raise wrong_method(*methods)
    return route
