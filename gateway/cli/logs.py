"""The log, on standard error: text for a terminal or the journal, or JSON."""

import logging
import os
import sys
from datetime import UTC, datetime
from typing import Any

from pythonjsonlogger.json import JsonFormatter

from gateway.common.text import escape_controls
from gateway.config.schema import LogConfig

# sd-daemon(3)
_PRIORITIES = {"CRITICAL": 2, "ERROR": 3, "WARNING": 4, "INFO": 6, "DEBUG": 7}


class _Text(logging.Formatter):
    """Log lines for a terminal or a file."""

    def format(self, record: logging.LogRecord) -> str:
        first = f"{record.levelname} {escape_controls(record.getMessage())}"
        # Indented, so that nothing in an exception's message can pass for a record.
        rest = [f"  {line}" for line in _exception_lines(record)]
        return self._join(record, [first, *rest])

    def _join(self, record: logging.LogRecord, lines: list[str]) -> str:
        return f"{self.formatTime(record)} " + "\n".join(lines)


class _Journal(_Text):
    """Log lines for the journal, which notes the time itself and takes each line for an entry."""

    def _join(self, record: logging.LogRecord, lines: list[str]) -> str:
        return "\n".join(f"<{_PRIORITIES.get(record.levelname, 6)}>{line}" for line in lines)


class _Json(JsonFormatter):
    """Log lines as JSON objects."""

    def add_fields(
        self, fields: dict[str, Any], record: logging.LogRecord, _: dict[str, Any]
    ) -> None:
        fields["time"] = datetime.fromtimestamp(record.created, UTC).isoformat("T", "milliseconds")
        fields["level"] = record.levelname.lower()
        fields["logger"] = record.name
        # JSON's own escapes are gone by the time that somebody reads it.
        fields["message"] = escape_controls(record.getMessage())
        if lines := _exception_lines(record):
            fields["exception"] = "\n".join(lines)


def start_logging(config: LogConfig | None = None) -> None:
    """Set the log up. It may be called again, with other settings."""
    config = config or LogConfig()
    handler = logging.StreamHandler()
    text = _Journal if _goes_to_journal() else _Text
    handler.setFormatter(_Json() if config.format == "json" else text())
    level = logging.getLevelNamesMapping()[config.level.upper()]
    # Libraries' own details could hold secrets.
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    logging.getLogger("gateway").setLevel(level)
    logging.captureWarnings(True)


def is_read_by_machine() -> bool:
    return any(isinstance(one.formatter, _Json | _Journal) for one in logging.root.handlers)


def _exception_lines(record: logging.LogRecord) -> list[str]:
    if not record.exc_info:
        return []
    return [
        escape_controls(line)
        for line in logging.Formatter().formatException(record.exc_info).split("\n")
    ]


def _goes_to_journal() -> bool:
    """Return whether standard error is the journal.

    JOURNAL_STREAM alone does not tell, since programs that write elsewhere inherit it.
    """
    if "JOURNAL_STREAM" not in os.environ:
        return False
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ["JOURNAL_STREAM"] == f"{stream.st_dev}:{stream.st_ino}"
