"""Growing a file without harm to what others write meanwhile, and recognising EFBIG."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from gateway.common.errors import Fault, FileError
from gateway.common.ranges import Range
from gateway.smb import files
from gateway.smb.files import SmbOpen
from gateway.smb.status import NtStatus, SmbError, StatusError
from gateway.smb.wire import requests
from gateway.smb.wire.header import Reply, Request

_LOCK_CONFLICTS = (NtStatus.FILE_LOCK_CONFLICT, NtStatus.LOCK_NOT_GRANTED)
_PAUSE_SECONDS = (0.01, 0.05, 0.25)
# No file system's largest file is smaller than FAT32's.
_SMALLEST_LIMIT = 2**32 - 1
# A file system that is said to have less left may well be full.
_SPARE = 2**24


async def grow(opened: SmbOpen, size: int, is_locked: bool) -> None:
    """Grow a file to at least this size, by writing its last byte under a lock.

    Setting the size would cut off whatever was written beyond it since the size was asked for.
    `is_locked` is whether the handle has an exclusive lock on that byte already.
    """
    if (await opened.inspect()).info.size >= size:
        return
    last = [Range(size - 1, size, True)]
    if not is_locked:
        (await call_despite_growth_lock(opened, requests.lock(opened.handle, last))).check()
    try:
        if (await opened.inspect()).info.size < size:
            await _write_zero(opened, size - 1)
    finally:
        if not is_locked and opened.is_open:
            await asyncio.shield(opened.call_checked(requests.unlock(opened.handle, last)))


async def _write_zero(opened: SmbOpen, offset: int) -> None:
    """Write one zero byte.

    Samba obeys `strict allocate` only in a write that it makes at once, as in a compound.
    """
    reply, _ = await opened.call_first_may_wait(
        requests.write(opened.handle, offset, b"\0"), files.QUERY_INFO_AND_DESCRIPTOR[0]
    )
    if not requests.bytes_written(reply):
        raise FileError(Fault.NO_SPACE)


async def call_despite_growth_lock(opened: SmbOpen, request: Request) -> Reply:
    """Send a request, and repeat it briefly if a lock is in the way.

    The lock may be the one that another gateway takes in `grow`, which is soon gone.
    """
    for seconds in (*_PAUSE_SECONDS, 0):
        (reply,) = await opened.call(request)
        if reply.status not in _LOCK_CONFLICTS:
            break
        await asyncio.sleep(seconds)
    return reply


@asynccontextmanager
async def detecting_too_large(opened: SmbOpen, end: int, count: int = 0) -> AsyncIterator[None]:
    """Raise TOO_LARGE for a request in the block that passes the file system's largest size.

    Samba says then that the disk is full, or the request invalid. The request needs room for
    `count` bytes, and a file that reaches to `end`.
    """
    try:
        yield
    except StatusError as error:
        if end > _SMALLEST_LIMIT and await _is_too_large(opened, end, count, error.status):
            raise FileError(Fault.TOO_LARGE) from error
        raise


async def _is_too_large(opened: SmbOpen, end: int, count: int, status: int) -> bool:
    with suppress(SmbError):
        if status == NtStatus.INVALID_PARAMETER:
            return end > (await opened.inspect()).info.size
        if status == NtStatus.DISK_FULL:
            return (await files.space(opened.tree, "")).available > count + _SPARE
    return False
