"""Shared locks that several actors hold on the same bytes.

Samba gives the kernel each byte's lock on the handle that was first in its process. It releases
that through the handle that is last. If those differ, the kernel's lock stays, and refuses later
locks and writes. So the first handle locks and unlocks those bytes again once they are free.
"""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from gateway.common.ranges import Range, merged, without
from gateway.smb.files import SmbOpen
from gateway.smb.status import DisconnectedError
from gateway.store.open_files.open_file import ActorHandle, OpenFile


async def set_ranges(handle: ActorHandle, opened: SmbOpen, wanted: Sequence[Range]) -> bool:
    """As `SmbLocks.set_ranges`, for one of a file's handles."""
    before = list(handle.locks.held)
    left = [one for other in _others(handle) for one in other.left_in_kernel]
    in_the_way = _overlap(left, [one for one in wanted if one.exclusive])
    if in_the_way and not await _set(handle, opened, without(before, in_the_way)):
        return False
    if await _set(handle, opened, wanted):
        return True
    if in_the_way and not await _set(handle, opened, before):
        await handle.locks.release_all(opened)
    return False


@asynccontextmanager
async def unlocked(lifted: Mapping[ActorHandle, list[Range]]) -> AsyncIterator[None]:
    """Release each handle's shared ranges for the length of a block."""

    async def restore(handle: ActorHandle, opened: SmbOpen) -> None:
        try:
            await handle.locks.restore(opened, lifted[handle])
        except BaseException as error:
            handle.locks.mark_lost()
            if not isinstance(error, DisconnectedError):
                raise

    async with AsyncExitStack() as stack:
        for handle, ranges in lifted.items():
            assert handle.opened
            await handle.locks.unlock_for_write(handle.opened, ranges)
            stack.push_async_callback(restore, handle, handle.opened)
            await _released(handle, ranges)
        yield


async def _set(handle: ActorHandle, opened: SmbOpen, wanted: Sequence[Range]) -> bool:
    shared = [one for one in handle.locks.held if not one.exclusive]
    is_held = await handle.locks.set_ranges(opened, wanted)
    await _released(handle, without(shared, handle.locks.held))
    return is_held


async def _released(handle: ActorHandle, ranges: Sequence[Range]) -> None:
    if others := _others(handle):
        theirs = [one for other in others for one in other.locks.held]
        handle.left_in_kernel = merged([*handle.left_in_kernel, *_overlap(ranges, theirs)])
    await _clear(handle.file)


async def _clear(file: OpenFile) -> None:
    for handle in (one for one in file.open_handles if one.left_in_kernel):
        held = [one for other in file.open_handles for one in other.locks.held]
        free = without(handle.left_in_kernel, held)
        handle.left_in_kernel = without(handle.left_in_kernel, free)
        for one in free:
            assert handle.opened
            await handle.locks.test(handle.opened, one)


def _others(handle: ActorHandle) -> list[ActorHandle]:
    return [other for other in handle.file.open_handles if other is not handle]


def _overlap(ranges: Sequence[Range], others: Sequence[Range]) -> list[Range]:
    return without(ranges, without(ranges, others))
