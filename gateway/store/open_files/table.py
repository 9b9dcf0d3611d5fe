"""The table of open files."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial
from weakref import WeakSet

from cachetools import LRUCache

from gateway.acl import rights
from gateway.common import dos
from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.common.tasks import map_concurrently
from gateway.database.records import FileRecord
from gateway.policy.model.values import file_security
from gateway.smb import files, read_only
from gateway.smb.files import InfoAndDescriptor, SmbOpen
from gateway.smb.status import SmbError
from gateway.smb.transport.session import Session
from gateway.smb.transport.tree import Tree
from gateway.smb.wire.info import FileInfo
from gateway.store.actors import Actor
from gateway.store.cache.directories import DirectoryCache
from gateway.store.change_attribute import FileVersions
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.errors import translated
from gateway.store.fencing import SessionFencing
from gateway.store.lookup.confirmations import Confirmations
from gateway.store.lookup.reader import DirectoryReader
from gateway.store.lookup.resolver import PathResolver
from gateway.store.open_files.flushing import Flusher
from gateway.store.open_files.open_file import (
    AN_OPEN_FILE,
    ActorHandle,
    OpenCheck,
    OpenFile,
    OpenMode,
    OpenReference,
    rights_for,
)

_FLUSHES_AT_ONCE = 64


class OpenFiles:
    """Opens and closes one export's files on the SMB server.

    A file has one handle for each actor, which carries that actor's I/O and locks. SMB cannot
    upgrade or downgrade a handle, so the file is reopened when its references need another mode.
    """

    def __init__(
        self,
        fencing: SessionFencing,
        table: dict[FileRecord, OpenFile],
        resolver: PathResolver,
        reader: DirectoryReader,
        confirmations: Confirmations,
        cache: DirectoryCache,
        versions: FileVersions,
    ) -> None:
        self.flusher = Flusher(resolver, cache, versions)
        self.is_closed = False
        self._fencing = fencing
        self._table = table
        self._resolver = resolver
        self._reader = reader
        self._confirmations = confirmations
        self._cache = cache
        self._versions = versions
        self._sessions: WeakSet[Session] = WeakSet()
        self._lately_closed: LRUCache[str, float] = LRUCache(1024)

    @property
    def is_empty(self) -> bool:
        return not self._table

    def record(self, number: int) -> FileRecord | None:
        return next((record for record in self._table if record.number == number), None)

    def had_any_below(self, directory: ResolvedPath, since: float) -> bool:
        """Return whether a file below the directory has been open at any moment since then."""
        paths = [one.path for file in self._table.values() for one in file.handles.values()]
        paths += (path for path, closed_at in self._lately_closed.items() if closed_at >= since)
        return any(path.startswith(f"{directory.path}\\") for path in paths)

    async def acquire(
        self,
        actor: Actor,
        resolved: ResolvedPath,
        access: int,
        deny: int,
        is_new: bool,
        check: OpenCheck,
    ) -> tuple[OpenReference, Entry]:
        """Add a reference to a file, opening it if need be. The server checks a user each time.

        Also returns what the server now says of the very file that was opened.
        """
        await self._fencing.require_no_orphans()
        if self.is_closed:  # A store that has taken its place would know nothing of this open.
            raise UnavailableError("the store has just been closed", is_outage=False)
        file = self._table.get(resolved.record) or OpenFile(resolved.record, check)
        if not (handle := file.handles.get(actor)):
            handle = ActorHandle(file, actor)
            with translated(resolved.path):
                handle.session_hold.enter_context(actor.holding_files())
        self._table[file.record], file.handles[actor] = file, handle
        file.is_new |= is_new and not any(one.references for one in file.handles.values())
        reference = OpenReference(handle, access, deny)
        handle.references.append(reference)
        try:
            await file.check_open(resolved, resolved.entry)
            async with file.handle_mutex.shared():  # A close may be narrowing the handle right now.
                is_enough = handle.is_open and handle.mode.covers(handle.wanted_mode)
            if not (is_enough and handle.has_needed_rights):
                async with file.handle_mutex.exclusive():
                    if entry := await self._reopen(handle, resolved):
                        return reference, entry
            if not await self._confirmations.grants(actor, resolved, rights_for(access), True):
                raise FileError(Fault.DENIED)
            # The open handle keeps its FileId from reuse, so only check that the name still leads
            # to it.
            assert resolved.parent
            named = await self._reader.entry(resolved.parent, resolved.entry.name, afresh=True)
            return reference, await self._confirm(file, resolved, named)
        except BaseException:
            await self.release(reference)
            raise

    async def release(self, reference: OpenReference) -> None:
        reference.handle.references.remove(reference)
        await self.downgrade(reference.handle)

    async def downgrade(self, handle: ActorHandle) -> None:
        """Reopen or close a handle that needs less access than before, for SMB users' sake."""
        if handle.references and handle.mode == handle.wanted_mode:
            return
        async with handle.file.handle_mutex.exclusive():
            if not handle.references:
                await self._close(handle)
            elif handle.is_open and not any(held.exclusive for held in handle.locks.held):
                with suppress(FileError):  # A file that has lost its name keeps the wider handle.
                    await self._reopen(handle, await self._resolver.resolve(handle.file.record))

    @asynccontextmanager
    async def using(self, handle: ActorHandle, exclusive: bool = False) -> AsyncIterator[SmbOpen]:
        """Yield the SMB handle, reopening the file first if its session was lost."""
        file, losses = handle.file, handle.locks.losses
        if not handle.is_open:
            async with file.handle_mutex.exclusive():
                if handle.references and not handle.is_open:
                    await self._reopen(handle, await self._resolver.resolve(file.record))
        async with file.handle_mutex.exclusive() if exclusive else file.handle_mutex.shared():
            if not (handle.opened and handle.is_open) or handle.locks.losses != losses:
                raise UnavailableError("an open file's handle or locks were lost", is_outage=False)
            with translated(AN_OPEN_FILE):
                yield handle.opened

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

    async def commit(self, record: FileRecord) -> bytes:
        """Flush the file on the SMB server, and return the write verifier (RFC 8881 18.3).

        A file without an SMB handle needs no FLUSH, since every close flushes first. If a handle
        was lost with unflushed data, the verifier changes, and the client writes that data again.
        """
        if file := self._table.get(record):
            await self.flusher.commit(file)
        return self.flusher.verifier

    async def flush_all(self, seconds: float) -> int:
        """Flush every written file. Returns how many could not be flushed in that time."""
        written = [file for file in self._table.values() if file.time.is_written]
        left = {file for file in written if any(one.is_dirty for one in file.handles.values())}

        async def flush(file: OpenFile) -> None:
            with suppress(FileError, SmbError):
                is_lost = any(one.is_dirty and not one.is_open for one in file.handles.values())
                await self.flusher.commit(file)
                if not is_lost:
                    left.discard(file)
                writers = (one.opened for one in file.open_handles if one.mode.writes)
                if opened := next(writers, None):
                    await self.flusher.set_time(file, opened)

        with suppress(TimeoutError):
            await asyncio.wait_for(map_concurrently(flush, written, _FLUSHES_AT_ONCE), seconds)
        return len(left)

    async def inspect(self, record: FileRecord) -> Entry:
        """Return an open file's entry through its handle, as for one that has no name left."""
        file = self._table.get(record)
        if not (file and (handles := file.open_handles)):
            raise FileError(Fault.STALE)
        asked_at = time.monotonic()
        async with self.using(handles[0]) as opened:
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

    async def _reopen(self, handle: ActorHandle, resolved: ResolvedPath) -> Entry | None:
        """Open the file in the mode that the handle's references need. None if it was already."""
        old = handle.opened if handle.is_open else None
        before = handle.mode
        wanted = handle.wanted_mode
        if old is None:
            self._handle_lost(handle)
            handle.opened, entry = await self._open(handle, resolved, wanted)
            handle.mode = wanted
            return entry
        if before == wanted and handle.has_needed_rights:
            return None
        await self.flusher.before_closing(handle, old)
        if before.excludes(wanted):  # Our own handle would be in the way of the new one.
            await old.close()
        try:
            new, entry = await self._open(handle, resolved, wanted)
        except FileError:
            if not old.is_open:
                await self._replace(handle, old, None, resolved, before)
            raise
        await self._replace(handle, old, new, resolved, wanted)
        return entry

    async def _replace(
        self,
        handle: ActorHandle,
        old: SmbOpen,
        new: SmbOpen | None,
        resolved: ResolvedPath,
        mode: OpenMode,
    ) -> None:
        """Move the locks from the old SMB handle to a new one. With None, to one like the old."""
        try:
            new = new or (await self._open(handle, resolved, mode, old.access))[0]
            handle.opened, handle.mode = new, mode
            with translated(resolved.path):
                await handle.locks.move(old, new)
        except FileError:
            await old.close()
            if handle.locks.held:
                handle.locks.mark_lost()
            raise

    async def _open(
        self, handle: ActorHandle, resolved: ResolvedPath, mode: OpenMode, needed: int = 0
    ) -> tuple[SmbOpen, Entry]:
        assert resolved.parent
        file, actor, path = handle.file, handle.actor, resolved.path
        needed = needed or handle.needed_rights

        async def open_file() -> tuple[SmbOpen, InfoAndDescriptor]:
            optional = mode.rights & ~rights.READ_ATTRIBUTES
            tree = await actor.data_tree()
            opening = partial(files.open_file, tree, path, needed, mode.share_mode, optional)
            is_in_the_way = mode.writes and resolved.entry.info.attributes & dos.READ_ONLY
            return await (
                _despite_read_only(tree, resolved, opening) if is_in_the_way else opening()
            )

        await file.check_open(resolved, resolved.entry)
        asked_at, handle.path = time.monotonic(), path
        opened, seen = await self._confirmations.at_path(actor, resolved, open_file)
        if (session := opened.tree.session) not in self._sessions:
            self._sessions.add(session)
            session.ended.add_done_callback(self._session_ended)
        try:
            seen = await self._confirmations.for_shared_cache(actor, path, seen)
            named = await self._reader.update_if_listed(
                resolved.parent, resolved.entry.name, seen, asked_at
            )
            return opened, await self._confirm(file, resolved, named)
        except BaseException:
            await opened.close()
            raise

    async def _close(self, handle: ActorHandle) -> None:
        file = handle.file
        if handle.opened and handle.is_open:
            await self.flusher.before_closing(handle, handle.opened, closes=True)
            if handle.opened.is_open:
                await handle.opened.close()
            handle.locks.held = []
        self._handle_lost(handle)
        if not handle.references and file.handles.get(handle.actor) is handle:
            handle.session_hold.close()
            self._lately_closed[handle.path] = time.monotonic()
            del file.handles[handle.actor]
            if not file.handles:
                del self._table[file.record]

    def _handle_lost(self, handle: ActorHandle) -> None:
        """Account for a handle that has gone: change the verifier, and report its locks lost."""
        self.flusher.handle_lost(handle)
        if handle.locks.held:
            handle.locks.mark_lost()

    def _session_ended(self, ended: asyncio.Future[None]) -> None:
        for handle in [one for file in self._table.values() for one in file.handles.values()]:
            if handle.opened and handle.opened.tree.session.ended is ended:
                handle.is_dirty |= handle.mode.writes  # With `strict sync = no` no flush counts.
                self._handle_lost(handle)

    async def _confirm(self, file: OpenFile, resolved: ResolvedPath, entry: Entry | None) -> Entry:
        if entry is None or entry.record is not file.record:
            raise FileError(Fault.NOT_FOUND, "another file has taken its place")
        await file.check_open(resolved, entry)
        file.size = entry.info.size
        return entry


async def _despite_read_only(
    tree: Tree,
    resolved: ResolvedPath,
    opening: Callable[[], Awaitable[tuple[SmbOpen, InfoAndDescriptor]]],
) -> tuple[SmbOpen, InfoAndDescriptor]:
    """Open a read-only file to write, as its creator may, and whoever had it open before.

    The view refuses any other such open.
    """
    path, info = resolved.path, resolved.entry.info
    lifting, seen = await files.open_metadata(
        tree, path, rights.WRITE_ATTRIBUTES, optional=rights.READ_CONTROL
    )
    try:
        if seen.info.file_id != info.file_id:
            raise FileError(Fault.NOT_FOUND, "another file has taken its place")
        async with read_only.lifted(lifting, path, seen.info.attributes):
            opened, found = await opening()
    finally:
        await lifting.close()
    attributes = found.info.attributes & ~dos.NORMAL | seen.info.attributes & dos.READ_ONLY
    return opened, found._replace(info=found.info._replace(attributes=attributes or dos.NORMAL))
