"""The table of open files."""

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
    """Opens, flushes and closes one export's files on the SMB server.

    Each file has one handle, which carries all NFS users' I/O and locks. SMB cannot upgrade or
    downgrade a handle, so the file is reopened when its references need another mode.
    """

    def __init__(
        self,
        connector: TreeConnector,
        fencing: SessionFencing,
        table: dict[FileRecord, OpenFile],
        resolver: PathResolver,
        reader: DirectoryReader,
        cache: DirectoryCache,
        versions: FileVersions,
    ) -> None:
        self._connector = connector
        self._fencing = fencing
        self._table = table
        self._resolver = resolver
        self._reader = reader
        self._cache = cache
        self._versions = versions
        self._connection: Connection | None = None
        self._verifier_generation = 0

    def record(self, number: int) -> FileRecord | None:
        return next((record for record in self._table if record.number == number), None)

    async def acquire(
        self, resolved: ResolvedPath, access: int, deny: int, is_new: bool, check: OpenCheck
    ) -> tuple[OpenReference, Entry]:
        """Add a reference to a file, opening it if need be.

        Also returns what the server now says of the very file that was opened.
        """
        await self._fencing.require_no_orphans()
        file = self._table.setdefault(resolved.record, OpenFile(resolved.record, check))
        file.is_new |= is_new and not file.references
        reference = OpenReference(file, access, deny)
        file.references.append(reference)
        try:
            await file.check_open(resolved, resolved.entry)
            async with file.handle_mutex.shared():  # A close may be narrowing the handle right now.
                is_enough = file.has_handle and file.mode.covers(file.wanted_mode)
            if not is_enough:
                async with file.handle_mutex.exclusive():
                    if entry := await self._reopen(file, resolved):
                        return reference, entry
            # The open handle keeps its FileId from reuse, so only check that the name still leads
            # to it.
            assert resolved.parent
            named = await self._reader.entry(resolved.parent, resolved.entry.name, afresh=True)
            return reference, await self._confirm(file, resolved, named)
        except BaseException:
            await self.release(reference)
            raise

    async def release(self, reference: OpenReference) -> None:
        reference.file.references.remove(reference)
        await self.downgrade(reference.file)

    async def downgrade(self, file: OpenFile) -> None:
        """Reopen or close a file that needs less access than before, for SMB users' sake."""
        if file.references and file.mode == file.wanted_mode:
            return
        async with file.handle_mutex.exclusive():
            if not file.references:
                await self._close(file)
            elif file.has_handle and not any(held.exclusive for held in file.locks.held):
                with suppress(FileError):  # A file that has lost its name keeps the wider handle.
                    await self._reopen(file, await self._resolver.resolve(file.record))

    @asynccontextmanager
    async def handle(self, file: OpenFile, exclusive: bool = False) -> AsyncIterator[SmbOpen]:
        """Yield the file's SMB handle, reopening it first if the connection was lost."""
        losses = file.locks.losses
        if not file.has_handle:  # The connection was lost, and the handle with it.
            async with file.handle_mutex.exclusive():
                if file.references and not file.has_handle:
                    await self._reopen(file, await self._resolver.resolve(file.record))
        async with file.handle_mutex.exclusive() if exclusive else file.handle_mutex.shared():
            if not (file.opened and file.has_handle) or file.locks.losses != losses:
                raise UnavailableError("an open file's handle or locks were lost", is_outage=False)
            with translated(_AN_OPEN_FILE):
                yield file.opened

    def verifier(self, connection: Connection) -> bytes:
        """Return the write verifier (RFC 8881 18.32.3).

        It changes if unflushed data may be gone.
        """
        return ((connection.serial + self._verifier_generation) % 2**64).to_bytes(8)

    async def begin_write(self, file: OpenFile) -> None:
        """Mark the file as changed before a write.

        A write that fails, or in which the gateway dies, may have changed a part.
        """
        file.time.wrote()
        self.wrote(file)
        await self._versions.save([file.record])

    def wrote(self, file: OpenFile) -> None:
        file.is_dirty, file.is_new = True, False
        self._versions.changed(file.record)
        self._cache.file_changed(file.record)

    def revalidate(self, file: OpenFile) -> None:
        """Make clients read a file again, after they have taken a lock in it.

        SMB users may have written, and the server need not have said so yet, or at all.
        """
        self._versions.may_have_changed(file.record)
        self._cache.file_changed(file.record)

    def note_time(self, record: FileRecord, info: FileInfo) -> None:
        """Note that the gateway has just set the file's mtime, through another handle."""
        file = self._table.get(record)
        if file and file.time.is_written:
            file.time.set(info.modified)
            file.time.moved_by_gateway(info)

    async def flush(self, file: OpenFile, opened: SmbOpen) -> None:
        """Send SMB2 FLUSH, but only after a write, since Samba moves the mtime each time."""
        async with file.flush_mutex:
            if not file.is_dirty:
                return
            file.is_dirty = False
            keeps_time = file.time.own is not None and file.time.was_shown
            self._versions.expect_own_notify(file.record)
            try:
                if keeps_time:
                    before = await opened.change_returning_previous(requests.flush(opened.handle))
                    file.time.observe(before.info, time.monotonic())
                else:
                    file.time.own = None
                    await opened.call_checked(requests.flush(opened.handle))
            except asyncio.CancelledError:
                file.is_dirty = True
                raise
            except SmbError:
                self._verifier_generation += 1
                raise
            self._versions.expect_own_notify(file.record)
            if keeps_time:
                with suppress(SmbError):
                    after = (await opened.inspect()).info
                    if after.size == before.info.size:  # Or else a write has moved it too.
                        file.time.moved_by_gateway(after)
            self._cache.file_changed(file.record)

    async def commit(self, record: FileRecord) -> bytes:
        """Flush the file on the SMB server, and return the write verifier (RFC 8881 18.3).

        A file without an SMB handle needs no FLUSH, since every close flushes first. If the handle
        was lost with unflushed data, the verifier changes, and the client writes that data again.
        """
        if file := self._table.get(record):
            async with file.handle_mutex.shared():
                if file.opened and file.has_handle and file.mode.writes:
                    with translated(_AN_OPEN_FILE):
                        await self.flush(file, file.opened)
                elif not file.has_handle:
                    self._handle_lost(file)
        with translated(_AN_OPEN_FILE):
            return self.verifier((await self._connector.tree()).connection)

    async def flush_all(self, seconds: float) -> int:
        """Flush every written file. Returns how many could not be flushed in that time."""
        written = [file for file in self._table.values() if file.time.is_written]
        left = {file for file in written if file.is_dirty}

        async def flush(file: OpenFile) -> None:
            with suppress(FileError, SmbError):
                await self.commit(file.record)
                left.discard(file)
                if file.opened and file.has_handle:
                    await self._set_time(file, file.opened)

        with suppress(TimeoutError):
            await asyncio.wait_for(map_concurrently(flush, written, _FLUSHES_AT_ONCE), seconds)
        return len(left)

    async def inspect(self, record: FileRecord) -> Entry:
        """Return an open file's entry through its handle, as for one that has no name left."""
        file = self._table.get(record)
        if not (file and file.has_handle):
            raise FileError(Fault.STALE)
        asked_at = time.monotonic()
        async with self.handle(file) as opened:
            info, descriptor = await opened.inspect()
        security = None if descriptor is None else file_security(descriptor, info.attributes)
        info = file.as_shown(info, security, asked_at)
        await self._versions.observe_unwatched(record, info, file.security.raw_descriptor, asked_at)
        return Entry("", 0, record, info, file.security, asked_at)

    def change_unlinked(
        self, record: FileRecord, descriptor: bytes, values: Mapping[str, int]
    ) -> None:
        """Keep new metadata for an open file without a name. `values` are by FileInfo's fields."""
        if not (file := self._table.get(record)):
            raise FileError(Fault.STALE)
        file.unlinked_changes = {"attributes": file.attributes, **file.unlinked_changes, **values}
        file.security = file_security(descriptor, file.unlinked_changes["attributes"])
        if "modified" in values:
            file.time.set(file.unlinked_changes.pop("modified"))
        self._versions.changed(record)

    async def _reopen(self, file: OpenFile, resolved: ResolvedPath) -> Entry | None:
        """Give the file a handle of the mode that its references need.

        None if it had that already.
        """
        old = file.opened if file.has_handle else None
        before = file.mode
        wanted = file.wanted_mode
        if old is None:
            self._handle_lost(file)
            file.opened, entry = await self._open(file, resolved, wanted)
            file.mode = wanted
            return entry
        if before == wanted:
            return None
        await self._flush_and_set_time(file, old)
        if before.excludes(wanted):  # Our own handle would be in the way of the new one.
            await old.close()
        try:
            new, entry = await self._open(file, resolved, wanted)
        except FileError:
            if not old.is_open:
                await self._replace(file, old, None, resolved, before)
            raise
        await self._replace(file, old, new, resolved, wanted)
        return entry

    async def _replace(
        self,
        file: OpenFile,
        old: SmbOpen,
        new: SmbOpen | None,
        resolved: ResolvedPath,
        mode: OpenMode,
    ) -> None:
        """Move the file and its locks from the old handle to a new one."""
        try:
            new = new or (await self._open(file, resolved, mode))[0]
            file.opened, file.mode = new, mode
            with translated(resolved.path):
                await file.locks.move(old, new)
        except FileError:
            await old.close()
            if file.locks.held:
                file.locks.mark_lost()
            raise

    async def _open(
        self, file: OpenFile, resolved: ResolvedPath, mode: OpenMode
    ) -> tuple[SmbOpen, Entry]:
        assert resolved.parent
        await file.check_open(resolved, resolved.entry)
        asked_at = time.monotonic()
        with translated(resolved.path):
            tree = await self._connector.tree()
            opened, seen = await files.open_file(tree, resolved.path, mode.rights, mode.share_mode)
        if tree.connection is not self._connection:
            self._connection = tree.connection
            tree.connection.closed.add_done_callback(self._connection_lost)
        try:
            named = await self._reader.update_if_listed(
                resolved.parent, resolved.entry.name, seen, asked_at
            )
            return opened, await self._confirm(file, resolved, named)
        except BaseException:
            await opened.close()
            raise

    async def _close(self, file: OpenFile) -> None:
        if file.opened and file.has_handle:
            await self._flush_and_set_time(file, file.opened, closes=True)
            if file.opened.is_open:
                await file.opened.close()
            file.locks.held = []
        self._handle_lost(file)
        if not file.references and self._table.get(file.record) is file:
            del self._table[file.record]

    async def _flush_and_set_time(
        self, file: OpenFile, opened: SmbOpen, closes: bool = False
    ) -> None:
        if file.is_dirty:
            with suppress(SmbError):  # The verifier tells the client.
                await self.flush(file, opened)
        if file.time.is_written and not file.wanted_mode.writes:
            with suppress(SmbError, FileError):  # The server's own time will have to do.
                await self._set_time(file, opened, closes)
            file.time = WriteTime()
            self._versions.expect_own_notify(file.record)
            self._cache.file_changed(file.record)

    async def _set_time(self, file: OpenFile, opened: SmbOpen, closes: bool = False) -> None:
        """Set the mtime to that of the last write, unless an SMB user has written since.

        Samba keeps a time that is set for as long as the handle lasts, whoever writes.
        """
        if file.time.to_set(stays_open=bool(file.references)) is None:
            return
        file.time.observe((await opened.inspect()).info, time.monotonic())
        if (modified := file.time.own) is None:
            return
        self._versions.expect_own_notify(file.record)
        set_mtime = set_info.basic(opened.handle, modified=modified)
        replaced = (await opened.change_returning_previous(set_mtime, closes)).info
        file.time.observe(replaced, time.monotonic())
        if file.time.own is None:  # An SMB user's write came in between.
            path = (await self._resolver.resolve(file.record)).path
            again, seen = await files.open_metadata(opened.tree, path, rights.WRITE_ATTRIBUTES)
            try:
                if (seen.info.file_id, seen.info.modified) == (replaced.file_id, modified):
                    await again.call_checked(
                        set_info.basic(again.handle, modified=replaced.modified)
                    )
            finally:
                await again.close()

    def _handle_lost(self, file: OpenFile) -> None:
        """Account for a handle that has gone: change the verifier, and report its locks lost."""
        if file.is_dirty:
            file.is_dirty = False
            self._verifier_generation += 1
        if file.locks.held:
            file.locks.mark_lost()

    def _connection_lost(self, _: asyncio.Future[None]) -> None:
        for file in list(self._table.values()):
            if not file.has_handle:
                self._handle_lost(file)

    async def _confirm(self, file: OpenFile, resolved: ResolvedPath, entry: Entry | None) -> Entry:
        if entry is None or entry.record is not file.record:
            raise FileError(Fault.NOT_FOUND, "another file has taken its place")
        await file.check_open(resolved, entry)
        file.size = entry.info.size
        return entry
