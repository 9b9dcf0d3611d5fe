"""Handles for making changes, and letting the caches know of them.

Each change goes through a handle, and only if that handle leads to the very file, with the very
descriptor, that the caller checked. Otherwise the fault is CHANGED, and the caller checks again.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from gateway.common.errors import Fault, FileError
from gateway.database.records import ParentAndName
from gateway.smb import files
from gateway.smb.dfs import may_be_link
from gateway.smb.files import InfoAndDescriptor, SmbOpen
from gateway.smb.status import SmbError
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.wire.info import FileInfo
from gateway.smb.wire.requests import SHARE_ALL
from gateway.store.cache.directories import DirectoryCache
from gateway.store.entries import ResolvedPath
from gateway.store.errors import translated
from gateway.store.filehandles.table import FileTable
from gateway.store.lookup import path_locks
from gateway.store.lookup.dfs import DfsLinks
from gateway.store.lookup.reader import security_from
from gateway.store.lookup.resolver import PathResolver


class VerifiedHandles:
    def __init__(
        self,
        link: TreeConnector,
        table: FileTable,
        cache: DirectoryCache,
        locator: PathResolver,
        dfs_links: DfsLinks,
    ) -> None:
        self._link = link
        self._table = table
        self._cache = cache
        self._locator = locator
        self._dfs_links = dfs_links

    @asynccontextmanager
    async def holding(
        self, located: ResolvedPath, access: int, share: int = SHARE_ALL
    ) -> AsyncIterator[tuple[SmbOpen, InfoAndDescriptor]]:
        async with self._or_changed(located):
            tree = await self._link.tree()
            opened, seen = await files.open_metadata(tree, located.path, access, share)
        try:
            self._require_same(located, seen)
            with translated(located.path):
                yield opened, seen
        finally:
            if opened.is_open:
                await opened.close()

    @asynccontextmanager
    async def pinning(self, *directories: ResolvedPath) -> AsyncIterator[None]:
        """Their paths lead to the folders that were checked for as long as this lasts."""
        held: list[SmbOpen] = []
        try:
            async with self._or_changed(*directories):
                paths = {directory.path for directory in directories}
                seen = await path_locks.pin_directories(await self._link.tree(), paths, held)
            for directory in directories:
                self._require_same(directory, seen[directory.path])
            yield
        finally:
            await asyncio.gather(*(opened.close() for opened in held))

    async def confirm(self, directory: ResolvedPath) -> None:
        async with self._or_changed(directory):
            seen = await files.inspect(await self._link.tree(), directory.path)
        self._require_same(directory, seen)

    @asynccontextmanager
    async def _or_changed(self, *wanted: ResolvedPath) -> AsyncIterator[None]:
        for located in wanted:
            if located.entry.info.is_dfs_link:  # Windows would open the link itself.
                raise await self._dfs_links.refusal(located.path)
        try:
            with translated(wanted[0].path):
                yield
        except FileError as error:
            if error.fault is not Fault.NOT_FOUND:
                raise
            for located in wanted:
                located.suspect()
            raise FileError(Fault.CHANGED) from error

    def _require_same(self, located: ResolvedPath, seen: InfoAndDescriptor) -> None:
        entry = located.entry
        if (seen.info.file_id, may_be_link(seen.info), security_from(located.path, seen)) != (
            entry.info.file_id,
            may_be_link(entry.info),
            entry.subject,
        ):
            located.suspect()
            raise FileError(Fault.CHANGED)

    async def restate(
        self,
        located: ResolvedPath,
        opened: SmbOpen,
        left: ParentAndName | None,
        entered: ParentAndName | None,
    ) -> FileInfo | None:
        # The change has been made. If recording it fails, a search will find the file.
        info = None
        with suppress(SmbError, FileError):
            info = (await opened.inspect()).info
            await self._table.restate(located.record, info, left, entered)
        return info

    @asynccontextmanager
    async def changing(self, located: ResolvedPath) -> AsyncIterator[None]:
        """Around a change of metadata, which the gateway may not outlive."""
        self._table.versions.changed(located.record)
        await self._table.versions.save([located.record])
        try:
            yield
        finally:
            self.changed(located)

    def changed(self, located: ResolvedPath) -> None:
        self._table.versions.changed(located.record)
        self._cache.changed(located.record)
        if located.parent is None:
            self._locator.expire_root()

    def renamed(self, directory: ResolvedPath, name: str) -> None:
        self._cache.renamed(directory.place_of(name))
        self._table.versions.expect_echo(directory.record)
        directory.entry.expires = 0.0
        if directory.parent is None:
            self._locator.expire_root()
