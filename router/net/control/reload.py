"""Notices that a file has changed."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

_MOST_LOOKS = 3


class Reloads:
    """Calls `reload` when a file has changed or an operator has asked, and never twice at once."""

    INTERVAL_S = 0.25  # Between looks. A revoked key should fail within a second.

    def __init__(self, reload: Callable[[], Awaitable[None]], *paths: Path | None) -> None:
        self._reload, self._files = reload, FileWatch(*paths)
        self._is_wanted = False

    def ask(self) -> None:
        self._is_wanted = True

    async def look(self) -> None:
        if self._files.changed() or self._is_wanted:
            self._is_wanted = False
            await self._reload()


class FileWatch:
    """Polls, because that also sees a symlink being swapped, which is how Kubernetes updates a ConfigMap."""

    def __init__(self, *paths: Path | None) -> None:
        self._paths = [path for path in paths if path]
        self._taken = self._seen = self._look()
        self._looks = 0  # Since they began to differ from what was taken.

    def changed(self) -> bool:
        """True when the files have looked the same twice, so that none is half written, or never settle."""
        previous, self._seen = self._seen, self._look()
        self._looks = 0 if self._seen == self._taken else self._looks + 1
        if not self._looks or (self._seen != previous and self._looks < _MOST_LOOKS):
            return False
        self._taken, self._looks = self._seen, 0
        return True

    def _look(self) -> list[tuple[int, ...]]:
        seen: list[tuple[int, ...]] = []
        for path in self._paths:
            with suppress(OSError):
                facts = path.stat()
                seen.append((facts.st_ino, facts.st_mtime_ns, facts.st_size))
        return seen
