"""Adding, removing and moving names."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.smb import files
from gateway.smb.files import InfoAndDescriptor, SmbOpen
from gateway.smb.status import DisconnectedError, NtStatus, StatusError
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.transport.tree import Tree
from gateway.smb.wire import set_info
from gateway.smb.wire.header import Reply
from gateway.smb.wire.requests import PREVIOUS, SHARE_NONE
from gateway.store import path_limits
from gateway.store.cache.directories import DirectoryCache
from gateway.store.encoding import names
from gateway.store.entries import ResolvedPath
from gateway.store.errors import NEW_NAME, require_not_vetoed, translated, unconfirmed
from gateway.store.filehandles.table import FileTable
from gateway.store.lookup.path_locks import SHARE_NO_DELETE, PathLocks
from gateway.store.lookup.reader import DirectoryReader
from gateway.store.mutations.create import NewFile, begin_create, undo_create
from gateway.store.mutations.silly_rename import SillyRenamed, SillyRenameSweeper, silly_name
from gateway.store.mutations.verified_handles import VerifiedHandles


class NameEditor:
    def __init__(
        self,
        link: TreeConnector,
        checked: VerifiedHandles,
        table: FileTable,
        cache: DirectoryCache,
        reader: DirectoryReader,
        turns: PathLocks,
        sweeper: SillyRenameSweeper,
    ) -> None:
        self._link = link
        self._checked = checked
        self._table = table
        self._cache = cache
        self._reader = reader
        self._turns = turns
        self._sweeper = sweeper

    async def create(self, directory: ResolvedPath, name: str, new: NewFile) -> ResolvedPath:
        path_limits.check_new(directory, name)
        path, content = names.join(directory.path, name), new.what.content
        await self._cache.of(directory)  # Its watch must be older than what is learnt below.
        async with self._turns.taken([directory]):
            await self._checked.confirm(directory)
            try:
                with translated(path, NEW_NAME):
                    opened, birth = await begin_create(
                        await self._link.tree(), directory, name, new
                    )
                    try:
                        self._checked.renamed(directory, name)
                        asked_at = time.monotonic()
                        with unconfirmed(birth), translated(path):
                            seen = await opened.finish(
                                set_info.delete_on_close(opened.handle, False)
                            )
                    finally:
                        if opened.is_open:
                            await opened.close()
                try:
                    with unconfirmed(birth):
                        entry = await self._reader.take(directory, name, seen, asked_at, new.marks)
                        if entry is None:
                            raise FileError(Fault.STALE, "the new file was moved away at once")
                        self._table.versions.expect_echo(entry.record)
                        await self._table.mark(entry.record, new.marks)
                except FileError:  # The client will try again, and must find the name free.
                    await undo_create(opened.tree, path, seen)
                    raise
            except BaseException as error:
                if not (isinstance(error, FileError) and error.fault is Fault.EXISTS):
                    self._cache.freeing(directory.place_of(name))
                self._checked.renamed(directory, name)
                raise
        if content:  # Closing a file that was written moves its times.
            self._cache.changed(entry.record)
        return directory.child(entry)

    async def remove(self, located: ResolvedPath) -> None:
        assert located.parent
        try:
            async with self._steady([located.parent], [located]):
                await self._prepare_to_free(located)
                is_last = await self._delete(located)
        except FileError as error:
            is_waiting = error.fault is Fault.NOT_EMPTY and self._sweeper.waits_in(located.record)
            if is_waiting and not await self._reader.listing(located):
                raise FileError(Fault.BUSY, "it holds deleted files that are still open") from error
            raise
        finally:
            self._checked.renamed(located.parent, located.entry.name)
        await self._unlinked(located, is_last)

    async def rename(
        self,
        located: ResolvedPath,
        directory: ResolvedPath,
        name: str,
        replaced: ResolvedPath | None,
    ) -> None:
        assert located.parent
        path_limits.check_new(directory, name)
        path, moved = names.join(directory.path, name), [located, *filter(None, [replaced])]
        async with self._steady([located.parent, directory], moved):
            for one in moved:
                await self._prepare_to_free(one)
            try:
                async with self._holding_name(located) as (opened, seen):
                    if replaced:
                        is_last = await self._replace(opened, replaced)
                    else:
                        with translated(path, NEW_NAME):
                            await self._require_no_symlink(opened.tree, directory, path)
                            await _rename_to_free_name(opened, seen, located, path)
                    await self._checked.restate(
                        located, opened, located.place, directory.place_of(name)
                    )
            except FileError as error:
                is_refused = error.fault is Fault.DENIED and isinstance(
                    error.__cause__, StatusError
                )
                if is_refused and located.entry.is_directory:
                    # As an administrator, the gateway is refused for hardly any other reason.
                    raise FileError(Fault.BUSY, "something below it is open") from error
                raise
            finally:
                self._checked.renamed(located.parent, located.entry.name)
                self._checked.renamed(directory, name)
        if replaced:
            await self._unlinked(replaced, is_last)

    async def link(self, located: ResolvedPath, directory: ResolvedPath, name: str) -> None:
        assert located.parent
        path_limits.check_new(directory, name)
        path, access = names.join(directory.path, name), rights.WRITE_ATTRIBUTES | rights.DELETE
        async with self._steady([located.parent, directory], [located]):
            try:
                async with self._holding_name(located, access) as (opened, _):
                    with translated(path, NEW_NAME):
                        await self._require_no_symlink(opened.tree, directory, path)
                        (linked,) = await opened.call(set_info.link(opened.handle, path))
                        await _require_named(opened, path, linked)
                    await self._checked.restate(located, opened, None, directory.place_of(name))
            finally:
                self._checked.renamed(directory, name)
                self._checked.changed(located)

    @asynccontextmanager
    async def _steady(
        self, folders: list[ResolvedPath], moved: list[ResolvedPath]
    ) -> AsyncIterator[None]:
        async with self._turns.taken(folders, moved), self._checked.pinning(*folders):
            yield

    def _holding_name(
        self, located: ResolvedPath, access: int = rights.DELETE
    ) -> AbstractAsyncContextManager[tuple[SmbOpen, InfoAndDescriptor]]:
        """Nobody else can rename or delete it meanwhile."""
        return self._checked.holding(located, access, SHARE_NO_DELETE)

    async def _require_no_symlink(self, tree: Tree, directory: ResolvedPath, path: str) -> None:
        """Samba 4.22 would put the file wherever a dangling symlink on its disk leads.

        An empty folder can be replaced though it is pinned, so it is confirmed last of all.
        """
        is_symlink, _ = await asyncio.gather(
            files.is_symlink(tree, path), self._checked.confirm(directory)
        )
        if is_symlink:
            raise FileError(Fault.EXISTS)

    async def _replace(self, opened: SmbOpen, replaced: ResolvedPath) -> bool:
        """Samba 4.17 would replace a file that an SMB user has open and does not share.

        But no server replaces what we hold ourselves, so let go with no round trip in between.
        Windows may take the two out of order, so a second try waits for the close.
        """
        renaming = set_info.rename(opened.handle, replaced.path, True)
        for waits in (False, True):
            async with self._holding_name(replaced) as (victim, seen):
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
        return await self._remove_while_open(replaced, opened)

    async def _delete(self, located: ResolvedPath) -> bool:
        try:
            async with self._checked.holding(located, rights.DELETE, SHARE_NONE) as (opened, seen):
                await opened.finish(set_info.delete_on_close(opened.handle))
        except FileError as error:
            if error.fault is not Fault.BUSY:
                raise
            return await self._remove_while_open(located)
        return _is_last_name(opened, seen)

    async def _remove_while_open(self, located: ResolvedPath, heir: SmbOpen | None = None) -> bool:
        """Move it aside, to be deleted at its last close. `heir` then takes its name."""
        assert located.parent
        name, own_name = silly_name(located.entry.name), located.entry.name
        async with self._holding_name(located) as (opened, seen):
            if located.entry.is_directory:  # A trial, so that one that is not empty stays put.
                await opened.do(set_info.delete_on_close(opened.handle))
                await opened.do(set_info.delete_on_close(opened.handle, False))
            moved = SillyRenamed(located.parent.record, name, own_name, seen.info.file_id)
            try:
                await _silly_rename(
                    opened, seen, located, names.join(located.parent.path, name), heir
                )
            except DisconnectedError:  # Only the server knows how far it got.
                self._sweeper.follow(moved)
                raise
            self._sweeper.follow(moved)
        return _is_last_name(opened, seen)

    async def _prepare_to_free(self, located: ResolvedPath) -> None:
        if place := located.place:
            self._cache.freeing(place)
        if located.entry.is_directory:
            await self._cache.release(located.path, below=True)

    async def _unlinked(self, located: ResolvedPath, is_last: bool) -> None:
        record = located.record
        with suppress(FileError):
            if is_last:
                await self._table.forget(record)
            else:
                await self._table.restate(record, located.entry.info, located.place, None)
        self._cache.changed(record)


def _is_last_name(opened: SmbOpen, seen: InfoAndDescriptor) -> bool:
    """A symlink on the server's disk shares the record of its target, which stays."""
    return not opened.target and (seen.info.links <= 1 or seen.info.is_directory)


async def _rename_to_free_name(
    opened: SmbOpen, seen: InfoAndDescriptor, located: ResolvedPath, path: str
) -> None:
    renamed, *inspected = await opened.lead(
        set_info.rename(opened.handle, path, False), *files.QUERY_INFO_AND_DESCRIPTOR
    )
    await _require_named(opened, path, renamed)
    if _was_replaced(opened, seen, inspected):
        await opened.do(set_info.rename(opened.handle, located.path, False))
        located.suspect()
        raise FileError(Fault.CHANGED)


async def _silly_rename(
    opened: SmbOpen, seen: InfoAndDescriptor, located: ResolvedPath, path: str, heir: SmbOpen | None
) -> None:
    """One compound moves and dooms it, so that no lost connection comes between the two.

    The heir's rename follows at once, so that no request of ours finds the name free.
    """
    moving = set_info.rename(opened.handle, path, False)
    calls = [
        opened.lead(moving, *files.QUERY_INFO_AND_DESCRIPTOR, set_info.delete_on_close(PREVIOUS))
    ]
    if heir:
        inheriting = set_info.rename(heir.handle, located.path, False)
        calls.append(heir.call(inheriting))
    (moved, *inspected, doomed), *inherited = await asyncio.gather(*calls)
    has_heir = bool(inherited) and not inherited[0][0].status
    try:
        moved.check()
        if _was_replaced(opened, seen, inspected):
            located.suspect()
            raise FileError(Fault.CHANGED)
        if not has_heir:  # Or else the rename has happened, and the rest is for the sweeper.
            doomed.check()
        if heir and not has_heir:  # It overtook a rename that had to wait for a lease.
            await heir.do(inheriting)
    except (StatusError, FileError):
        await opened.do(set_info.delete_on_close(opened.handle, False))
        if not (moved.status or has_heir):
            await opened.do(set_info.rename(opened.handle, located.path, False))
        raise


async def _require_named(opened: SmbOpen, path: str, reply: Reply) -> None:
    if reply.status and (await opened.inspect()).info.links:  # Or else it is the file that is gone.
        require_not_vetoed(path, reply)
    reply.check()


def _was_replaced(opened: SmbOpen, seen: InfoAndDescriptor, inspected: list[Reply]) -> bool:
    """Samba lets a file be replaced while we hold it, and then moves the newcomer in its stead."""
    return (
        not opened.target
        and files.parse_info_and_descriptor(*inspected).info.links < seen.info.links
    )
