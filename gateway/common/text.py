"""Keeping other people's text harmless in logs and terminals."""

import logging

from cachetools import TTLCache


def escape_controls(text: str) -> str:
    """Escape line breaks, terminal controls and everything else that does not print."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class RateLimitedLog:
    """Logs each warning at most once a minute, for those that a client can trigger at will."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._recent: TTLCache[str, bool] = TTLCache(maxsize=256, ttl=60)

    def warn(self, message: str) -> None:
        if message not in self._recent and len(self._recent) < self._recent.maxsize:
            self._recent[message] = True
            self._log.warning("%s", message)
