"""JSON logs, a line for each event, on standard error.

No prompt or key is ever given to the logger. Libraries' exceptions can quote a request, so only their
type and their stack are written.
"""

import logging
import sys
import traceback
from collections import Counter
from datetime import UTC, datetime

import msgspec

_LINES_PER_S = 20  # Of any one warning or error. In an outage there is one for every request.


class _JsonFormatter(logging.Formatter):
    def __init__(self, **common: object) -> None:
        super().__init__()
        self._common = common

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": str(record.msg).partition("\n")[0],
            **self._common,
            **getattr(record, "fields", {}),
        }
        if record.exc_info and record.exc_info[0]:
            entry["exception"] = record.exc_info[0].__name__
            stack = traceback.extract_tb(record.exc_info[2])
            entry["stack"] = [f"{frame.filename}:{frame.lineno} {frame.name}" for frame in stack]
        return msgspec.json.encode(entry).decode()


class _Throttle(logging.Filter):
    """Covers libraries too: aiohttp logs each malformed request, and anybody can send those."""

    def __init__(self) -> None:
        super().__init__()
        self._second = 0
        self._counts: Counter[str] = Counter()
        self._dropped = 0

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        if int(record.created) != self._second:
            self._second, self._counts = int(record.created), Counter()
        self._counts[event := str(record.msg)] += 1
        if self._counts[event] > _LINES_PER_S:
            self._dropped += 1
            return False
        if self._dropped:
            record.fields = {**getattr(record, "fields", {}), "dropped_lines": self._dropped}
            self._dropped = 0
        return True


class _Log:
    """Each event is a fixed phrase, and what varies goes in its fields."""

    def __init__(self) -> None:
        self._logger = logging.getLogger("dlb")

    def info(self, event: str, **fields: object) -> None:
        self._logger.info(event, extra={"fields": fields})

    def warning(self, event: str, **fields: object) -> None:
        self._logger.warning(event, extra={"fields": fields})

    def exception(self, event: str, **fields: object) -> None:
        self._logger.exception(event, extra={"fields": fields})


log = _Log()


def start_logging(**common: object) -> None:
    """Every line will have these fields."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonFormatter(**common))
    handler.addFilter(_Throttle())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("dlb").setLevel(logging.INFO)
