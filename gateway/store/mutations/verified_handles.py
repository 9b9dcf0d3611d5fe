"""Handles for making changes, and letting the caches know of them.

Each change goes through a handle, and only if that handle leads to the very file, with the very
descriptor, that the caller checked. Otherwise the fault is CHANGED, and the caller checks again. A
create has no such handle, and verifies its directory before and after.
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
from gateway.store.lookup import path_mutexes
from gateway.store.lookup.dfs import DfsLinks
from gateway.store.lookup.reader import security_from
from gateway.store.lookup.resolver import PathResolver


class VerifiedHandles:
    """Opens files for a change, and verifies that each is the one whose rights were checked."""

    def __init__(
        self,
        connector: TreeConnector,
        table: FileTable,
        cache: DirectoryCache,
        resolver: PathResolver,
        dfs_links: DfsLinks,
    ) -> None:
        self._connector = connector
        self._table = table
        self._cache = cache
        self._resolver = resolver
        self._dfs_links = dfs_links

    @asynccontextmanager
    async def opened(
        self, resolved: ResolvedPath, access: int, share: int = SHARE_ALL
    ) -> AsyncIterator[tuple[SmbOpen, InfoAndDescriptor]]:
        """Open a file for the length of a block.

        Raises CHANGED if its FileId or security differs.
        """
        async with self._changed_if_missing(resolved):
            tree = await self._connector.tree()
            opened, seen = await files.open_metadata(tree, resolved.path, access, share)
        try:
            self._require_same(resolved, seen)
            with translated(resolved.path):
                yield opened, seen
        finally:
            if opened.is_open:
                await opened.close()

    @asynccontextmanager
    async def pinned(self, *directories: ResolvedPath) -> AsyncIterator[None]:
        """Keep the paths of these directories leading to them, for the length of a block."""
        held: list[SmbOpen] = []
        try:
            async with self._changed_if_missing(*directories):
                paths = {directory.path for directory in directories}
                seen = await path_mutexes.pin_directories(await self._connector.tree(), paths, held)
            for directory in directories:
                self._require_same(directory, seen[directory.path])
            yield
        finally:
            await asyncio.gather(*(opened.close() for opened in held))

    async def verify(self, directory: ResolvedPath) -> None:
        """Raise CHANGED unless the path leads to the same directory, with the same security."""
        async with self._changed_if_missing(directory):
            seen = await files.inspect(await self._connector.tree(), directory.path)
        self._require_same(directory, seen)

    @asynccontextmanager
    async def _changed_if_missing(self, *wanted: ResolvedPath) -> AsyncIterator[None]:
        for resolved in wanted:
            if resolved.entry.info.is_dfs_link:  # Windows would open the link itself.
                raise await self._dfs_links.refusal(resolved.path)
        try:
            with translated(wanted[0].path):
                yield
        except FileError as error:
            if error.fault is not Fault.NOT_FOUND:
                raise
            for resolved in wanted:
                resolved.invalidate()
            raise FileError(Fault.CHANGED) from error

    def _require_same(self, resolved: ResolvedPath, seen: InfoAndDescriptor) -> None:
        entry = resolved.entry
        if (seen.info.file_id, may_be_link(seen.info), security_from(resolved.path, seen)) != (
            entry.info.file_id,
            may_be_link(entry.info),
            entry.security,
        ):
            resolved.invalidate()
            raise FileError(Fault.CHANGED)

    async def update_record(
        self,
        resolved: ResolvedPath,
        opened: SmbOpen,
        left: ParentAndName | None,
        entered: ParentAndName | None,
    ) -> FileInfo | None:
        """Record a change that was made through this handle, and any move that it made."""
        # The change has been made. If recording it fails, a search will find the file.
        info = None
        with suppress(SmbError, FileError):
            info = (await opened.inspect()).info
            await self._table.note_own_change(resolved.record, info, left, entered)
        return info

    @asynccontextmanager
    async def changing(self, resolved: ResolvedPath) -> AsyncIterator[None]:
        """Wrap a change of metadata. The version moves first, in case the gateway dies in it."""
        self._table.versions.changed(resolved.record)
        await self._table.versions.save([resolved.record])
        try:
            yield
        finally:
            self.file_changed(resolved)

    def file_changed(self, resolved: ResolvedPath) -> None:
        self._table.versions.changed(resolved.record)
        self._cache.file_changed(resolved.record)
        if resolved.parent is None:
            self._resolver.expire_root()

    def name_changed(self, directory: ResolvedPath, name: str) -> None:
        self._cache.name_changed(directory.place_of(name))
        self._table.versions.expect_own_notify(directory.record)
        directory.entry.expires = 0.0
        if directory.parent is None:
            self._resolver.expire_root()
