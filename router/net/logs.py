"""JSON logs, a line for each event, on standard error.

No prompt or key is ever given to the logger. Libraries' exceptions can quote a request, so only their
type and their stack are written.
"""

import logging
import sys
import traceback
from datetime import UTC, datetime
from time import monotonic

import msgspec

_LINES_PER_S = 20  # Of any one warning. In an outage there is one for every request.


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": str(record.msg).partition("\n")[0],
            **getattr(record, "fields", {}),
        }
        if record.exc_info and record.exc_info[0]:
            entry["exception"] = record.exc_info[0].__name__
            stack = traceback.extract_tb(record.exc_info[2])
            entry["stack"] = [f"{frame.filename}:{frame.lineno} {frame.name}" for frame in stack]
        return msgspec.json.encode(entry).decode()


class _Log:
    """Each event is a fixed phrase, and what varies goes in its fields."""

    def __init__(self) -> None:
        self._logger = logging.getLogger("dlb")
        self._counts: dict[str, tuple[int, int]] = {}

    def info(self, event: str, **fields: object) -> None:
        self._logger.info(event, extra={"fields": fields})

    def warning(self, event: str, **fields: object) -> None:
        second = int(monotonic())
        counted_in, count = self._counts.get(event, (second, 0))
        if counted_in != second:
            if count > _LINES_PER_S:
                fields["dropped_lines"] = count - _LINES_PER_S
            count = 0
        self._counts[event] = (second, count + 1)
        if count < _LINES_PER_S:
            self._logger.warning(event, extra={"fields": fields})

    def exception(self, event: str, **fields: object) -> None:
        self._logger.exception(event, extra={"fields": fields})


log = _Log()


def start_logging() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("dlb").setLevel(logging.INFO)
