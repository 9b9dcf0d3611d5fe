"""Creating, removing, renaming and linking on the SMB server."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.smb import files, read_only
from gateway.smb.files import InfoAndDescriptor, SmbOpen
from gateway.smb.status import DisconnectedError, NtStatus, StatusError
from gateway.smb.transport.tree import Tree
from gateway.smb.wire import set_info
from gateway.smb.wire.header import Reply
from gateway.smb.wire.requests import PREVIOUS, SHARE_NONE
from gateway.store import path_limits
from gateway.store.actors import Actor
from gateway.store.cache.directories import DirectoryCache
from gateway.store.encoding import names
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.errors import (
    NEW_NAME,
    is_servers_answer,
    require_not_vetoed,
    translated,
    unconfirmed,
)
from gateway.store.filehandles.table import FileTable
from gateway.store.lookup.path_mutexes import SHARE_NO_DELETE, PathMutexes
from gateway.store.lookup.reader import DirectoryReader, security_from
from gateway.store.mutations.create import NewFile, begin_create, finish_create, undo_create
from gateway.store.mutations.silly_rename import SillyRenamed, SillyRenameSweeper, silly_name
from gateway.store.mutations.verified_handles import VerifiedHandles
from gateway.store.open_files.table import OpenFiles


class NameEditor:
    """Changes the names in an export's directories, and keeps the cache and the records in step.

    Each method raises CHANGED if a file is no longer the one that the caller checked.
    """

    def __init__(
        self,
        handles: VerifiedHandles,
        table: FileTable,
        cache: DirectoryCache,
        reader: DirectoryReader,
        path_mutexes: PathMutexes,
        sweeper: SillyRenameSweeper,
        open_files: OpenFiles,
    ) -> None:
        self._handles = handles
        self._table = table
        self._cache = cache
        self._reader = reader
        self._path_mutexes = path_mutexes
        self._sweeper = sweeper
        self._open_files = open_files

    async def create(
        self, actor: Actor, directory: ResolvedPath, name: str, new: NewFile
    ) -> ResolvedPath:
        """Create a file or directory, and record it.

        On failure the file is removed, unless an SMB user has taken it up. After an
        UnconfirmedError it may exist.
        """
        path_limits.check_new(directory, name)
        path = names.join(directory.path, name)
        content = new.special.content
        await self._cache.of(directory)  # Its watch must be older than what is learnt below.
        async with self._path_mutexes.for_change([directory]):
            await self._handles.verify(directory)
            try:
                with translated(path, NEW_NAME):
                    opened, id_and_creation_time = await begin_create(
                        actor, self._handles.service, directory, name, new
                    )
                    try:
                        self._handles.name_changed(directory, name)
                        asked_at = time.monotonic()
                        with unconfirmed(id_and_creation_time), translated(path):
                            seen = await finish_create(opened)
                    finally:
                        if opened.is_open:
                            await opened.close()
                try:
                    with unconfirmed(id_and_creation_time):
                        entry = await self._record_new(actor, directory, name, new, seen, asked_at)
                except FileError:  # The client will try again, and must find the name free.
                    await undo_create(opened.tree, path, seen)
                    raise
            except BaseException as error:
                if not (isinstance(error, FileError) and error.fault is Fault.EXISTS):
                    self._cache.expect_removal(directory.place_of(name))
                self._handles.name_changed(directory, name)
                raise
        if content:  # Closing a file that was written moves its times.
            self._cache.file_changed(entry.record)
        return directory.child(entry)

    async def _record_new(
        self,
        actor: Actor,
        directory: ResolvedPath,
        name: str,
        new: NewFile,
        seen: InfoAndDescriptor,
        asked_at: float,
    ) -> Entry:
        path = names.join(directory.path, name)
        try:
            seen = await self._handles.confirmations.for_shared_cache(actor, path, seen)
        except FileError as error:
            if error.fault is not Fault.NOT_FOUND:  # Or else it has been moved, but it was made.
                raise
        nfs_metadata = new.nfs_metadata
        if nfs_metadata.mode is not None or nfs_metadata.private is not None:
            nfs_metadata = nfs_metadata._replace(acl_digest=security_from(path, seen).acl_digest)
        entry = await self._reader.update_entry(directory, name, seen, asked_at, nfs_metadata)
        if entry is None:
            raise FileError(Fault.STALE, "the new file was moved away at once")
        self._table.versions.expect_own_notify(entry.record)
        await self._table.set_nfs_metadata(entry.record, nfs_metadata)
        return entry

    async def remove(self, actor: Actor, resolved: ResolvedPath) -> None:
        """Remove a name, with FileDispositionInformation."""
        assert resolved.parent
        try:
            async with self._with_paths_fixed([resolved.parent], [resolved]):
                await self._prepare_removal(resolved)
                is_last = await self._delete(actor, resolved)
        except FileError as error:
            is_waiting = error.fault is Fault.NOT_EMPTY and self._sweeper.has_any_in(
                resolved.record
            )
            if is_waiting and not await self._reader.listing(resolved):
                raise FileError(Fault.BUSY, "it holds deleted files that are still open") from error
            raise
        finally:
            self._handles.name_changed(resolved.parent, resolved.entry.name)
        await self._unlinked(resolved, is_last)

    async def rename(
        self,
        actor: Actor,
        resolved: ResolvedPath,
        directory: ResolvedPath,
        name: str,
        replaced: ResolvedPath | None,
    ) -> None:
        """Move a name, with FileRenameInformation. `replaced` is the file that has the new name."""
        assert resolved.parent
        path_limits.check_new(directory, name)
        path = names.join(directory.path, name)
        moved = [resolved, *filter(None, [replaced])]
        async with self._with_paths_fixed([resolved.parent, directory], moved):
            for one in moved:
                await self._prepare_removal(one)
            began = time.monotonic()
            try:
                async with self._opened_for_name_change(actor, resolved) as (opened, seen):
                    if replaced:
                        is_last = await self._replace(actor, opened, replaced)
                    else:
                        with translated(path, NEW_NAME):
                            await self._require_no_symlink(directory, path)
                            await _rename_to_free_name(opened, seen, resolved, path)
                    await self._handles.update_record(
                        resolved, opened, resolved.place, directory.place_of(name)
                    )
            except FileError as error:
                is_refused = error.fault is Fault.DENIED and is_servers_answer(error)
                # An administrator is refused for hardly any other reason.
                is_busy = actor.is_service or self._open_files.had_any_below(resolved, began)
                if is_refused and is_busy and resolved.entry.is_directory:
                    raise FileError(Fault.BUSY, "something below it is open") from error
                raise
            finally:
                self._handles.name_changed(resolved.parent, resolved.entry.name)
                self._handles.name_changed(directory, name)
        if replaced:
            await self._unlinked(replaced, is_last)

    async def link(
        self, actor: Actor, resolved: ResolvedPath, directory: ResolvedPath, name: str
    ) -> None:
        """Add a hard link, with FileLinkInformation."""
        assert resolved.parent
        path_limits.check_new(directory, name)
        path = names.join(directory.path, name)
        # A link takes neither right on Samba, but only DELETE keeps others from moving the file.
        opening = self._handles.opened(
            actor, resolved, 0, SHARE_NO_DELETE, optional=rights.WRITE_ATTRIBUTES | rights.DELETE
        )
        async with self._with_paths_fixed([resolved.parent, directory], [resolved]):
            try:
                async with opening as (opened, _):
                    with translated(path, NEW_NAME):
                        await self._require_no_symlink(directory, path)
                        (linked,) = await opened.call(set_info.link(opened.handle, path))
                        await _require_named(opened, path, linked)
                    await self._handles.update_record(
                        resolved, opened, None, directory.place_of(name)
                    )
            finally:
                self._handles.name_changed(directory, name)
                self._handles.file_changed(resolved)

    @asynccontextmanager
    async def _with_paths_fixed(
        self, directories: list[ResolvedPath], moved: list[ResolvedPath]
    ) -> AsyncIterator[None]:
        """Keep the gateway and SMB users from moving these directories during a block."""
        async with (
            self._path_mutexes.for_change(directories, moved),
            self._handles.pinned(*directories),
        ):
            yield

    def _opened_for_name_change(
        self, actor: Actor, resolved: ResolvedPath, access: int = rights.DELETE
    ) -> AbstractAsyncContextManager[tuple[SmbOpen, InfoAndDescriptor]]:
        """Open a file without FILE_SHARE_DELETE, so that nobody else can rename or delete it."""
        return self._handles.opened(actor, resolved, access, SHARE_NO_DELETE)

    async def _require_no_symlink(self, directory: ResolvedPath, path: str) -> None:
        """Raise EXISTS if the new name is a dangling symlink on the server's disk.

        Samba 4.22 would put the file wherever that leads. An empty directory can be replaced though
        it is pinned, so it is verified last of all.
        """
        is_symlink, _ = await asyncio.gather(
            files.is_symlink(await self._handles.service.tree(), path),
            self._handles.verify(directory),
        )
        if is_symlink:
            raise FileError(Fault.EXISTS)

    async def _replace(self, actor: Actor, opened: SmbOpen, replaced: ResolvedPath) -> bool:
        """Rename an open file onto another. Returns whether that was the other's last name.

        The other is opened first, since Samba 4.17 would replace a file that an SMB user does not
        share. No server replaces what we hold, so it is closed with no round trip before the
        rename. Windows may take the two out of order, so a second try waits for the close.
        """
        renaming = set_info.rename(opened.handle, replaced.path, True)
        for waits in (False, True):
            async with self._opened_for_name_change(actor, replaced) as (victim, seen):
                if victim.target:  # The server would replace what the symlink leads to.
                    break
                if waits:
                    await victim.close()
                    (renamed,) = await opened.call(renaming)
                else:
                    _, (renamed,) = await asyncio.gather(victim.close(), opened.call(renaming))
            if renamed.status != NtStatus.ACCESS_DENIED:
                with translated(replaced.path, NEW_NAME):
                    renamed.check()
                return _is_last_name(victim, seen)
        # Windows and Samba 4.22 replace nothing that anybody has open.
        return await self._remove_while_open(actor, replaced, opened)

    async def _delete(self, actor: Actor, resolved: ResolvedPath) -> bool:
        """Delete a name. Returns whether it was the file's last."""
        try:
            opening = self._handles.opened(actor, resolved, _rights_to_delete(resolved), SHARE_NONE)
            async with opening as (opened, seen):
                await read_only.delete(opened, resolved.path, seen.info.attributes)
                if not actor.is_service and await _is_still_at(opened.tree, resolved.path, seen):
                    raise FileError(Fault.DENIED, "the server has kept it")
        except FileError as error:
            if error.fault is not Fault.BUSY:
                raise
            return await self._remove_while_open(actor, resolved)
        return _is_last_name(opened, seen)

    async def _remove_while_open(
        self, actor: Actor, resolved: ResolvedPath, replacement: SmbOpen | None = None
    ) -> bool:
        """Silly-rename a file that is open, and let `replacement` take its name.

        Returns whether it was the file's last name.
        """
        assert resolved.parent
        name = silly_name(resolved.entry.name)
        own_name = resolved.entry.name
        access = _rights_to_delete(resolved)
        async with (
            self._opened_for_name_change(actor, resolved, access) as (opened, seen),
            read_only.lifted(opened, resolved.path, seen.info.attributes),
        ):
            if resolved.entry.is_directory:  # A trial, so that one that is not empty stays put.
                await opened.call_checked(set_info.delete_on_close(opened.handle))
                await opened.call_checked(set_info.delete_on_close(opened.handle, False))
            moved = SillyRenamed(actor, resolved.parent.record, name, own_name, seen.info.file_id)
            try:
                await _silly_rename(
                    opened, seen, resolved, names.join(resolved.parent.path, name), replacement
                )
            except DisconnectedError:  # Only the server knows how far it got.
                self._sweeper.add(moved)
                raise
            self._sweeper.add(moved)
        return _is_last_name(opened, seen)

    async def _prepare_removal(self, resolved: ResolvedPath) -> None:
        if place := resolved.place:
            self._cache.expect_removal(place)
        if resolved.entry.is_directory:
            await self._cache.release(resolved.path, below=True)

    async def _unlinked(self, resolved: ResolvedPath, is_last: bool) -> None:
        record = resolved.record
        with suppress(FileError):
            if is_last:
                self._cache.file_changed(record)  # Symlinks on the server's disk go with it.
                await self._table.forget(record)
            else:
                await self._table.note_own_change(record, resolved.entry.info, resolved.place, None)
        self._cache.file_changed(record)


def _rights_to_delete(resolved: ResolvedPath) -> int:
    info = resolved.entry.info
    return rights.DELETE | (0 if info.is_by_symlink else read_only.rights_to_lift(info.attributes))


async def _is_still_at(tree: Tree, path: str, seen: InfoAndDescriptor) -> bool:
    """Samba 4.17 reports success where its kernel refuses to remove a symlink on its disk."""
    try:
        now = (await files.inspect(tree, path)).info
    except StatusError:
        return False
    return (now.file_id, now.created) == (seen.info.file_id, seen.info.created)


def _is_last_name(opened: SmbOpen, seen: InfoAndDescriptor) -> bool:
    """Return whether the file goes with this name.

    A symlink on the server's disk shares the record of its target, which stays.
    """
    return not opened.target and (seen.info.links <= 1 or seen.info.is_directory)


async def _rename_to_free_name(
    opened: SmbOpen, seen: InfoAndDescriptor, resolved: ResolvedPath, path: str
) -> None:
    renamed, *inspected = await opened.call_first_may_wait(
        set_info.rename(opened.handle, path, False), *files.QUERY_INFO_AND_DESCRIPTOR
    )
    await _require_named(opened, path, renamed)
    if _was_replaced(opened, seen, inspected):
        await opened.call_checked(set_info.rename(opened.handle, resolved.path, False))
        resolved.invalidate()
        raise FileError(Fault.CHANGED)


async def _silly_rename(
    opened: SmbOpen,
    seen: InfoAndDescriptor,
    resolved: ResolvedPath,
    path: str,
    replacement: SmbOpen | None,
) -> None:
    """Rename a file to `path` and set delete-on-close, in one compound.

    So no lost connection comes between the two. The replacement's rename is sent at once, so that
    no request of ours finds the name free.
    """
    moving = set_info.rename(opened.handle, path, False)
    calls = [
        opened.call_first_may_wait(
            moving, *files.QUERY_INFO_AND_DESCRIPTOR, set_info.delete_on_close(PREVIOUS)
        )
    ]
    if replacement:
        taking_name = set_info.rename(replacement.handle, resolved.path, False)
        calls.append(replacement.call(taking_name))
    (moved, *inspected, delete_set), *taken = await asyncio.gather(*calls)
    is_replaced = bool(taken) and not taken[0][0].status
    try:
        moved.check()
        if _was_replaced(opened, seen, inspected):
            resolved.invalidate()
            raise FileError(Fault.CHANGED)
        if not is_replaced:  # Or else the rename has happened, and the rest is for the sweeper.
            delete_set.check()
        if replacement and not is_replaced:  # It overtook a rename that had to wait for a lease.
            await replacement.call_checked(taking_name)
    except (StatusError, FileError):
        await opened.call_checked(set_info.delete_on_close(opened.handle, False))
        if not (moved.status or is_replaced):
            await opened.call_checked(set_info.rename(opened.handle, resolved.path, False))
        raise


async def _require_named(opened: SmbOpen, path: str, reply: Reply) -> None:
    if reply.status and (await opened.inspect()).info.links:  # Or else it is the file that is gone.
        require_not_vetoed(path, reply)
    reply.check()


def _was_replaced(opened: SmbOpen, seen: InfoAndDescriptor, inspected: list[Reply]) -> bool:
    """Return whether another file took the name while this one was open.

    Samba allows that, and then renames the newcomer in its stead.
    """
    return (
        not opened.target
        and files.parse_info_and_descriptor(*inspected).info.links < seen.info.links
    )
