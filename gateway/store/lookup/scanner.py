"""Asking the server about a directory's entries."""

import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress
from functools import partial

from gateway.acl import rights
from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.common.tasks import map_concurrently, prefetch
from gateway.smb import files
from gateway.smb.dfs import may_be_link
from gateway.smb.files import InfoAndDescriptor
from gateway.smb.status import NtStatus, SmbError
from gateway.smb.transport.connector import Connector
from gateway.store.cache.directory import CachedDirectory
from gateway.store.cache.leases import DirectoryLeases
from gateway.store.encoding import names, special_files
from gateway.store.entries import ResolvedPath
from gateway.store.errors import translated
from gateway.store.lookup import dfs, verified_queries

# None: there is no such name.
NameResult = InfoAndDescriptor | FileError | None

# Enough to keep the server busy, and few enough that other users' requests are not held up.
_NAMES_IN_FLIGHT = 48
_NAMES_IN_A_COMPOUND = 8
_MANY = 256
_ATTEMPTS = 3


class DirectoryScanner:
    """Fetches entries from the server: names by QUERY_DIRECTORY, and the rest by QUERY_INFO."""

    def __init__(
        self,
        connector: Connector,
        bulk_connectors: Sequence[Connector],
        leases: DirectoryLeases,
    ) -> None:
        """`bulk_connectors` share a large directory, as Samba has one process for a connection."""
        self._connector = connector
        self._bulk_connectors = bulk_connectors
        self._leases = leases

    async def query_names(
        self, directory: ResolvedPath, wanted: Sequence[str], known: CachedDirectory
    ) -> dict[str, NameResult]:
        """Return what the server has under each of these exact names."""
        results = await map_concurrently(
            lambda name: self._query_name(directory, name, known), wanted, _NAMES_IN_FLIGHT
        )
        return dict(zip(wanted, results, strict=True))

    async def query_all(
        self, directory: ResolvedPath
    ) -> AsyncGenerator[tuple[dict[str, NameResult], float], None]:
        """Yield all entries, a batch at a time, each with the time at which it was asked for."""
        # All names are fetched at once, since the open directory blocks renames above it.
        async with aclosing(prefetch(self._names_in(directory), 0)) as batches:
            async for listed in batches:
                asked_at = time.monotonic()
                results = await self._in_bulk(directory, [*listed]) if len(listed) > _MANY else {}
                rest = [name for name in listed if name not in results]
                found = await map_concurrently(
                    partial(self._inspect, directory), rest, _NAMES_IN_FLIGHT
                )
                results.update(zip(rest, found, strict=True))
                for name, seen in results.items():
                    is_another = isinstance(seen, InfoAndDescriptor) and not _is_listed_file(
                        seen, listed[name]
                    )
                    if is_another or _is_path_missing(seen):
                        results[name] = await self._query_name(directory, name, None)
                yield results, asked_at

    async def file_id(self, directory: ResolvedPath, name: str) -> int | None:
        async with self._leases.above(directory.path):
            with translated(directory.path):
                return await verified_queries.file_id(await self._connector.tree(), directory, name)

    async def read_special(
        self, directory: ResolvedPath, cached: CachedDirectory, name: str, seen: InfoAndDescriptor
    ) -> special_files.SpecialFile:
        """Return which kind of special file this is, reading it only if it has changed."""
        old = cached.entries.get(name)
        info = seen.info
        known = special_files.PLAIN
        if old and (old.info.file_id, old.info.size) == (info.file_id, info.size):
            known = special_files.SpecialFile(old.record.kind, old.target)
            if old.info.modified == info.modified and name not in cached.reported:
                return known
        path = names.join(directory.path, name)
        try:
            async with self._leases.above(path):
                with translated(path):
                    content = await verified_queries.content(
                        await self._connector.tree(), path, seen
                    )
        except FileError as error:
            if error.fault is Fault.UNAVAILABLE:
                raise
            return known  # Somebody has it open or locked, as nobody would a symlink.
        return known if content is None else special_files.parse(content)

    async def _names_in(self, directory: ResolvedPath) -> AsyncGenerator[dict[str, int], None]:
        """Yield the directory's names with their FileIds, a batch at a time."""
        async with self._leases.above(directory.path):
            with verified_queries.querying(directory):
                tree = await self._connector.tree()
                opened, seen = await files.open_metadata(tree, directory.path, rights.LIST)
                try:
                    verified_queries.require_same(directory, seen)
                    async for batch in files.list_directory(opened):
                        named = ((names.from_smb(one.name), one.file_id) for one in batch)
                        yield {name: file_id for name, file_id in named if name}
                    # Its ACL may have been tightened during the listing, and entries added after
                    # that.
                    verified_queries.require_same(directory, await opened.inspect())
                finally:
                    await opened.close()

    async def _in_bulk(self, directory: ResolvedPath, listed: list[str]) -> dict[str, NameResult]:
        """Inspect many names, eight to a compound. Those that fail are left out.

        A file under a batch oplock makes Samba 4.17 garble such a compound's reply, which costs the
        connection. That is why these connections carry nothing else.
        """
        size = _NAMES_IN_A_COMPOUND
        results = dict[str, NameResult]()
        groups = (listed[start : start + size] for start in range(0, len(listed), size))

        async def work_on(connector: Connector) -> None:
            with suppress(SmbError):
                for group in groups:
                    paths = [names.join(directory.path, name) for name in group]
                    async with self._leases.above(paths[0]):
                        found = await files.inspect_several(await connector.tree(), paths)
                    for name, seen in zip(group, found, strict=True):
                        if seen and not may_be_link(seen.info):
                            results[name] = _usable(directory, seen)

        workers = [*self._bulk_connectors] * (_NAMES_IN_FLIGHT // size)
        await map_concurrently(work_on, workers, len(workers))
        return results

    async def _query_name(
        self, directory: ResolvedPath, name: str, known: CachedDirectory | None
    ) -> NameResult:
        """Inspect one name, and check with QUERY_DIRECTORY that the directory lists it so.

        A path also opens another letter case, an 8.3 alias or a file in a directory that has just
        been swapped in. The check is left out where `known` shows that it has just been made.
        """
        for _ in range(_ATTEMPTS):
            result = await self._inspect(directory, name)
            if result is None:
                return None
            if (
                isinstance(result, InfoAndDescriptor)
                and known
                and known.has_exact_name(name, result.info.file_id)
            ):
                return result
            file_id = await self.file_id(directory, name)
            if file_id is None:
                return None
            if _is_path_missing(result):
                continue
            if isinstance(result, FileError) or _is_listed_file(result, file_id):
                return result
        # Listed all along, with no way to it: a symlink on the server's disk that leads nowhere.
        if _is_path_missing(result):
            return None
        return UnavailableError("a file is changing under its name", is_outage=False)

    async def _inspect(self, directory: ResolvedPath, name: str) -> NameResult:
        path = names.join(directory.path, name)
        try:
            async with self._leases.above(path):
                with translated(path, {NtStatus.OBJECT_PATH_NOT_FOUND: Fault.CHANGED}):
                    return _usable(directory, await dfs.inspect(await self._connector.tree(), path))
        except FileError as error:
            if error.fault is Fault.UNAVAILABLE:
                raise
            # One entry that cannot be opened must not spoil its whole directory.
            return None if error.fault is Fault.NOT_FOUND else error


def _usable(directory: ResolvedPath, seen: InfoAndDescriptor) -> InfoAndDescriptor | None:
    """Return None for a file that cannot be shown: one without a FileId, or a loop."""
    file_id = seen.info.file_id
    # A symlink on the server's disk can lead back up, and NFS has no way to show a loop.
    loops = seen.info.is_directory and any(
        step.entry.info.file_id == file_id for step in directory.up_to_root()
    )
    return seen if file_id and not loops else None


def _is_path_missing(result: NameResult) -> bool:
    """Return whether the path failed above the name, as when a directory is moved and back."""
    return isinstance(result, FileError) and result.fault is Fault.CHANGED


def _is_listed_file(seen: InfoAndDescriptor, listed_id: int) -> bool:
    return seen.info.file_id == listed_id or seen.info.is_dfs_link
