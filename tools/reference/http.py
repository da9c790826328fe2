"""Routes, headers and errors. The code says which there are, and the tables here say what each means."""

import ast
import asyncio
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import router
from router.config.address import Address
from router.config.fleet import Cell, Fleet
from router.config.secrets import Secrets
from router.net.service import Options, Role, Service
from router.protocol import routes
from tools.reference.markdown import listed, table

# None marks what only routers and servers say to each other, which the page leaves out.
_ROUTES = {
    "/health": "200 while the process lives.",
    "/ready": "200 once a root has heard of a model, or while a leaf has a healthy server. 503 in a drain.",
    "/metrics": "[Metrics](metrics.md). It needs no key.",
    "/dlb/status": "The JSON behind `dlb status`. `router/core/status.py` describes its fields.",
    "/dlb/explain": "With `?id=ID`, [where a request's time went](../guides/slow.md).",
    "/dlb/slowest": "The slowest recent requests.",
    "/dlb/live": "The status, drawn in a browser.",
    "/dlb/override": "`PUT` or `DELETE` a [temporary policy](../guides/operating.md#try-another-policy).",
    **dict.fromkeys(("/dlb/models", "/dlb/peers", "/dlb/probes", "/dlb/records")),
}
_HEADERS = {
    "x-request-id": "The client's own, of up to 128 printable characters, or a new one. Servers get it too.",
    "x-dlb-cell": "The cell that answered.",
    "x-dlb-model": "The model that served a request for an [alias](../guides/rollouts.md).",
    "x-dlb-affinity": "Whether the conversation was `new`, `stayed` or `moved`.",
    "x-dlb-priority": "The request's [priority](../how/queue.md#priorities). A client may send it too.",
    "x-dlb-tenant": "The caller's [tenant](../guides/teams.md).",
    "server-timing": "Milliseconds of `queue`, `retry`, `network` and `ttft`.",
    **dict.fromkeys(("x-dlb-attempts", "x-dlb-handoff", "x-dlb-secret", "x-dlb-waits", "x-dlb-workers")),
    **dict.fromkeys(("x-dlb-check", "x-dlb-keys", "x-dlb-tokens")),
}
_ERRORS = {
    "bad_body": "Not a JSON object, nested too deeply, or damaged.",
    "bad_priority": "An unknown `x-dlb-priority`.",
    "bad_request_id": "No router would accept that id.",
    "bad_key": "A missing or wrong key.",
    "no_admin_key": "Beyond loopback, the router needs `DLB_ADMIN_KEY`.",
    "residency": "The leaf's fleet file forbids that origin.",
    "unknown_route": "No such route on this port.",
    "model_not_found": "The message names the models on offer.",
    "response_not_found": "An unknown stored response, or another tenant's.",
    "request_not_found": "No record to explain.",
    "method_not_allowed": "`Allow` lists the methods.",
    "request_timeout": "Past `receive_timeout_s`.",
    "body_too_large": "Past `body_bytes`.",
    "bad_encoding": "Use gzip or deflate. br and zstd need `Brotli` and `backports.zstd`.",
    "queue_timeout": "Past `queue.max_wait_s`.",
    "quota_exceeded": "Past the tenant's `tokens_per_minute`.",
    "stream_broken": "The server's reply was cut short.",
    "server_failed": "Every server tried closed its connection.",
    "server_refused": "A server's own error, after keep-alive comments had gone out.",
    "no_server": "No permitted server is up. After ten minutes with none listed, a root answers 404.",
    "not_ready": "The router is starting or draining.",
    "router_exhausted": "The router is out of descriptors, ports or memory.",
    "too_many_bytes": "Past `buffered_bytes`.",
    "too_many_requests": "Past `requests_in_flight`.",
    "bad_handoff": None,
}


def forwarded_routes() -> list[str]:
    prefixes = (f"{prefix}*" for prefix in routes.PREFIXES)
    return [listed([*routes.ROUTES, *prefixes])]


def own_routes() -> list[str]:
    root, leaf = (asyncio.run(_paths(role)) for role in (Role.ROOT, Role.LEAF))
    meanings = _public(_ROUTES, root | leaf)
    rows = [(f"`{path}`", text if path in leaf else f"{text} Roots only.") for path, text in meanings]
    return table(("Route", "Gives"), rows)


def reply_headers() -> list[str]:
    values = {node.value for node in _router_code() if isinstance(node, ast.Constant)}
    texts = {value for value in values if isinstance(value, str)}
    own = {text for text in texts if text.startswith("x-dlb-") or text in _HEADERS}
    return table(("Header", "Meaning"), [(f"`{name}`", text) for name, text in _public(_HEADERS, own)])


def errors() -> list[str]:
    statuses = defaultdict[str, set[str]](set)
    for node in _router_code():
        match node:
            case ast.Call(ast.Name("Refusal"), [status, ast.Constant(str(code)), *_]):
                statuses[code].add(str(status.value) if isinstance(status, ast.Constant) else "any")
    rows = [
        (", ".join(sorted(statuses[code])), f"`{code}`", text) for code, text in _public(_ERRORS, statuses)
    ]
    return table(("Status", "Code", "Cause"), sorted(rows))


def _public(meanings: Mapping[str, str | None], found: Collection[str]) -> list[tuple[str, str]]:
    if differing := sorted(meanings.keys() ^ set(found)):
        raise LookupError(f"the router has gained or lost {differing}: add or remove each in {__file__}")
    return [(name, text) for name, text in meanings.items() if text]


async def _paths(role: Role) -> set[str]:
    """Of a router that is never started."""
    options = Options(role, "home", Address.parse("127.0.0.1:8000"))
    service = Service(options, Fleet(version=1, cells={"home": Cell()}), Secrets.read())
    try:
        return {*service.ports.routes(main=True, admin=True, trusted=True)}
    finally:
        await service.close()


def _router_code() -> Iterator[ast.AST]:
    for path in Path(router.__file__).parent.rglob("*.py"):
        yield from ast.walk(ast.parse(path.read_text(encoding="utf-8")))
