"""Changing names and metadata.

Each change goes through a handle, and only if that handle leads to the very file, with the very
descriptor, that the caller checked. Otherwise the fault is CHANGED, and the caller checks again.
"""

import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict, dataclass

from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.common.errors import Fault, FileError
from gateway.database.records import Kind, Marks, Place
from gateway.smb import edits, files, requests
from gateway.smb.files import Inspection, Opened
from gateway.smb.link import Link
from gateway.smb.requests import PREVIOUS, SHARE_ALL, SHARE_NONE
from gateway.smb.status import SmbError, Status
from gateway.store import names, xattrs
from gateway.store.cache import FolderCache
from gateway.store.entries import Located
from gateway.store.errors import translated
from gateway.store.identity import FileTable
from gateway.store.locator import Locator
from gateway.store.opens import OpenFiles
from gateway.store.reader import FolderReader, subject_from
from gateway.store.special import Special

_NEW_NAME: dict[int, Fault] = {
    Status.DELETE_PENDING: Fault.BUSY,
    Status.FILE_IS_A_DIRECTORY: Fault.EXISTS,
    Status.NOT_A_DIRECTORY: Fault.EXISTS,
    Status.OBJECT_NAME_INVALID: Fault.NAME_TOO_LONG,
}
_ASIDE = ".abegate-deleted-"


@dataclass(frozen=True, slots=True)
class Basics:
    """None and 0 leave a value alone."""

    created: int | None = None
    accessed: int | None = None
    modified: int | None = None
    attributes: int = 0


NO_BASICS = Basics()


@dataclass(frozen=True, slots=True)
class NewFile:
    what: Special
    # Set in the same round trip that creates the file.
    descriptor: Descriptor
    # Gives a second descriptor from the one that results, where the first cannot be final.
    refine: Callable[[Descriptor], Descriptor] | None
    basics: Basics
    marks: Marks


class Editor:
    def __init__(
        self,
        link: Link,
        table: FileTable,
        cache: FolderCache,
        reader: FolderReader,
        locator: Locator,
        opens: OpenFiles,
    ) -> None:
        self._link = link
        self._table = table
        self._cache = cache
        self._reader = reader
        self._locator = locator
        self._opens = opens

    def suspect(self, located: Located) -> None:
        for step in located.lineage():
            step.entry.expires = 0.0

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
        await self._confirm(directory)
        try:
            with translated(path, _NEW_NAME):
                tree = await self._link.tree()
                created, secured = await tree.call(
                    opening, edits.set_security(PREVIOUS, new.descriptor)
                )
                opened = Opened(tree, requests.opened_handle(created))
                try:
                    secured.check()
                    file_id = await _fill(opened, new, content)
                except BaseException:
                    with suppress(SmbError):
                        await opened.call(edits.delete_on_close(opened.handle))
                    raise
                finally:
                    await opened.close()
        finally:
            self._renamed(directory, name)
        entry = await self._reader.entry(directory, name, afresh=True)
        if entry is None or entry.info.file_id != file_id:
            raise FileError(Fault.STALE, "the new file was moved away at once")
        await self._table.mark(entry.record, new.marks)
        return directory.child(entry)

    async def remove(self, located: Located) -> None:
        assert located.parent
        await self._confirm(located.parent)
        await self._prepare_to_free(located)
        try:
            try:
                async with self._holding(located, rights.DELETE, SHARE_NONE) as (opened, seen):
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
            self._renamed(located.parent, located.entry.name)
        await self._unlinked(located, seen.info.links)

    async def rename(
        self, located: Located, directory: Located, name: str, replaced: Located | None
    ) -> None:
        assert located.parent
        names.check(name)
        await self._confirm(located.parent)
        if directory.record is not located.parent.record:
            await self._confirm(directory)
        await self._prepare_to_free(located)
        if replaced:
            await self._prepare_to_free(replaced)
        path = names.join(directory.path, name)
        try:
            async with self._holding(located, rights.DELETE) as (opened, _):
                with translated(path, _NEW_NAME):
                    await opened.do(edits.rename(opened.handle, path, replaced is not None))
                await self._restate(located, opened, _place_of(located), directory.place_of(name))
        finally:
            self._renamed(located.parent, located.entry.name)
            self._renamed(directory, name)
        if replaced:
            await self._unlinked(replaced, replaced.entry.info.links)

    async def link(self, located: Located, directory: Located, name: str) -> None:
        names.check(name)
        await self._confirm(directory)
        path = names.join(directory.path, name)
        try:
            async with self._holding(located, rights.WRITE_ATTRIBUTES) as (opened, _):
                with translated(path, _NEW_NAME):
                    await opened.do(edits.link(opened.handle, path))
                await self._restate(located, opened, None, directory.place_of(name))
        finally:
            self._renamed(directory, name)
            self._changed(located)

    async def change(
        self, located: Located, descriptor: Descriptor | None, basics: Basics = NO_BASICS
    ) -> None:
        access = rights.WRITE_ATTRIBUTES | (rights.WRITE_DAC | rights.WRITE_OWNER) * bool(
            descriptor
        )
        try:
            async with self._holding(located, access) as (opened, _):
                if descriptor:
                    await opened.do(edits.set_security(opened.handle, descriptor))
                if basics.modified is not None:
                    self._opens.note_time(located.record, basics.modified)
                if basics != NO_BASICS:
                    await opened.do(edits.set_basics(opened.handle, **asdict(basics)))
                await self._restate(located, opened, None, _place_of(located))
        finally:
            self._changed(located)
        if basics.modified is not None and located.entry.is_directory:
            # Samba goes on reporting a time that was set until the last handle is closed.
            await self._cache.release(located.path, below=False)

    async def xattrs(self, located: Located) -> dict[bytes, bytes]:
        async with self._holding(located, rights.READ_EA) as (opened, _):
            return xattrs.decode(
                edits.parse_eas(*await opened.call(edits.query_eas(opened.handle)))
            )

    async def set_xattr(
        self, located: Located, name: bytes, value: bytes | None, must_exist: bool | None
    ) -> None:
        """None for the value removes it."""
        async with self._holding(located, rights.READ_EA | rights.WRITE_EA) as (opened, _):
            eas = edits.parse_eas(*await opened.call(edits.query_eas(opened.handle)))
            if must_exist not in (None, name in xattrs.decode(eas)):
                raise FileError(Fault.NO_XATTR if must_exist else Fault.EXISTS)
            try:
                await opened.do(edits.set_eas(opened.handle, xattrs.changes(eas, name, value)))
            finally:
                self._changed(located)

    async def _remove_while_open(self, located: Located, directory: Located) -> Inspection:
        """A deleted file keeps its name taken until its last close, so give it another first."""
        aside = names.join(directory.path, _ASIDE + secrets.token_hex(8))
        async with self._holding(located, rights.DELETE) as (opened, seen):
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

    @asynccontextmanager
    async def _holding(
        self, located: Located, access: int, share: int = SHARE_ALL
    ) -> AsyncIterator[tuple[Opened, Inspection]]:
        async with self._or_changed(located):
            tree = await self._link.tree()
            opened, seen = await files.open_metadata(tree, located.path, access, share)
        try:
            self._require_same(located, seen)
            with translated(located.path):
                yield opened, seen
        finally:
            await opened.close()

    async def _confirm(self, directory: Located) -> None:
        async with self._or_changed(directory):
            seen = await files.inspect(await self._link.tree(), directory.path)
        self._require_same(directory, seen)

    @asynccontextmanager
    async def _or_changed(self, located: Located) -> AsyncIterator[None]:
        try:
            with translated(located.path):
                yield
        except FileError as error:
            if error.fault is not Fault.NOT_FOUND:
                raise
            self.suspect(located)
            raise FileError(Fault.CHANGED) from error

    def _require_same(self, located: Located, seen: Inspection) -> None:
        entry = located.entry
        if (seen.info.file_id, subject_from(located.path, seen)) != (
            entry.info.file_id,
            entry.subject,
        ):
            self.suspect(located)
            raise FileError(Fault.CHANGED)

    async def _prepare_to_free(self, located: Located) -> None:
        if place := _place_of(located):
            self._cache.freeing(place)
        if located.entry.is_directory:
            await self._cache.release(located.path, below=True)

    async def _restate(
        self, located: Located, opened: Opened, left: Place | None, entered: Place | None
    ) -> None:
        # The change has been made. If recording it fails, a search will find the file.
        with suppress(SmbError, FileError):
            await self._table.restate(located.record, (await opened.inspect()).info, left, entered)

    async def _unlinked(self, located: Located, links: int) -> None:
        record = located.record
        with suppress(FileError):
            if links <= 1 or record.kind is Kind.DIRECTORY:
                await self._table.forget(record)
            else:
                await self._table.restate(record, located.entry.info, _place_of(located), None)
        self._cache.changed(record)

    def _changed(self, located: Located) -> None:
        self._cache.changed(located.record)
        if located.parent is None:
            self._locator.expire_root()

    def _renamed(self, directory: Located, name: str) -> None:
        self._cache.renamed(directory.place_of(name))
        directory.entry.expires = 0.0
        if directory.parent is None:
            self._locator.expire_root()


def _place_of(located: Located) -> Place | None:
    return located.parent.place_of(located.entry.name) if located.parent else None


async def _fill(opened: Opened, new: NewFile, content: bytes) -> int:
    """Finish a new file while nobody else can open it. Returns its FileId."""
    seen = await opened.inspect()
    if new.refine:
        final = new.refine(subject_from("a new file", seen).descriptor)
        await opened.do(edits.set_security(opened.handle, final))
    if content:
        await opened.do(requests.write(opened.handle, 0, content))
        await opened.do(edits.flush(opened.handle))
    if new.basics != NO_BASICS:
        await opened.do(edits.set_basics(opened.handle, **asdict(new.basics)))
    return seen.info.file_id
