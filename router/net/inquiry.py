"""Finds a request's records, wherever in the fleet they are, for an operator who asks any router."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from enum import IntEnum
from time import monotonic
from typing import Annotated, Any

from aiohttp import web
from msgspec import Meta, Struct

from router.config.address import Address
from router.core import messages
from router.core.explain import history
from router.core.explain.explanation import Explanation, Slowest
from router.core.explain.history import History, Kept, latency_s, silence_s
from router.core.explain.joining import SLOWEST_WINDOW_S, Sighting, explain, slowest, slowest_by
from router.core.record import Record
from router.net.control.client import FAILURES
from router.net.relay.headers import MAX_ID_LENGTH, is_fit_id
from router.net.tier import Tier
from router.protocol.refusal import Refusal, wrong_method

RECORDS_PATH = "/dlb/records"

_MOST_WITH_ONE_ID = 16
_VLLM_PREFIXES = (
    "chatcmpl-",
    "cmpl-",
    "embd-",
)  # The `id` in its reply is the request's, after one of these.


class Reach(IntEnum):
    """How far a router looks. Its value is the seconds that it is given for that."""

    ITSELF = 1  # With the other workers at its address.
    REPLICAS = 3
    LEAVES = 7  # Those that its replicas' records name too.


class Question(Struct, frozen=True):
    id: Annotated[str, Meta(max_length=MAX_ID_LENGTH)]  # An empty one asks for the slowest.
    reach: Reach


class Answer(Struct, frozen=True):
    sightings: tuple[Sighting, ...] = ()
    unanswered: tuple[str, ...] = ()

    @staticmethod
    def joined(*answers: "Answer") -> "Answer":
        """A router is among its own replicas, so a record may come twice."""
        distinct = {(each.router, each.serial): each for answer in answers for each in answer.sightings}
        return Answer((*distinct.values(),), (*{url: 0 for answer in answers for url in answer.unanswered},))


class Inquiry:
    def __init__(
        self,
        tier: Tier[Any],
        kept: History,
        running: Callable[[str], Iterable[Record]],
        ask_workers: Callable[[str], Awaitable[Answer]] | None = None,
    ) -> None:
        self._tier, self._history, self._running, self._ask_workers = tier, kept, running, ask_workers

    async def explain(self, request_id: str) -> Explanation:
        if not is_fit_id(request_id):
            problem = (
                f"An id is 1 to {MAX_ID_LENGTH} printable ASCII characters. A request that gave any other"
            )
            raise Refusal(400, "bad_request_id", f"{problem} got a new one, in its reply's x-request-id.")
        answer = await self._search(request_id)
        if not answer.sightings and request_id.startswith(_VLLM_PREFIXES):
            answer = await self._search(request_id.partition("-")[2] or request_id)
        if not answer.sightings:
            raise Refusal(404, "request_not_found", _not_found(answer))
        return explain(answer.sightings, answer.unanswered)

    async def slowest(self) -> Slowest:
        return slowest((await self._look(Question("", Reach.REPLICAS))).sightings)

    async def answer_router(self, request: web.BaseRequest) -> web.Response:
        if request.method != "POST":
            raise wrong_method("POST")
        try:
            question = messages.decode(await request.read(), Question)
        except messages.BadMessage as error:
            raise Refusal(400, "bad_body", str(error)) from None
        return web.Response(body=messages.encode(await self._look(question)))

    async def _search(self, request_id: str) -> Answer:
        tier, question = self._tier, Question(request_id, Reach.LEAVES)
        answer = await self._look(question)
        if not answer.sightings:  # It may have entered at another cell, and been served in one that is near.
            answer = Answer.joined(answer, await self._ask_cells(request_id, tier.cells_below()))
        if any(not each.origin for each in answer.sightings):
            return answer
        origins = {each.origin for each in answer.sightings} or {tier.core.cell}
        roots = map(tier.roots_of, origins - {tier.core.cell} if tier.to_leaves else origins)
        return Answer.joined(
            answer, *await asyncio.gather(*(self._ask_one(some, question) for some in roots))
        )

    async def _look(self, question: Question) -> Answer:
        answer = await self._ask_workers(question.id) if self._ask_workers else Answer(self.own(question.id))
        if question.reach >= Reach.REPLICAS:
            asked = Question(question.id, Reach.ITSELF)
            replies = await asyncio.gather(*(self._ask(one, asked) for one in self._tier.peers.addresses))
            answer = Answer.joined(answer, *replies)
        if question.reach >= Reach.LEAVES:
            cells = {tried.cell for each in answer.sightings if each.is_root for tried in each.record.tried}
            answer = Answer.joined(answer, await self._ask_cells(question.id, cells))
        return answer

    def own(self, request_id: str) -> tuple[Sighting, ...]:
        """In this process."""
        core, now = self._tier.core, monotonic()

        def sighting(kept: Kept) -> Sighting:
            age_s = now - kept.ended_at + kept.record.elapsed_s
            return Sighting(
                core.replicas.id, kept.serial, core.cell, self._tier.to_leaves, age_s, kept.record
            )

        if not request_id:
            slow = [*map(sighting, self._history.slow_since(now - SLOWEST_WINDOW_S))]
            return (*slowest_by(latency_s, slow), *slowest_by(silence_s, slow))
        running = enumerate(map(history.without_keys, self._running(request_id)), start=1)
        found = [*self._history.find(request_id), *(Kept(-number, now, record) for number, record in running)]
        return (*sorted(map(sighting, found), key=lambda each: each.age_s)[:_MOST_WITH_ONE_ID],)

    async def _ask_cells(self, request_id: str, cells: Iterable[str]) -> Answer:
        question = Question(request_id, Reach.REPLICAS)
        asking = (self._ask_one(self._tier.leaves_of(cell), question) for cell in cells)
        return Answer.joined(*await asyncio.gather(*asking))

    async def _ask_one(self, replicas: Iterable[Address], question: Question) -> Answer:
        """Any of them can speak for all. Two are asked, in case one is down."""
        two = [*replicas][:2]
        return Answer.joined(*await asyncio.gather(*(self._ask(one, question) for one in two)))

    async def _ask(self, address: Address, question: Question) -> Answer:
        tier = self._tier
        try:
            _, body = await tier.client.fetch(
                address, RECORDS_PATH, tier.fleet_credentials, messages.encode(question), question.reach
            )
            return messages.decode(body, Answer)
        except (*FAILURES, messages.BadMessage):  # A router of an earlier release has no such route.
            return Answer(unanswered=(address.url,))


def _not_found(answer: Answer) -> str:
    silent = f" These did not answer: {', '.join(answer.unanswered)}." if answer.unanswered else ""
    return (
        "No router that was asked has a record of that id: it is unknown, or its record has expired. "
        f"Each keeps its last {history.LATEST:,} requests, its last {history.UNSUCCESSFUL:,} that did not "
        f"succeed, and the slowest of each of its last {history.MINUTES} busy minutes, until it restarts."
        f"{silent}"
    )
