"""Repeating an operation whose file changed between its access check and its action."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from gateway.common.errors import Fault, FileError

T = TypeVar("T")
_ATTEMPTS = 3


async def retry_if_changed(attempt: Callable[[], Awaitable[T]]) -> T:
    """Run a check and its action, and repeat both if the file changed between them.

    After three attempts CHANGED is raised, which the client gets as NFS4ERR_DELAY.
    """
    for _ in range(_ATTEMPTS - 1):
        try:
            return await attempt()
        except FileError as error:
            if error.fault is not Fault.CHANGED:
                raise
    return await attempt()
