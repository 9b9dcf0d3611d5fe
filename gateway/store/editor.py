"""Adding, removing and moving names."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.database.records import Kind
from gateway.smb import edits, files
from gateway.smb.files import Inspection, Opened
from gateway.smb.link import Link
from gateway.smb.requests import SHARE_NONE
from gateway.smb.status import SmbError
from gateway.store import depth, maker, names
from gateway.store.cache import FolderCache
from gateway.store.checked import CheckedHandles
from gateway.store.entries import Located
from gateway.store.errors import NEW_NAME, translated, unconfirmed
from gateway.store.maker import NewFile
from gateway.store.pins import SHARE_NO_DELETE, Turns
from gateway.store.reader import FolderReader
from gateway.store.table import FileTable

_ASIDE = ".abegate-deleted-"


class NameEditor:
    def __init__(
        self,
        link: Link,
        checked: CheckedHandles,
        table: FileTable,
        cache: FolderCache,
        reader: FolderReader,
        turns: Turns,
    ) -> None:
        self._link = link
        self._checked = checked
        self._table = table
        self._cache = cache
        self._reader = reader
        self._turns = turns

    async def create(self, directory: Located, name: str, new: NewFile) -> Located:
        depth.check(directory, name)
        path, content = names.join(directory.path, name), new.what.content
        await self._cache.of(directory)  # Its watch must be older than what is learnt below.
        async with self._turns.taken([directory]):
            await self._checked.confirm(directory)
            try:
                with translated(path, NEW_NAME):
                    opened, birth = await maker.begin(await self._link.tree(), directory, name, new)
                    try:
                        self._checked.renamed(directory, name)
                        asked_at = time.monotonic()
                        with unconfirmed(birth), translated(path):
                            seen = await opened.finish(edits.delete_on_close(opened.handle, False))
                    finally:
                        if opened.is_open:
                            await opened.close()
                try:
                    with unconfirmed(birth):
                        entry = await self._reader.take(directory, name, seen, asked_at, new.marks)
                        if entry is None:
                            raise FileError(Fault.STALE, "the new file was moved away at once")
                        await self._table.mark(entry.record, new.marks)
                except FileError:  # The client will try again, and must find the name free.
                    await maker.undo(opened.tree, path, seen)
                    raise
            except BaseException as error:
                if not (isinstance(error, FileError) and error.fault is Fault.EXISTS):
                    self._cache.freeing(directory.place_of(name))
                self._checked.renamed(directory, name)
                raise
        if content:  # Closing a file that was written moves its times.
            self._cache.changed(entry.record)
        return directory.child(entry)

    async def remove(self, located: Located) -> None:
        assert located.parent
        try:
            async with self._steady([located.parent], [located]):
                await self._prepare_to_free(located)
                seen = await self._delete(located, located.parent)
        except FileError as error:
            if error.fault is Fault.NOT_EMPTY and not await self._reader.listing(located):
                raise FileError(Fault.BUSY, "it holds deleted files that are still open") from error
            raise
        finally:
            self._checked.renamed(located.parent, located.entry.name)
        await self._unlinked(located, seen.info.links)

    async def rename(
        self, located: Located, directory: Located, name: str, replaced: Located | None
    ) -> None:
        assert located.parent
        depth.check(directory, name)
        path, moved = names.join(directory.path, name), [located, *filter(None, [replaced])]
        async with self._steady([located.parent, directory], moved):
            for one in moved:
                await self._prepare_to_free(one)
            try:
                async with self._holding_name(located) as (opened, seen):
                    if replaced:
                        await self._replace(opened, replaced)
                    else:
                        with translated(path, NEW_NAME):
                            await _move(opened, seen, located, path)
                    await self._checked.restate(
                        located, opened, located.place, directory.place_of(name)
                    )
            finally:
                self._checked.renamed(located.parent, located.entry.name)
                self._checked.renamed(directory, name)
        if replaced:
            await self._unlinked(replaced, replaced.entry.info.links)

    async def link(self, located: Located, directory: Located, name: str) -> None:
        assert located.parent
        depth.check(directory, name)
        path, access = names.join(directory.path, name), rights.WRITE_ATTRIBUTES | rights.DELETE
        async with self._steady([located.parent, directory], [located]):
            try:
                async with self._holding_name(located, access) as (opened, _):
                    with translated(path, NEW_NAME):
                        await opened.do(edits.link(opened.handle, path))
                    await self._checked.restate(located, opened, None, directory.place_of(name))
            finally:
                self._checked.renamed(directory, name)
                self._checked.changed(located)

    @asynccontextmanager
    async def _steady(self, folders: list[Located], moved: list[Located]) -> AsyncIterator[None]:
        async with self._turns.taken(folders, moved), self._checked.pinning(*folders):
            yield

    def _holding_name(
        self, located: Located, access: int = rights.DELETE
    ) -> AbstractAsyncContextManager[tuple[Opened, Inspection]]:
        """Nobody else can rename or delete it meanwhile."""
        return self._checked.holding(located, access, SHARE_NO_DELETE)

    async def _replace(self, opened: Opened, replaced: Located) -> None:
        """Samba would replace a file even though an SMB user has it open and does not share it.

        But no server replaces what we hold ourselves, so let go with no round trip in between.
        """
        async with self._holding_name(replaced) as (victim, _):
            with translated(replaced.path, NEW_NAME):
                renaming = edits.rename(opened.handle, replaced.path, True)
                await asyncio.gather(victim.close(), opened.do(renaming))

    async def _delete(self, located: Located, directory: Located) -> Inspection:
        try:
            async with self._checked.holding(located, rights.DELETE, SHARE_NONE) as (opened, seen):
                await opened.finish(edits.delete_on_close(opened.handle))
        except FileError as error:
            if error.fault is not Fault.BUSY:
                raise
            return await self._remove_while_open(located, directory)
        return seen

    async def _remove_while_open(self, located: Located, directory: Located) -> Inspection:
        """A deleted file keeps its name taken until its last close, so give it another first."""
        aside = names.join(directory.path, _ASIDE + secrets.token_hex(8))
        async with self._holding_name(located) as (opened, seen):
            if located.entry.is_directory:  # A trial, so that one that is not empty stays put.
                await opened.do(edits.delete_on_close(opened.handle))
                await opened.do(edits.delete_on_close(opened.handle, False))
            await _move(opened, seen, located, aside)
            try:
                await opened.do(edits.delete_on_close(opened.handle))
            except SmbError:
                await opened.call(edits.rename(opened.handle, located.path, False))
                raise
        return seen

    async def _prepare_to_free(self, located: Located) -> None:
        if place := located.place:
            self._cache.freeing(place)
        if located.entry.is_directory:
            await self._cache.release(located.path, below=True)

    async def _unlinked(self, located: Located, links: int) -> None:
        record = located.record
        with suppress(FileError):
            if links <= 1 or record.kind is Kind.DIRECTORY:
                await self._table.forget(record)
            else:
                await self._table.restate(record, located.entry.info, located.place, None)
        self._cache.changed(record)


async def _move(opened: Opened, seen: Inspection, located: Located, path: str) -> None:
    """Samba lets a file be replaced while we hold it, and then moves the newcomer in its stead."""
    renamed, *inspected = await opened.call(
        edits.rename(opened.handle, path, False), *files.INSPECTING
    )
    renamed.check()
    if files.inspection_of(*inspected).info.links < seen.info.links:
        await opened.do(edits.rename(opened.handle, located.path, False))
        located.suspect()
        raise FileError(Fault.CHANGED)
