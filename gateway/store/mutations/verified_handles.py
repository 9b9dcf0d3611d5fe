"""Handles for making changes, and letting the caches know of them.

Each change goes through a handle, and only if that handle leads to the very file, with the very
descriptor, that the caller checked. Otherwise the fault is CHANGED, and the caller checks again. A
create has no such handle, and verifies its directory before and after.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.database.records import ParentAndName
from gateway.smb import files
from gateway.smb.dfs import may_be_link
from gateway.smb.files import InfoAndDescriptor, SmbOpen
from gateway.smb.status import SmbError
from gateway.smb.wire.info import FileInfo
from gateway.smb.wire.requests import SHARE_ALL
from gateway.store.actors import Actor
from gateway.store.cache.directories import DirectoryCache
from gateway.store.entries import ResolvedPath
from gateway.store.errors import translated
from gateway.store.filehandles.table import FileTable
from gateway.store.lookup import path_mutexes
from gateway.store.lookup.confirmations import Confirmations
from gateway.store.lookup.dfs import DfsLinks
from gateway.store.lookup.reader import security_from
from gateway.store.lookup.resolver import PathResolver


class VerifiedHandles:
    """Opens files for a change, and verifies that each is the one whose rights were checked."""

    def __init__(
        self,
        service: Actor,
        confirmations: Confirmations,
        table: FileTable,
        cache: DirectoryCache,
        resolver: PathResolver,
        dfs_links: DfsLinks,
    ) -> None:
        self.service = service
        self.confirmations = confirmations
        self._table = table
        self._cache = cache
        self._resolver = resolver
        self._dfs_links = dfs_links

    @asynccontextmanager
    async def opened(
        self,
        actor: Actor,
        resolved: ResolvedPath,
        access: int,
        share: int = SHARE_ALL,
        optional: int = 0,
    ) -> AsyncIterator[tuple[SmbOpen, InfoAndDescriptor]]:
        """Open a file for the length of a block, with the `optional` rights if they are granted.

        Raises CHANGED if its FileId or security differs.
        """

        async def open_metadata() -> tuple[SmbOpen, InfoAndDescriptor]:
            tree, service_tree = await actor.tree(), await self.service.tree()
            return await files.open_metadata(
                tree, resolved.path, access, share, optional | rights.READ_CONTROL, service_tree
            )

        await self._require_no_dfs_link(resolved)
        opened, seen = await self.confirmations.at_path(actor, resolved, open_metadata)
        try:
            self._require_same(resolved, seen, actor.is_service)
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
                seen = await path_mutexes.pin_directories(await self.service.tree(), paths, held)
            for directory in directories:
                self._require_same(directory, seen[directory.path])
            yield
        finally:
            await asyncio.gather(*(opened.close() for opened in held))

    async def verify(self, directory: ResolvedPath) -> None:
        """Raise CHANGED unless the path leads to the same directory, with the same security."""
        async with self._changed_if_missing(directory):
            seen = await files.inspect(await self.service.tree(), directory.path)
        self._require_same(directory, seen)

    async def _require_no_dfs_link(self, resolved: ResolvedPath) -> None:
        if resolved.entry.info.is_dfs_link:  # Windows would open the link itself.
            raise await self._dfs_links.refusal(resolved.path)

    @asynccontextmanager
    async def _changed_if_missing(self, *wanted: ResolvedPath) -> AsyncIterator[None]:
        for resolved in wanted:
            await self._require_no_dfs_link(resolved)
        try:
            with translated(wanted[0].path):
                yield
        except FileError as error:
            if error.fault is not Fault.NOT_FOUND:
                raise
            for resolved in wanted:
                resolved.invalidate()
            raise FileError(Fault.CHANGED) from error

    def _require_same(
        self, resolved: ResolvedPath, seen: InfoAndDescriptor, is_seen_whole: bool = True
    ) -> None:
        """A user may not be shown the descriptor, but then the server has checked it itself."""
        entry = resolved.entry
        is_same = (seen.info.file_id, may_be_link(seen.info)) == (
            entry.info.file_id,
            may_be_link(entry.info),
        )
        if is_seen_whole:
            is_same &= security_from(resolved.path, seen) == entry.security
        else:
            is_same &= seen.descriptor in (None, entry.security.raw_descriptor)
        if not is_same:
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
