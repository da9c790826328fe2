"""Whether a server lives, and what it offers.

Its `/health` can only say that it is down. Any answer shows that it lives, so while that route is slow, as
SGLang's is under load, `/v1/models` is asked in its place.

Beyond 50 servers, each is asked less often in proportion.
"""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import replace

from router.core.catalog import Card
from router.net.control.client import FAILURES, cause_of, has_vanished
from router.net.control.server_link import ServerLink, stretched
from router.net.pressure import is_own_shortage

_HEALTH_INTERVAL_S, _HEALTH_TIMEOUT_S = 0.5, 30.0
_MODELS_INTERVAL_S, _MODELS_TIMEOUT_S = 5.0, 10.0
_LEAST_MODELS_INTERVAL_S = 0.25
_MAX_MODELS = 10_000
_DAY_S = 86_400


class _Listing(Struct):
    data: list[Raw]


class _Named(Struct):
    id: str


class HealthWatch:
    def __init__(self, link: ServerLink) -> None:
        self._link, self._server, self._members = link, link.server, link.leaf.members
        self._says_down = False
        self._listing_wanted = asyncio.Event()
        self._last_listing = b""

    def relist(self) -> None:
        self._listing_wanted.set()

    async def watch_health(self) -> None:
        while True:
            with self._asking(), self._standing_in():
                status, _ = await self._link.get("/health", _HEALTH_TIMEOUT_S)
                self._says_down = status >= 500  # With no such route, its 404 shows that it lives.
                if self._says_down:
                    self._members.on_down(monotonic(), self._server, f"/health answered {status}")
                elif self._server.liveness.down:  # It may have come back as something else.
                    self.relist()
                else:
                    self._members.on_alive(monotonic(), self._server)
            await asyncio.sleep(stretched(self._link.leaf, _HEALTH_INTERVAL_S))

    async def watch_models(self) -> None:
        await self._listing_wanted.wait()
        while True:
            self._listing_wanted.clear()
            await self.list_models()
            await asyncio.sleep(_LEAST_MODELS_INTERVAL_S)
            interval_s = _HEALTH_INTERVAL_S if self._server.listing_problem else _MODELS_INTERVAL_S
            with suppress(TimeoutError):
                is_down = self._server.liveness.down
                async with asyncio.timeout(None if is_down else stretched(self._link.leaf, interval_s)):
                    await self._listing_wanted.wait()

    async def list_models(self) -> None:
        with self._asking():
            status, body = await self._link.get("/v1/models", _MODELS_TIMEOUT_S)
            self._server.listing_problem = self._take_listing(status, body)
            if not self._says_down:
                self._members.on_alive(monotonic(), self._server)

    def _take_listing(self, status: int, body: bytes) -> str:
        """Returns what is wrong with it, if anything."""
        if status in (401, 403) and self._link.has_key and self._server.cards:
            self._members.suspects.add(self._server)
        if status != 200:
            return f"/v1/models answered {status}" + (": check DLB_SERVER_API_KEY" if status == 401 else "")
        if body != self._last_listing:
            try:
                cards = tuple(map(_card, msgspec.json.decode(body, type=_Listing).data[:_MAX_MODELS]))
            except (ValueError, RecursionError):
                return "/v1/models gave no list of models"
            self._last_listing = body
            self._members.on_models(monotonic(), self._server, cards)
        return "" if self._server.cards else "/v1/models lists no model"

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """A question that times out changes nothing, since its silence is already being counted."""
        self._members.on_asked(monotonic(), self._server)
        try:
            yield
        except TimeoutError:
            pass
        except FAILURES as error:
            if is_own_shortage(error):
                self._server.liveness.heard()
            else:
                self._members.on_down(
                    monotonic(), self._server, cause_of(error), vanished=has_vanished(error)
                )

    @contextmanager
    def _standing_in(self) -> Iterator[None]:
        """Has the models listed as often as the health would be asked for, until that answers."""
        loop, pause_s = asyncio.get_running_loop(), stretched(self._link.leaf, _HEALTH_INTERVAL_S)
        timer: asyncio.TimerHandle

        def nudge() -> None:
            nonlocal timer
            self.relist()
            timer = loop.call_later(pause_s, nudge)

        timer = loop.call_later(_HEALTH_INTERVAL_S, nudge)
        try:
            yield
        finally:
            timer.cancel()


def _card(entry: Raw) -> Card:
    try:
        card = msgspec.json.decode(entry, type=Card)
    except msgspec.ValidationError:  # Other servers give other types, and only the name is needed.
        return Card(msgspec.json.decode(entry, type=_Named).id)
    # vLLM dates its cards afresh on every call, which would make no two routers' lists the same.
    return replace(card, created=0) if card.created > time.time() - _DAY_S else card
