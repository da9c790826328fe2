"""An emulated server can be told to turn slow or to fail, which is how a testbed's events reach it."""

import random
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta

from servers.emulated import EmulatedEngine
from servers.front.errors import ApiError

FAULT_PATH = "/dlb/fault"


class Fault(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    slowdown: Annotated[float, Meta(ge=1, le=1e9)] = 1.0
    error_fraction: Annotated[float, Meta(ge=0, le=1)] = 0.0


class FaultSwitch:
    def __init__(self) -> None:
        self._error_fraction = 0.0
        self._rng = random.Random()

    def check(self) -> None:
        """Fails its share of requests, while `/health` goes on saying that all is well."""
        if self._rng.random() < self._error_fraction:
            raise ApiError(500, "The emulated server was told to fail this request.")

    async def set(self, engine: EmulatedEngine, http: web.Request) -> web.Response:
        try:
            fault = msgspec.json.decode(await http.read(), type=Fault)
        except (ValueError, RecursionError) as error:
            raise ApiError(400, f"Bad fault: {error}") from None
        self._error_fraction = fault.error_fraction
        engine.slow_down(fault.slowdown)
        return web.Response(status=204)
