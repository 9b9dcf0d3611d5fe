"""The address of the NFS client that the running task works for.

Slow account look-ups are queued by it, so that one client cannot hold up the others.
"""

from contextvars import ContextVar

client_address: ContextVar[str] = ContextVar("asker", default="")
