"""Reading, writing, sizing and copying an open file."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from gateway.acl import rights
from gateway.common import dos
from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.common.ranges import Range, is_covered, merged, without
from gateway.smb import files
from gateway.smb.files import SmbOpen
from gateway.smb.status import NtStatus
from gateway.smb.wire import fsctl, requests, set_info
from gateway.store.open_files import shared_locks, sizes
from gateway.store.open_files.open_file import ActorHandle, Written
from gateway.store.open_files.table import OpenFiles

# A write this far beyond the end means a hole, and not just writes that overtook each other.
_HOLE = 2**16


class FileIo:
    """The data operations on one open file, through one actor's SMB handle."""

    def __init__(self, open_files: OpenFiles, handle: ActorHandle) -> None:
        self._open_files = open_files
        self._flusher = open_files.flusher
        self._handle = handle
        self._file = handle.file

    async def read(self, offset: int, count: int) -> tuple[memoryview, bool]:
        """Read with SMB2 READ. Also returns whether the file ends with the data."""
        file = self._file
        async with self._open_files.using(self._handle) as opened:
            if not opened.access & rights.READ_DATA:  # Another's handle must not read for it.
                raise FileError(Fault.DENIED)
            if file.is_truncated:
                count = max(0, min(count, file.size - offset))
            data = memoryview(b"")
            for through, start, end in self._parts(offset, offset + count):
                part = await through.read(start, end - start)
                data = memoryview(b"".join((data, part))) if data else part
                if len(part) < end - start:
                    return data, True
            if offset + count >= file.size:  # The file may have grown since.
                file.size = await self._size(opened)
        return data, offset + count >= file.size

    async def write(self, offset: int, data: memoryview, stable: bool) -> Written:
        """Write with SMB2 WRITE, and with `stable` follow it with FLUSH."""
        written = 0
        async with self._writing(offset, offset + len(data), changes=bool(data)) as opened:
            verifier = self._flusher.verifier
            for through, start, end in self._parts(offset, offset + len(data)):
                written += await _write(through, start, data[start - offset : end - offset])
                if offset + written < end:
                    break
            self._file.size = max(self._file.size, offset + written) if written else self._file.size
        if stable:
            async with self._open_files.using(self._handle) as opened:
                await self._flusher.flush(self._handle, opened)
                if verifier != self._flusher.verifier:
                    raise UnavailableError(
                        "a write may have been lost before it was flushed", is_outage=False
                    )
        return Written(written, stable, verifier)

    async def resize(self, size: int) -> None:
        """Set the size with FileEndOfFileInformation, and flush."""
        file = self._file
        # Some clients truncate what they have just made, of which no older size can come back.
        if file.is_new and not size:
            async with self._open_files.using(self._handle) as opened:
                if not await self._size(opened):
                    return
        async with self._writing(0, 0, exclusive=True) as opened:
            if size - file.size >= _HOLE:
                await opened.call(fsctl.set_sparse(opened.handle))  # Not every server can.
            async with sizes.detecting_too_large(opened, size):
                (reply,) = await opened.call(set_info.end_of_file(opened.handle, size))
                if reply.status == NtStatus.OBJECT_NAME_NOT_FOUND:
                    await self._resize_replaced(opened, size)
                else:
                    reply.check()
            file.size = size
            await self._flusher.flush(self._handle, opened)  # No COMMIT will follow, here or below.

    async def allocate(self, end: int) -> None:
        """Grow the file to at least `end`.

        SMB reserves space only by growing a file, and Samba only with `strict allocate`.
        """
        async with self._open_files.using(self._handle) as opened:
            missing = end - await self._size(opened)
            if missing <= 0:
                await self._flusher.flush(self._handle, opened)  # The size may be a recent write's.
                return
            if missing > (await files.space(opened.tree, "")).available:
                raise FileError(Fault.NO_SPACE)
        async with self._writing(end - 1, end, exclusive=True) as opened:
            await self._grow(end)
            await self._flusher.flush(self._handle, opened)

    async def deallocate(self, start: int, end: int) -> None:
        """Punch a hole with FSCTL_SET_ZERO_DATA, and flush."""
        async with self._writing(start, end) as opened:
            await self._zero(start, min(end, await self._size(opened)))
            await self._flusher.flush(self._handle, opened)

    async def allocated_ranges(self, start: int, end: int) -> tuple[list[tuple[int, int]], int]:
        """Return the ranges that hold data (FSCTL_QUERY_ALLOCATED_RANGES), and the file's size."""
        async with self._open_files.using(self._handle) as opened:
            info = (await opened.inspect()).info
            size = self._file.size if self._file.is_truncated else info.size
            end = min(end, size)
            ranges = None
            if start < end and info.attributes & dos.SPARSE:
                (reply,) = await opened.call(
                    fsctl.query_allocated_ranges(opened.handle, start, end)
                )
                ranges = fsctl.parse_allocated_ranges(reply)
        ranges = [(start, end)] if ranges is None else ranges
        clipped = ((max(first, start), min(last, end)) for first, last in ranges)
        return [(first, last) for first, last in clipped if first < last], size

    async def copy_from(
        self, other: "FileIo", source: int, target: int, count: int, stable: bool
    ) -> tuple[int, bytes]:
        """Copy with FSCTL_SRV_COPYCHUNK_WRITE. Returns the count and the write verifier."""
        async with self._open_files.using(other._handle) as origin:
            self._require_one_session(other, source, target, count)
            (key,) = await origin.call(fsctl.request_resume_key(origin.handle))
        copied = 0
        async with self._writing(target, target + count, changes=bool(count)) as opened:
            verifier = self._flusher.verifier
            while copied < count:
                request = fsctl.copychunk_write(
                    opened.handle, key, source + copied, target + copied, count - copied
                )
                reply = await sizes.call_despite_growth_lock(opened, request)
                if not origin.is_open:
                    raise FileError(Fault.CHANGED)
                async with sizes.detecting_too_large(opened, target + count, count):
                    step = fsctl.bytes_copied(reply)
                if not step:
                    break
                copied += step
                self._file.size = max(self._file.size, target + copied)
            if stable:
                await self._flusher.flush(self._handle, opened)
        return copied, verifier

    async def clone_from(self, other: "FileIo", source: int, target: int, count: int) -> None:
        """Share the other file's blocks, with FSCTL_DUPLICATE_EXTENTS_TO_FILE."""
        async with self._open_files.using(other._handle) as origin:
            self._require_one_session(other, source, target, count)
            if not await files.can_clone(origin.tree):
                raise FileError(Fault.NOT_SUPPORTED)
        if not count:
            return
        async with self._writing(target, target + count, exclusive=True) as opened:
            await self._grow(target + count)
            await opened.call_checked(
                fsctl.duplicate_extents(opened.handle, origin.handle, source, target, count)
            )
            await self._flusher.flush(self._handle, opened)

    async def set_locks(self, ranges: Sequence[Range], on_lost: Callable[[], None]) -> bool:
        """Hold exactly these byte ranges on the SMB server. False if an SMB user conflicts."""
        locks = self._handle.locks
        if not ranges and not locks.held:
            return True
        locks.on_lost = on_lost
        async with self._open_files.using(self._handle, exclusive=True) as opened:
            is_more = bool(without(ranges, locks.held))
            is_held = await shared_locks.set_ranges(self._handle, opened, ranges)
        if is_held and is_more:
            self._open_files.revalidate(self._file)
        return is_held

    async def test_lock(self, wanted: Range) -> bool:
        async with self._open_files.using(self._handle, exclusive=True) as opened:
            return await self._handle.locks.test(opened, wanted)

    def _parts(self, start: int, end: int) -> list[tuple[SmbOpen, int, int]]:
        parts = self._file.parts(self._handle, start, end)
        return [(handle.opened, first, last) for handle, first, last in parts if handle.opened]

    def _require_one_session(self, other: "FileIo", source: int, target: int, count: int) -> None:
        """Have the client copy by itself, unless this actor's own handles can do it all."""
        parts = self._file.parts(self._handle, target, target + count)
        parts += other._file.parts(other._handle, source, source + count)
        if any(handle.actor != self._handle.actor for handle, _, _ in parts):
            raise FileError(Fault.CROSSES_EXPORTS)

    async def _size(self, opened: SmbOpen) -> int:
        return self._file.size if self._file.is_truncated else (await opened.inspect()).info.size

    async def _zero(self, start: int, end: int) -> None:
        for opened, first, last in self._parts(start, end) if start < end else ():
            await opened.call(fsctl.set_sparse(opened.handle))
            await opened.call_checked(fsctl.set_zero_data(opened.handle, first, last))

    async def _grow(self, size: int) -> None:
        """Grow the file to at least this size. The caller must have the handles exclusively."""
        file = self._file
        ((handle, _, _),) = file.parts(self._handle, size - 1, size)
        opened = handle.opened
        assert opened
        is_locked = is_covered(Range(size - 1, size, True), merged(handle.locks.held))
        async with sizes.detecting_too_large(opened, size):
            await sizes.grow(opened, size, is_locked)
        file.size = max(file.size, size)

    async def _resize_replaced(self, opened: SmbOpen, size: int) -> None:
        """Resize a file that another has replaced. Samba sets no size on one, but writes to it."""
        file = self._file
        info = (await opened.inspect()).info
        if size < info.size and info.links:
            raise FileError(Fault.IO, "the server cannot truncate a file that has lost its name")
        async with shared_locks.unlocked(self._blocking_writes(0, max(size, info.size))):
            if size > info.size:
                await self._grow(size)
            await self._zero(size, info.size)
            file.is_truncated = size < info.size

    def _blocking_writes(self, start: int, end: int) -> dict[ActorHandle, list[Range]]:
        return {
            handle: ranges
            for handle in self._file.open_handles
            if (ranges := handle.locks.blocking_writes(start, end))
        }

    @asynccontextmanager
    async def _writing(
        self, start: int, end: int, changes: bool = True, exclusive: bool = False
    ) -> AsyncIterator[SmbOpen]:
        """Yield the handle for a write to this range, and account for the change.

        A shared SMB lock blocks even its holder's writes, but NFS locks are advisory. So the
        gateway's own are released for the write. A change of size needs no range, as no lock stops
        it.
        """
        file = self._file
        handle = self._handle
        makes_hole = not exclusive and start - file.size >= _HOLE
        exclusive = exclusive or bool(self._blocking_writes(start, end))
        async with self._open_files.using(handle, exclusive) as opened:
            lifted = self._blocking_writes(start, end)
            if lifted and not exclusive:
                raise FileError(Fault.CHANGED)
            if makes_hole and not handle.is_dirty:
                await opened.call(fsctl.set_sparse(opened.handle))
            if changes:
                await self._flusher.begin_write(handle)
            async with shared_locks.unlocked(lifted):
                try:
                    yield opened
                finally:
                    if changes:
                        self._flusher.wrote(handle)


async def _write(opened: SmbOpen, offset: int, data: memoryview) -> int:
    """Return how many of the bytes could be written."""
    written = 0
    while written < len(data):
        piece = data[written : written + opened.tree.negotiated.max_transfer]
        request = requests.write(opened.handle, offset + written, piece)
        async with sizes.detecting_too_large(opened, offset + len(data), len(data)):
            count = requests.bytes_written(await sizes.call_despite_growth_lock(opened, request))
        written += count
        if count < len(piece):
            break
    return written
