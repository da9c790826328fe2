"""Background work that follows a changing set of things, such as a task for each server."""

import asyncio
from collections.abc import Callable, Collection, Coroutine, Hashable
from typing import Any, Generic, TypeVar

from router.net.admin.logs import log

K = TypeVar("K", bound=Hashable)

_RESTART_AFTER_S = 1.0


class Tasks(Generic[K]):
    """Keeps `work(key)` running for each key, and starts it again if a bug ends it."""

    def __init__(self, work: Callable[[K], Coroutine[Any, Any, None]]) -> None:
        self._work = work
        self._running: dict[K, asyncio.Task[None]] = {}

    def follow(self, keys: Collection[K]) -> None:
        for key in self._running.keys() - keys:
            self._running.pop(key).cancel()
        for key in keys:
            if key not in self._running:
                self._running[key] = asyncio.create_task(self._persist(key))

    async def close(self) -> None:
        tasks = list(self._running.values())
        self.follow(())
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _persist(self, key: K) -> None:
        while True:
            try:
                return await self._work(key)
            except Exception:
                log.exception("background task failed")
                await asyncio.sleep(_RESTART_AFTER_S)
