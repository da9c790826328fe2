"""A server's own account of its load.

That comes from the agent where there is one, or else from `/metrics`, and otherwise the leaves' own counts
are all there is. `/metrics` also has its cache's size and hits. One request is open at a time, and routing
never waits for it.
"""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from time import monotonic
from urllib.parse import quote

import msgspec
from msgspec import Struct

from router.core import messages
from router.net.control.client import FAILURES
from router.net.control.server_link import ServerLink, stretched
from router.protocol.bounds import Amount, Count
from router.protocol.gauges import Gauges, read_gauges
from router.protocol.keys import Keys

_IDLE_INTERVAL_S = 0.5
_AGENT_INTERVAL_S = 0.1
_METRICS_INTERVAL_S = 1.0
_COUNTERS_INTERVAL_S = 10.0  # Of `/metrics`, where the agent gives the load.
_ABSENT_FOR_S = 30.0  # How long a route that was missing is left alone.
_MAX_BOOTS = 64  # A server with several API processes has an agent in each.


class _Served(Struct):
    keys: str


class _AgentReply(Struct):
    boot: str
    uptime_s: Amount
    rif: Count
    waiting_tokens: Count
    draining: bool
    cursor: Count
    whole: bool = True
    max_num_seqs: Count | None = None
    served: list[_Served] = []


class Poller:
    def __init__(self, link: ServerLink) -> None:
        self._leaf, self._server, self._get = link.leaf, link.server, link.get
        self._due_at: dict[str, float] = {}
        self._boot = ""
        self._cursors: dict[str, int] = {}

    async def run(self) -> None:
        while True:
            pause_s = _IDLE_INTERVAL_S
            if self._server.liveness.down:  # It may come back as something else.
                self._due_at.clear()
            else:
                try:
                    pause_s = await self._ask_load()
                except FAILURES:  # The last answer is too old now.
                    self._leaf.members.on_load(monotonic(), self._server, 0, 0)
            await asyncio.sleep(stretched(self._leaf, pause_s))

    async def _ask_load(self) -> float:
        """Returns how long to wait before asking again."""
        has_agent = self._is_due("/dlb/probe") and await self._ask_agent()
        busy = self._server.load.rif or monotonic() < self._leaf.busy_until
        # The page is large, and what an idle leaf knows of the load changes no decision.
        if self._is_due("/metrics") and (busy or "/metrics" not in self._due_at):
            with suppress(*FAILURES if has_agent else ()):
                await self._ask_metrics(has_agent=has_agent)
        if not (has_agent and busy):
            return _IDLE_INTERVAL_S
        # With many leaves, most of what the agent would say comes sooner from them.
        return min(_AGENT_INTERVAL_S * max(len(self._leaf.replicas) / 2, 1), _IDLE_INTERVAL_S)

    async def _ask_metrics(self, *, has_agent: bool) -> None:
        self._put_off("/metrics", _METRICS_INTERVAL_S)
        status, page = await self._get("/metrics")
        rif, cache_tokens, counters = read_gauges(page) if status == 200 else Gauges()
        if not has_agent:
            self._leaf.members.on_load(monotonic(), self._server, rif or 0, 0)
        if cache_tokens:
            self._server.cache.publish(cache_tokens)
        if counters:
            self._leaf.on_counters(self._server, counters)
        if has_agent or rif is None:
            self._put_off("/metrics", _ABSENT_FOR_S if rif is None else _COUNTERS_INTERVAL_S)

    async def _ask_agent(self) -> bool:
        """Whether an agent answered that sees all of the server's traffic."""
        path = f"/dlb/probe?boot={quote(self._boot)}&cursor={self._cursors.get(self._boot, 0)}"
        status, body = await self._get(path)
        try:
            reply = msgspec.json.decode(body if status == 200 else b"", type=_AgentReply)
        except (ValueError, RecursionError):
            self._put_off("/dlb/probe", _ABSENT_FOR_S)
            return False
        if len(self._cursors) >= _MAX_BOOTS:
            self._cursors.clear()
        self._boot, self._cursors[reply.boot] = reply.boot, reply.cursor
        now = monotonic()
        self._leaf.on_agent(now, self._server, reply.uptime_s, reply.draining, _readable(reply.served))
        self._server.slots.published = reply.max_num_seqs
        if reply.whole:
            self._leaf.members.on_load(now, self._server, reply.rif, reply.waiting_tokens)
        return reply.whole

    def _put_off(self, path: str, interval_s: float) -> None:
        self._due_at[path] = monotonic() + stretched(self._leaf, interval_s)

    def _is_due(self, path: str) -> bool:
        return monotonic() >= self._due_at.get(path, 0)


def _readable(served: list[_Served]) -> Iterator[Keys]:
    for entry in served:
        with suppress(messages.BadMessage):  # Whoever can reach the server can send it that header.
            yield messages.from_header(entry.keys, Keys)
