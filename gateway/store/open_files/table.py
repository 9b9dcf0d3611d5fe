"""Open files. Each has one SMB handle, which carries all NFS users' I/O and locks."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress

from gateway.acl import rights
from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.common.tasks import map_concurrently
from gateway.database.records import FileRecord
from gateway.policy.model.values import file_security
from gateway.smb import files
from gateway.smb.files import SmbOpen
from gateway.smb.status import SmbError
from gateway.smb.transport.connection import Connection
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.wire import requests, set_info
from gateway.smb.wire.info import FileInfo
from gateway.store.cache.directories import DirectoryCache
from gateway.store.change_attribute import FileVersions
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.errors import translated
from gateway.store.fencing import SessionFencing
from gateway.store.lookup.reader import DirectoryReader
from gateway.store.lookup.resolver import PathResolver
from gateway.store.open_files.open_file import OpenCheck, OpenFile, OpenMode, OpenReference
from gateway.store.open_files.write_time import WriteTime

_AN_OPEN_FILE = "an open file"
_FLUSHES_AT_ONCE = 64


class OpenFiles:
    def __init__(
        self,
        link: TreeConnector,
        sessions: SessionFencing,
        table: dict[FileRecord, OpenFile],
        locator: PathResolver,
        reader: DirectoryReader,
        cache: DirectoryCache,
        versions: FileVersions,
    ) -> None:
        self._link = link
        self._sessions = sessions
        self._table = table
        self._locator = locator
        self._reader = reader
        self._cache = cache
        self._versions = versions
        self._connection: Connection | None = None
        self._mishaps = 0

    def record(self, number: int) -> FileRecord | None:
        return next((record for record in self._table if record.number == number), None)

    async def acquire(
        self, located: ResolvedPath, access: int, deny: int, is_new: bool, check: OpenCheck
    ) -> tuple[OpenReference, Entry]:
        """Also returns what the server now says of the very file that was opened."""
        await self._sessions.require_no_orphans()
        file = self._table.setdefault(located.record, OpenFile(located.record, check))
        file.is_new |= is_new and not file.uses
        use = OpenReference(file, access, deny)
        file.uses.append(use)
        try:
            await file.check_open(located, located.entry)
            async with file.gate.shared():  # A close may be narrowing the handle right now.
                is_enough = file.is_held and file.shape.covers(file.wanted_shape)
            if not is_enough:
                async with file.gate.alone():
                    if entry := await self._reshape(file, located):
                        return use, entry
            # No other file can have its id, so the name is all there is to confirm.
            assert located.parent
            named = await self._reader.entry(located.parent, located.entry.name, afresh=True)
            return use, await self._confirm(file, located, named)
        except BaseException:
            await self.release(use)
            raise

    async def release(self, use: OpenReference) -> None:
        use.file.uses.remove(use)
        await self.narrow(use.file)

    async def narrow(self, file: OpenFile) -> None:
        """Hold no more of the file than its remaining uses need, for SMB users' sake."""
        if file.uses and file.shape == file.wanted_shape:
            return
        async with file.gate.alone():
            if not file.uses:
                await self._close(file)
            elif file.is_held and not any(held.exclusive for held in file.locks.held):
                with suppress(FileError):  # A file that has lost its name keeps the wider handle.
                    await self._reshape(file, await self._locator.locate(file.record))

    @asynccontextmanager
    async def handle(self, file: OpenFile, alone: bool = False) -> AsyncIterator[SmbOpen]:
        losses = file.locks.losses
        if not file.is_held:  # The connection was lost, and the handle with it.
            async with file.gate.alone():
                if file.uses and not file.is_held:
                    await self._reshape(file, await self._locator.locate(file.record))
        async with file.gate.alone() if alone else file.gate.shared():
            if not (file.opened and file.is_held) or file.locks.losses != losses:
                raise UnavailableError("an open file's handle or locks were lost", is_outage=False)
            with translated(_AN_OPEN_FILE):
                yield file.opened

    def verifier(self, connection: Connection) -> bytes:
        """Changes whenever data that was written but not flushed may be gone."""
        return ((connection.serial + self._mishaps) % 2**64).to_bytes(8)

    async def begin_write(self, file: OpenFile) -> None:
        """A write that fails, or that the gateway does not outlive, may have changed a part."""
        file.time.wrote()
        self.wrote(file)
        await self._versions.save([file.record])

    def wrote(self, file: OpenFile) -> None:
        file.is_dirty, file.is_new = True, False
        self._versions.changed(file.record)
        self._cache.changed(file.record)

    def revalidate(self, file: OpenFile) -> None:
        """SMB users may have written, and the server need not have said so yet, or at all."""
        self._versions.may_have_changed(file.record)
        self._cache.changed(file.record)

    def note_time(self, record: FileRecord, info: FileInfo) -> None:
        """The mtime has just been set, through another handle."""
        file = self._table.get(record)
        if file and file.time.is_written:
            file.time.set(info.modified)
            file.time.moved_by_gateway(info)

    async def flush(self, file: OpenFile, opened: SmbOpen) -> None:
        """Only if there is anything to flush, since Samba moves the mtime each time."""
        async with file.flushing:
            if not file.is_dirty:
                return
            file.is_dirty = False
            keeps_time = file.time.own is not None and file.time.was_shown
            self._versions.expect_echo(file.record)
            try:
                if keeps_time:
                    before = await opened.exchange(requests.flush(opened.handle))
                    file.time.see(before.info, time.monotonic())
                else:
                    file.time.own = None
                    await opened.do(requests.flush(opened.handle))
            except asyncio.CancelledError:
                file.is_dirty = True
                raise
            except SmbError:
                self._mishaps += 1
                raise
            self._versions.expect_echo(file.record)
            if keeps_time:
                with suppress(SmbError):
                    after = (await opened.inspect()).info
                    if after.size == before.info.size:  # Or else a write has moved it too.
                        file.time.moved_by_gateway(after)
            self._cache.changed(file.record)

    async def commit(self, record: FileRecord) -> bytes:
        """A handle is flushed before it is given up, so a file without one has nothing pending."""
        if file := self._table.get(record):
            async with file.gate.shared():
                if file.opened and file.is_held and file.shape.writes:
                    with translated(_AN_OPEN_FILE):
                        await self.flush(file, file.opened)
                elif not file.is_held:
                    self._abandon(file)
        with translated(_AN_OPEN_FILE):
            return self.verifier((await self._link.tree()).connection)

    async def flush_all(self, seconds: float) -> int:
        """Returns how many files could not be flushed in that time."""
        written = [file for file in self._table.values() if file.time.is_written]
        left = {file for file in written if file.is_dirty}

        async def flush(file: OpenFile) -> None:
            with suppress(FileError, SmbError):
                await self.commit(file.record)
                left.discard(file)
                if file.opened and file.is_held:
                    await self._set_time(file, file.opened)

        with suppress(TimeoutError):
            await asyncio.wait_for(map_concurrently(flush, written, _FLUSHES_AT_ONCE), seconds)
        return len(left)

    async def inspect(self, record: FileRecord) -> Entry:
        """For a file that has lost its name, and lives on only through the handle."""
        file = self._table.get(record)
        if not (file and file.is_held):
            raise FileError(Fault.STALE)
        asked_at = time.monotonic()
        async with self.handle(file) as opened:
            info, descriptor = await opened.inspect()
        subject = None if descriptor is None else file_security(descriptor, info.attributes)
        info = file.as_shown(info, subject, asked_at)
        await self._versions.see_one(record, info, file.subject.raw_descriptor, asked_at)
        return Entry("", 0, record, info, file.subject, asked_at)

    def change_unlinked(
        self, record: FileRecord, descriptor: bytes, values: Mapping[str, int]
    ) -> None:
        """Of an open file that has no name. `values` are by the fields of FileInfo."""
        if not (file := self._table.get(record)):
            raise FileError(Fault.STALE)
        file.kept = {"attributes": file.attributes, **file.kept, **values}
        file.subject = file_security(descriptor, file.kept["attributes"])
        if "modified" in values:
            file.time.set(file.kept.pop("modified"))
        self._versions.changed(record)

    async def _reshape(self, file: OpenFile, located: ResolvedPath) -> Entry | None:
        """Give the file the handle that its uses need. None if it had that already."""
        old, before, wanted = file.opened if file.is_held else None, file.shape, file.wanted_shape
        if old is None:
            self._abandon(file)
            file.opened, entry = await self._open(file, located, wanted)
            file.shape = wanted
            return entry
        if before == wanted:
            return None
        await self._settle(file, old)
        if before.excludes(wanted):  # Our own handle would be in the way of the new one.
            await old.close()
        try:
            new, entry = await self._open(file, located, wanted)
        except FileError:
            if not old.is_open:
                await self._replace(file, old, None, located, before)
            raise
        await self._replace(file, old, new, located, wanted)
        return entry

    async def _replace(
        self,
        file: OpenFile,
        old: SmbOpen,
        new: SmbOpen | None,
        located: ResolvedPath,
        shape: OpenMode,
    ) -> None:
        try:
            new = new or (await self._open(file, located, shape))[0]
            file.opened, file.shape = new, shape
            with translated(located.path):
                await file.locks.move(old, new)
        except FileError:
            await old.close()
            if file.locks.held:
                file.locks.lose()
            raise

    async def _open(
        self, file: OpenFile, located: ResolvedPath, shape: OpenMode
    ) -> tuple[SmbOpen, Entry]:
        assert located.parent
        await file.check_open(located, located.entry)
        asked_at = time.monotonic()
        with translated(located.path):
            tree = await self._link.tree()
            opened, seen = await files.open_file(tree, located.path, shape.rights, shape.share_mode)
        if tree.connection is not self._connection:
            self._connection = tree.connection
            tree.connection.closed.add_done_callback(self._connection_lost)
        try:
            named = await self._reader.file(located.parent, located.entry.name, seen, asked_at)
            return opened, await self._confirm(file, located, named)
        except BaseException:
            await opened.close()
            raise

    async def _close(self, file: OpenFile) -> None:
        if file.opened and file.is_held:
            await self._settle(file, file.opened, closes=True)
            if file.opened.is_open:
                await file.opened.close()
            file.locks.held = []
        self._abandon(file)
        if not file.uses and self._table.get(file.record) is file:
            del self._table[file.record]

    async def _settle(self, file: OpenFile, opened: SmbOpen, closes: bool = False) -> None:
        if file.is_dirty:
            with suppress(SmbError):  # The verifier tells the client.
                await self.flush(file, opened)
        if file.time.is_written and not file.wanted_shape.writes:
            with suppress(SmbError, FileError):  # The server's own time will have to do.
                await self._set_time(file, opened, closes)
            file.time = WriteTime()
            self._versions.expect_echo(file.record)
            self._cache.changed(file.record)

    async def _set_time(self, file: OpenFile, opened: SmbOpen, closes: bool = False) -> None:
        """Samba holds to a time that is set for as long as the handle lasts, whoever writes."""
        if file.time.to_set(stays_open=bool(file.uses)) is None:
            return
        file.time.see((await opened.inspect()).info, time.monotonic())
        if (modified := file.time.own) is None:
            return
        self._versions.expect_echo(file.record)
        dating = set_info.basic(opened.handle, modified=modified)
        replaced = (await opened.exchange(dating, closes)).info
        file.time.see(replaced, time.monotonic())
        if file.time.own is None:  # An SMB user's write came in between.
            path = (await self._locator.locate(file.record)).path
            again, seen = await files.open_metadata(opened.tree, path, rights.WRITE_ATTRIBUTES)
            try:
                if (seen.info.file_id, seen.info.modified) == (replaced.file_id, modified):
                    await again.do(set_info.basic(again.handle, modified=replaced.modified))
            finally:
                await again.close()

    def _abandon(self, file: OpenFile) -> None:
        """The handle is gone. Own up to whatever went with it."""
        if file.is_dirty:
            file.is_dirty = False
            self._mishaps += 1
        if file.locks.held:
            file.locks.lose()

    def _connection_lost(self, _: asyncio.Future[None]) -> None:
        for file in list(self._table.values()):
            if not file.is_held:
                self._abandon(file)

    async def _confirm(self, file: OpenFile, located: ResolvedPath, entry: Entry | None) -> Entry:
        if entry is None or entry.record is not file.record:
            raise FileError(Fault.NOT_FOUND, "another file has taken its place")
        await file.check_open(located, entry)
        file.size = entry.info.size
        return entry
