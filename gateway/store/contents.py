"""The data and the locks of one open file."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from gateway.common import dos
from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.common.ranges import Range
from gateway.smb import edits, files, requests
from gateway.smb.files import Opened
from gateway.store.open_file import OpenFile
from gateway.store.opens import OpenFiles

# A write this far beyond the end means a hole, and not just writes that overtook each other.
_HOLE = 2**16


class Contents:
    def __init__(self, opens: OpenFiles, file: OpenFile) -> None:
        self._opens = opens
        self._file = file

    async def read(self, offset: int, count: int) -> tuple[memoryview, bool]:
        """Returns the data, and whether the file ends with it."""
        file = self._file
        async with self._opens.handle(file) as opened:
            data = await opened.read(offset, count)
            if len(data) < count:
                return data, True
            if offset + count >= file.size:  # The file may have grown since.
                file.size = (await opened.inspect()).info.size
        return data, offset + count >= file.size

    async def write(self, offset: int, data: memoryview, stable: bool) -> tuple[int, bool, bytes]:
        """Returns the count, whether the data was flushed, and the write verifier."""
        stable = stable or await self._is_uncacheable()
        written = 0
        async with self._writing(offset, offset + len(data), changes=bool(data)) as opened:
            verifier = self._opens.verifier(opened.tree.connection)
            while written < len(data):
                piece = data[written : written + opened.tree.agreement.max_transfer]
                (reply,) = await opened.call(requests.write(opened.handle, offset + written, piece))
                count = edits.bytes_written(reply)
                written += count
                if count < len(piece):
                    break
            self._file.size = max(self._file.size, offset + written) if written else self._file.size
        if stable:
            async with self._opens.handle(self._file) as opened:
                await self._opens.flush(self._file, opened)
                if verifier != self._opens.verifier(opened.tree.connection):
                    raise UnavailableError(
                        "a write may have been lost before it was flushed", is_outage=False
                    )
        return written, stable, verifier

    async def resize(self, size: int) -> None:
        was_new = self._file.is_new
        async with self._writing(0, 0) as opened:
            # Some clients truncate what they have just made, of which no older size can come back.
            if was_new and not size and not (await opened.inspect()).info.size:
                return
            if size - self._file.size >= _HOLE:
                await opened.call(edits.set_sparse(opened.handle))  # Not every server can.
            await opened.do(edits.set_size(opened.handle, size))
            self._file.size = size
            await self._opens.flush(self._file, opened)  # No COMMIT will follow, here or below.

    async def allocate(self, end: int) -> None:
        """SMB reserves space only by growing a file, and Samba only with `strict allocate`."""
        async with self._writing(0, 0) as opened:
            size = (await opened.inspect()).info.size
            if end > size:
                if end - size > (await files.space(opened.tree, "")).available:
                    raise FileError(Fault.NO_SPACE)
                await opened.do(edits.set_size(opened.handle, end))
            await self._opens.flush(self._file, opened)

    async def deallocate(self, start: int, end: int) -> None:
        async with self._writing(start, end) as opened:
            end = min(end, (await opened.inspect()).info.size)
            if start < end:
                await opened.call(edits.set_sparse(opened.handle))
                await opened.do(edits.zero(opened.handle, start, end))
            await self._opens.flush(self._file, opened)

    async def layout(self, start: int, end: int) -> tuple[list[tuple[int, int]], int]:
        """The stretches between these offsets that hold data, and the file's size."""
        async with self._opens.handle(self._file) as opened:
            info = (await opened.inspect()).info
            end, stretches = min(end, info.size), None
            if start < end and info.attributes & dos.SPARSE:
                (reply,) = await opened.call(edits.query_data_ranges(opened.handle, start, end))
                stretches = edits.parse_data_ranges(reply)
        stretches = [(start, end)] if stretches is None else stretches
        clipped = ((max(first, start), min(last, end)) for first, last in stretches)
        return [(first, last) for first, last in clipped if first < last], info.size

    async def copy_from(
        self, other: "Contents", source: int, target: int, count: int
    ) -> tuple[int, bytes]:
        """Returns how much was copied, and the write verifier."""
        async with self._opens.handle(other._file) as origin:
            (key,) = await origin.call(edits.request_copy_key(origin.handle))
        copied, stable = 0, await self._is_uncacheable()
        async with self._writing(target, target + count, changes=bool(count)) as opened:
            verifier = self._opens.verifier(opened.tree.connection)
            while copied < count:
                request = edits.copy(
                    opened.handle, key, source + copied, target + copied, count - copied
                )
                (reply,) = await opened.call(request)
                if not origin.is_open:
                    raise FileError(Fault.CHANGED)
                if not (step := edits.bytes_copied(reply)):
                    break
                copied += step
            if stable:
                await self._opens.flush(self._file, opened)
        return copied, verifier

    async def clone_from(self, other: "Contents", source: int, target: int, count: int) -> None:
        async with self._opens.handle(other._file) as origin:
            if not await files.can_clone(origin.tree):
                raise FileError(Fault.NOT_SUPPORTED)
        async with self._writing(target, target + count) as opened:
            if (await opened.inspect()).info.size < target + count:
                await opened.do(edits.set_size(opened.handle, target + count))
            await opened.do(edits.clone(opened.handle, origin.handle, source, target, count))
            await self._opens.flush(self._file, opened)

    async def hold(self, ranges: Sequence[Range], on_lost: Callable[[], None]) -> bool:
        """Hold exactly these ranges against SMB users. False if one of them is in the way."""
        locks = self._file.locks
        if not ranges and not locks.held:
            return True
        locks.on_lost = on_lost
        async with self._opens.handle(self._file, alone=True) as opened:
            return await locks.become(opened, ranges)

    async def is_free(self, wanted: Range) -> bool:
        async with self._opens.handle(self._file, alone=True) as opened:
            return await self._file.locks.is_free(opened, wanted)

    async def _is_uncacheable(self) -> bool:
        return self._file.record.marks.uncacheable

    @asynccontextmanager
    async def _writing(self, start: int, end: int, changes: bool = True) -> AsyncIterator[Opened]:
        """Among NFS users locks are advisory, so our own shared ones are lifted for a write.

        A change of size needs no range: locks do not stop it.
        """
        file, locks = self._file, self._file.locks
        is_blocked = bool(locks.blocking_writes(start, end))
        async with self._opens.handle(file, alone=is_blocked) as opened:
            lifted = locks.blocking_writes(start, end)
            if lifted and not is_blocked:
                raise FileError(Fault.CHANGED)
            if start - file.size >= _HOLE and not file.is_dirty:
                await opened.call(edits.set_sparse(opened.handle))
            await locks.lift(opened, lifted)
            if changes:  # Before as well as after, as a write that fails may have changed a part.
                self._opens.wrote(file)
            try:
                yield opened
            finally:
                if changes:
                    self._opens.wrote(file, file.modified)
                if lifted and not opened.is_open:
                    locks.lose()
                elif lifted:
                    await locks.restore(opened, lifted)
