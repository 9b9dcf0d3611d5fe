"""The address that the running task works for. Slow look-ups are shared out by it."""

from contextvars import ContextVar

client_address: ContextVar[str] = ContextVar("asker", default="")
