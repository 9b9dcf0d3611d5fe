"""Byte-range locks on the SMB server. This is where an NFS LOCK becomes an SMB2 LOCK.

SMB locks (MS-SMB2 3.3.5.14) cannot be split, merged or upgraded, only taken and released whole.
What can be taken before the old is released is. The rest leaves a gap of one compound request.
"""

from collections.abc import Callable, Sequence

from gateway.common.ranges import Range, is_covered, merged, without
from gateway.smb.files import SmbOpen
from gateway.smb.status import NtStatus
from gateway.smb.wire import requests
from gateway.smb.wire.header import Reply

_REFUSALS = (NtStatus.LOCK_NOT_GRANTED, NtStatus.FILE_LOCK_CONFLICT)
_LAST_END = 2**64 - 1


class SmbLocks:
    """The locks on one SMB handle, which are the union of the NFS locks that it carries."""

    def __init__(self) -> None:
        self.held: list[Range] = []
        self.losses = 0
        self.on_lost: Callable[[], None] = lambda: None

    async def set_ranges(self, opened: SmbOpen, wanted: Sequence[Range]) -> bool:
        """Hold exactly these ranges.

        Returns False if an SMB user conflicts. The old locks are then held as before, or else
        reported through `on_lost`.
        """
        wanted = merged(_clamped(wanted))
        kept = [held for held in self.held if is_covered(held, wanted)]
        dropped = [held for held in self.held if not is_covered(held, wanted)]
        missing = without(wanted, kept)
        late = [one for one in missing if one.exclusive and any(map(one.overlaps, dropped))]
        early = sorted(set(missing) - set(late))
        if not await _unlock_and_lock(opened, lock=early):
            return False
        self.held = kept + early
        if await _unlock_and_lock(opened, unlock=dropped, lock=late):
            self.held += late
            return True
        was_ours = any(held.exclusive and held.overlaps(one) for held in dropped for one in late)
        self.held = kept
        if await _unlock_and_lock(opened, unlock=early, lock=dropped):
            self.held += dropped
            if not was_ours:
                return False
        await self.release_all(opened)
        return False

    async def test(self, opened: SmbOpen, wanted: Range) -> bool:
        """Return whether no SMB user holds a conflicting lock. SMB tells that only by trying."""
        trial = without(_clamped([wanted]), self.held)
        if not await _unlock_and_lock(opened, lock=trial):
            return False
        return await _unlock_and_lock(opened, unlock=trial)

    def blocking_writes(self, start: int, end: int) -> list[Range]:
        """Return the shared locks in this range, which block even their own handle's writes."""
        span = Range(start, end, True)
        return [held for held in self.held if not held.exclusive and held.overlaps(span)]

    async def unlock_for_write(self, opened: SmbOpen, ranges: Sequence[Range]) -> None:
        """Release these locks until `restore`."""
        await _unlock_and_lock(opened, unlock=ranges)
        self.held = sorted(set(self.held) - set(ranges))

    async def restore(self, opened: SmbOpen, ranges: Sequence[Range]) -> None:
        """Take these locks again, or report all as lost if an SMB user has come between."""
        if await _unlock_and_lock(opened, lock=ranges):
            self.held += ranges
        else:
            await self.release_all(opened)

    async def move(self, old: SmbOpen, new: SmbOpen) -> None:
        """Carry the locks to another handle, and close the old one."""
        shared = [held for held in self.held if not held.exclusive]
        exclusive = [held for held in self.held if held.exclusive]
        has_shared = await _unlock_and_lock(new, lock=shared)
        await old.close()
        self.held = shared if has_shared else []
        await (self.restore(new, exclusive) if has_shared else self.release_all(new))

    async def release_all(self, opened: SmbOpen) -> None:
        held = self.held
        self.mark_lost()
        await _unlock_and_lock(opened, unlock=held)

    def mark_lost(self) -> None:
        self.held = []
        self.losses += 1
        self.on_lost()


def _clamped(ranges: Sequence[Range]) -> list[Range]:
    """Cut ranges to what SMB can lock. Its 64-bit length is one too short for every byte."""
    return [one._replace(end=min(one.end, _LAST_END)) for one in ranges if one.start < _LAST_END]


async def _unlock_and_lock(
    opened: SmbOpen, *, unlock: Sequence[Range] = (), lock: Sequence[Range] = ()
) -> bool:
    """Send the SMB2 LOCK requests, in one round trip. False if another's lock conflicts."""
    chain = [requests.unlock(opened.handle, unlock)] if unlock else []
    chain += [requests.lock(opened.handle, lock)] if lock else []
    replies: list[Reply] = await opened.call(*chain) if chain else []
    return all(reply.status not in _REFUSALS and reply.check() for reply in replies)
