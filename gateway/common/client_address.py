"""The address that the running task works for. Slow look-ups are shared out by it."""

from contextvars import ContextVar

asker: ContextVar[str] = ContextVar("asker", default="")
