"""Notices that a file has changed."""

from contextlib import suppress
from pathlib import Path


class FileWatch:
    """Polls, because that also sees a symlink being swapped, which is how Kubernetes updates a ConfigMap."""

    def __init__(self, *paths: Path | None) -> None:
        self._paths = [path for path in paths if path]
        self._taken = self._seen = self._look()

    def changed(self) -> bool:
        """True once for each change, when the files have looked the same twice, so none is half written."""
        previous, self._seen = self._seen, self._look()
        if self._seen != previous or self._seen == self._taken:
            return False
        self._taken = self._seen
        return True

    def _look(self) -> list[tuple[int, ...]]:
        seen: list[tuple[int, ...]] = []
        for path in self._paths:
            with suppress(OSError):
                facts = path.stat()
                seen.append((facts.st_ino, facts.st_mtime_ns, facts.st_size))
        return seen
