"""Adding, removing and moving names."""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass

from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.common.errors import Fault, FileError
from gateway.database.records import Kind, Marks
from gateway.smb import edits, requests
from gateway.smb.files import Inspection, Opened
from gateway.smb.link import Link
from gateway.smb.requests import PREVIOUS, SHARE_NONE
from gateway.smb.status import SmbError, Status
from gateway.store import names
from gateway.store.cache import FolderCache
from gateway.store.checked import CheckedHandles
from gateway.store.entries import Located
from gateway.store.errors import translated
from gateway.store.identity import FileTable
from gateway.store.metadata import NO_BASICS, Basics
from gateway.store.reader import FolderReader, subject_from
from gateway.store.special import Special

_NEW_NAME: dict[int, Fault] = {
    Status.DELETE_PENDING: Fault.BUSY,
    Status.FILE_IS_A_DIRECTORY: Fault.EXISTS,
    Status.NOT_A_DIRECTORY: Fault.EXISTS,
    Status.OBJECT_NAME_INVALID: Fault.NAME_TOO_LONG,
    Status.PATH_NOT_COVERED: Fault.EXISTS,
}
_ASIDE = ".abegate-deleted-"


@dataclass(frozen=True, slots=True)
class NewFile:
    what: Special
    # Set in the same round trip that creates the file.
    descriptor: Descriptor
    # Gives a second descriptor from the one that results, where the first cannot be final.
    refine: Callable[[Descriptor], Descriptor] | None
    basics: Basics
    marks: Marks


class NameEditor:
    def __init__(
        self,
        link: Link,
        checked: CheckedHandles,
        table: FileTable,
        cache: FolderCache,
        reader: FolderReader,
    ) -> None:
        self._link = link
        self._checked = checked
        self._table = table
        self._cache = cache
        self._reader = reader

    async def create(self, directory: Located, name: str, new: NewFile) -> Located:
        names.check(name)
        path, content = names.join(directory.path, name), new.what.content
        kind = (
            requests.DIRECTORY_FILE
            if new.what.kind is Kind.DIRECTORY
            else requests.NON_DIRECTORY_FILE
        )
        opening = requests.create_new(
            path, rights.ALL, kind | requests.BACKUP_INTENT, new.what.attributes
        )
        await self._cache.of(directory)  # Its watch must be older than what is learnt below.
        await self._checked.confirm(directory)
        try:
            with translated(path, _NEW_NAME):
                tree = await self._link.tree()
                # Doomed until it is finished, so even a lost connection leaves nothing.
                created, *replies = await tree.call(
                    opening,
                    edits.delete_on_close(PREVIOUS),
                    edits.set_security(PREVIOUS, new.descriptor),
                )
                opened = Opened(tree, requests.opened_handle(created))
                try:
                    for reply in replies:
                        reply.check()
                    await _fill(opened, new, content)
                    self._checked.renamed(directory, name)
                    asked_at = time.monotonic()
                    seen = await opened.finish(edits.delete_on_close(opened.handle, False))
                finally:
                    if opened.is_open:
                        await opened.close()
        except BaseException:
            self._checked.renamed(directory, name)
            raise
        entry = await self._reader.file(directory, name, seen, asked_at, new.marks)
        if entry is None:
            raise FileError(Fault.STALE, "the new file was moved away at once")
        if content:  # Closing a file that was written moves its times.
            self._cache.changed(entry.record)
        await self._table.mark(entry.record, new.marks)
        return directory.child(entry)

    async def remove(self, located: Located) -> None:
        assert located.parent
        await self._checked.confirm(located.parent)
        await self._prepare_to_free(located)
        try:
            try:
                async with self._checked.holding(located, rights.DELETE, SHARE_NONE) as (
                    opened,
                    seen,
                ):
                    await opened.do(edits.delete_on_close(opened.handle))
            except FileError as error:
                if error.fault is not Fault.BUSY:
                    raise
                seen = await self._remove_while_open(located, located.parent)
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
        names.check(name)
        await self._checked.confirm(located.parent)
        if directory.record is not located.parent.record:
            await self._checked.confirm(directory)
        await self._prepare_to_free(located)
        if replaced:
            await self._prepare_to_free(replaced)
            # Samba would replace a file even though an SMB user has it open and does not share it.
            async with self._checked.holding(replaced, rights.DELETE):
                pass
        path = names.join(directory.path, name)
        try:
            async with self._checked.holding(located, rights.DELETE) as (opened, _):
                with translated(path, _NEW_NAME):
                    await opened.do(edits.rename(opened.handle, path, replaced is not None))
                await self._checked.restate(
                    located, opened, located.place, directory.place_of(name)
                )
        finally:
            self._checked.renamed(located.parent, located.entry.name)
            self._checked.renamed(directory, name)
        if replaced:
            await self._unlinked(replaced, replaced.entry.info.links)

    async def link(self, located: Located, directory: Located, name: str) -> None:
        names.check(name)
        await self._checked.confirm(directory)
        path = names.join(directory.path, name)
        try:
            async with self._checked.holding(located, rights.WRITE_ATTRIBUTES) as (opened, _):
                with translated(path, _NEW_NAME):
                    await opened.do(edits.link(opened.handle, path))
                await self._checked.restate(located, opened, None, directory.place_of(name))
        finally:
            self._checked.renamed(directory, name)
            self._checked.changed(located)

    async def _remove_while_open(self, located: Located, directory: Located) -> Inspection:
        """A deleted file keeps its name taken until its last close, so give it another first."""
        aside = names.join(directory.path, _ASIDE + secrets.token_hex(8))
        async with self._checked.holding(located, rights.DELETE) as (opened, seen):
            # A trial, so that a folder that is not empty stays where it is.
            await opened.do(edits.delete_on_close(opened.handle))
            await opened.do(edits.delete_on_close(opened.handle, False))
            await opened.do(edits.rename(opened.handle, aside, False))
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


async def _fill(opened: Opened, new: NewFile, content: bytes) -> None:
    """Finish a new file while nobody else can open it."""
    if new.refine:
        final = new.refine(subject_from("a new file", await opened.inspect()).descriptor)
        await opened.do(edits.set_security(opened.handle, final))
    if content:
        await opened.do(requests.write(opened.handle, 0, content))
        await opened.do(edits.flush(opened.handle))
    if new.basics != NO_BASICS:
        await opened.do(edits.set_basics(opened.handle, **asdict(new.basics)))
