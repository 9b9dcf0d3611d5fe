"""Getting what was written to the server's disk, and the write verifier that vouches for it."""

import asyncio
import secrets
import time
from contextlib import suppress

from gateway.acl import rights
from gateway.common.errors import FileError
from gateway.smb import files
from gateway.smb.files import SmbOpen
from gateway.smb.status import SmbError
from gateway.smb.wire import requests, set_info
from gateway.store.cache.directories import DirectoryCache
from gateway.store.change_attribute import FileVersions
from gateway.store.errors import translated
from gateway.store.lookup.resolver import PathResolver
from gateway.store.open_files.open_file import AN_OPEN_FILE, WRITE, ActorHandle, OpenFile
from gateway.store.open_files.write_time import WriteTime


class Flusher:
    """Accounts for one export's writes, flushes them, and leaves each file the right mtime."""

    def __init__(
        self, resolver: PathResolver, cache: DirectoryCache, versions: FileVersions
    ) -> None:
        self._resolver = resolver
        self._cache = cache
        self._versions = versions
        self._verifier = secrets.randbits(63)

    @property
    def verifier(self) -> bytes:
        """The write verifier (RFC 8881 18.32.3). It changes if unflushed data may be gone."""
        return self._verifier.to_bytes(8)

    async def begin_write(self, handle: ActorHandle) -> None:
        """Mark the file as changed before a write.

        A write that fails, or in which the gateway dies, may have changed a part.
        """
        handle.file.time.wrote()
        self.wrote(handle)
        await self._versions.save([handle.file.record])

    def wrote(self, handle: ActorHandle) -> None:
        handle.is_dirty, handle.file.is_new = True, False
        self._versions.changed(handle.file.record)
        self._cache.file_changed(handle.file.record)

    def handle_lost(self, handle: ActorHandle) -> None:
        if handle.is_dirty:
            handle.is_dirty = False
            self._verifier += 1

    async def flush(self, handle: ActorHandle, opened: SmbOpen) -> None:
        """Send SMB2 FLUSH, but only after a write, since Samba moves the mtime each time."""
        file = handle.file
        async with file.flush_mutex:
            if not handle.is_dirty:
                return
            handle.is_dirty = False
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
                handle.is_dirty = True
                raise
            except SmbError:
                self._verifier += 1
                raise
            self._versions.expect_own_notify(file.record)
            if keeps_time:
                with suppress(SmbError):
                    after = (await opened.inspect()).info
                    if after.size == before.info.size:  # Or else a write has moved it too.
                        file.time.moved_by_gateway(after)
            self._cache.file_changed(file.record)

    async def commit(self, file: OpenFile) -> None:
        """Flush each of a file's handles. One that was lost with data changes the verifier."""
        async with file.handle_mutex.shared():
            for handle in list(file.handles.values()):
                if handle.opened and handle.is_open and handle.mode.writes:
                    with translated(AN_OPEN_FILE):
                        await self.flush(handle, handle.opened)
                elif not handle.is_open:
                    async with file.flush_mutex:  # A flush may be failing right now.
                        self.handle_lost(handle)

    async def before_closing(
        self, handle: ActorHandle, opened: SmbOpen, closes: bool = False
    ) -> None:
        """Flush a handle that is to be closed or replaced, and set the time if it stops writing.

        With `closes` the handle may be closed in the same round trip.
        """
        file = handle.file
        if handle.is_dirty:
            with suppress(SmbError):  # The verifier tells the client.
                await self.flush(handle, opened)
        if file.time.is_written and handle.mode.writes and not handle.wanted_mode.writes:
            with suppress(SmbError, FileError):  # The server's own time will have to do.
                await self.set_time(file, opened, closes)
            if not any(reference.access & WRITE for reference in file.references):
                file.time = WriteTime()
            self._versions.expect_own_notify(file.record)
            self._cache.file_changed(file.record)

    async def set_time(self, file: OpenFile, opened: SmbOpen, closes: bool = False) -> None:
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
