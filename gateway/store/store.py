"""The files of one export. The store checks nobody's rights, though the SMB server may."""

import time
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass

from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.common.tasks import BackgroundTasks
from gateway.config.schema import CacheConfig
from gateway.database.records import Database, FileRecord, NfsMetadata, ParentAndName
from gateway.smb import files
from gateway.smb.transport.connector import Connector
from gateway.smb.wire import snapshots
from gateway.smb.wire.info import Space
from gateway.store import path_limits
from gateway.store.actors import Actor, Actors
from gateway.store.cache.directories import DirectoryCache
from gateway.store.cache.notify import Watcher
from gateway.store.connections import ShareConnections
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.errors import translated
from gateway.store.filehandles.format import FilehandleSigner
from gateway.store.filehandles.table import FileTable
from gateway.store.lookup.confirmations import Confirmations
from gateway.store.lookup.reader import DirectoryReader
from gateway.store.lookup.resolver import PathResolver
from gateway.store.lookup.scanner import DirectoryScanner
from gateway.store.mutations.metadata import MetadataEditor
from gateway.store.mutations.names import NameEditor
from gateway.store.mutations.silly_rename import SillyRenameSweeper
from gateway.store.mutations.verified_handles import VerifiedHandles
from gateway.store.open_files.open_file import OpenFile
from gateway.store.open_files.table import OpenFiles
from gateway.store.readiness import Readiness

# Records can lead round in a circle for a moment.
_MAX_PATH = 4096


@dataclass(frozen=True, slots=True)
class StoreBasis:
    """All that a store is made from. `opening.py` has one for each kind of store."""

    # Its filehandles belong to this.
    key: str
    database: Database
    signer: FilehandleSigner
    limits: CacheConfig
    # The export's, like `readiness`. Its home folders and snapshots have none of their own.
    connections: ShareConnections
    readiness: Readiness
    actors: Actors
    # What fills the cache and watches it.
    connector: Connector
    watch_connector: Connector
    bulk_connectors: Sequence[Connector]
    folder: tuple[str, ...]
    root_name: str = ""
    is_snapshot: bool = False


class Store:
    """The files of one export, home folder or snapshot.

    Its own methods find files. `editor`, `metadata` and `open_files` change them, as one of the
    `actors`. `confirmations` asks a user's own session about what was found.
    """

    def __init__(
        self,
        basis: StoreBasis,
        number: int,
        table: FileTable,
        root: FileRecord,
        open_by_record: dict[FileRecord, OpenFile],
    ) -> None:
        self.basis = basis
        self.number = number
        self.root_record = root
        self.connections = basis.connections
        self.readiness = basis.readiness
        self.actors = basis.actors
        self.used_at = time.monotonic()
        self._table = table
        self._removals = BackgroundTasks()
        self._watcher = Watcher(basis.watch_connector)
        connector, service, leases = basis.connector, basis.actors.service, self._watcher.leases
        cache = self._cache = DirectoryCache(
            basis.limits, self._watcher, self._note_removal, table.versions.notified,
            basis.is_snapshot,
        )  # fmt: skip
        scanner = DirectoryScanner(connector, basis.bulk_connectors, leases)
        reader = self._reader = DirectoryReader(
            connector, scanner, cache, table, basis.signer, open_by_record
        )
        resolver = self._resolver = PathResolver(
            connector, leases, basis.folder, root, table, reader, basis.root_name
        )
        self.confirmations = Confirmations(service, basis.limits, leases, resolver.path_mutexes)
        self.open_files = OpenFiles(
            self.connections.fencing, open_by_record, resolver, reader, self.confirmations, cache,
            table.versions,
        )  # fmt: skip
        self._sweeper = SillyRenameSweeper(leases, resolver)
        handles = VerifiedHandles(
            service, self.confirmations, table, cache, resolver, reader.dfs_links
        )
        self.editor = NameEditor(
            handles, table, cache, reader, resolver.path_mutexes, self._sweeper, self.open_files
        )
        self.metadata = MetadataEditor(handles, cache, self.open_files)

    @property
    def is_idle(self) -> bool:
        """Whether nothing is open, and nothing has been asked for `cache.idle_seconds`."""
        is_unused = time.monotonic() - self.used_at > self.basis.limits.idle_seconds
        return is_unused and self.holds_nothing

    @property
    def holds_nothing(self) -> bool:
        return self.open_files.is_empty and self._sweeper.is_idle

    def reset(self, one_watch: bool) -> None:
        """Empty the cache, and choose the way of watching."""
        self._cache.reset(one_watch)
        self._resolver.expire_root()

    async def begin(self, one_watch: bool) -> int:
        """As `reset`, for `Readiness`. Returns the root's FileId."""
        self.reset(one_watch)
        return (await self._resolver.root()).entry.info.file_id

    def disconnect(self) -> None:
        """Empty an export's cache and close its connections, until it is next used."""
        self._cache.drop_tree("")
        self.connections.disconnect()
        self.readiness.is_idle = True

    async def close(self) -> None:
        self.open_files.is_closed = True
        await self._sweeper.tasks.stop()
        await self._watcher.close()
        await self._removals.finish()

    def filehandle(self, record: FileRecord, view: int = 0) -> bytes:
        """Return a file's filehandle in a view."""
        return self._table.filehandle(record, view)

    async def root(self) -> ResolvedPath:
        self._use()
        return await self._resolver.root()

    async def last_places(self, record: FileRecord) -> list[tuple[ResolvedPath, str]]:
        """See `PathResolver.last_places`. It is for open files, which need no `readiness`."""
        return await self._resolver.last_places(record)

    async def last_path(self, record: FileRecord) -> str:
        """Return the path below the export's root where a file was last seen, without any SMB.

        A ? stands for what is not known.
        """
        path = ""
        step = record
        while step is not self.root_record:
            parent = await self._table.get(step.places[0].parent) if step.places else None
            if parent is None or len(path) > _MAX_PATH:
                return f"/?{path}"
            path = f"/{step.places[0].name}{path}"
            step = parent
        return path

    async def record(self, number: int, nonce: int) -> FileRecord:
        """Return the record that a filehandle names. Raises STALE."""
        # Even a file that is gone must be reachable for CLOSE.
        record = await self._table.get(number) or self.open_files.record(number)
        if record is None or record.nonce != nonce:
            raise FileError(Fault.STALE)
        return record

    async def resolve(self, record: FileRecord) -> ResolvedPath:
        self._use()
        return await self._resolver.resolve(record)

    def paths(self, record: FileRecord) -> AsyncGenerator[ResolvedPath, None]:
        self._use()
        return self._resolver.paths(record)

    async def lookup(
        self, directory: ResolvedPath, name: str, afresh: bool = False
    ) -> ResolvedPath:
        path_limits.check(directory, name)
        entry = await self._reader.entry(directory, name, afresh)
        if entry is None:
            raise FileError(Fault.NOT_FOUND)
        return directory.child(entry)

    async def listing(self, directory: ResolvedPath) -> list[Entry]:
        return await self._reader.listing(directory)

    async def listing_version(self, directory: ResolvedPath) -> int:
        """Return a number that moves whenever anyone's listing may have changed."""
        return await self._reader.listing_version(directory)

    def cached_listing_version(self, directory: ResolvedPath) -> int:
        cached = self._cache.peek(directory.path, directory.record)
        return cached.version if cached else 0

    async def space(self, actor: Actor) -> Space:
        """Return the room that an actor has, which a quota may bound."""
        root = await self.root()
        with translated(root.path):
            return await files.space(await actor.tree(), root.path)

    async def snapshots(self, actor: Actor, directory: ResolvedPath) -> list[str]:
        """Return the names of the snapshots that the server lists for an actor."""

        async def ask() -> list[str]:
            return await files.snapshots_of(await actor.tree(), directory.path)

        async with self._watcher.leases.above(directory.path):
            return await self.confirmations.at_path(actor, directory, ask)

    async def holds_snapshots(self, directory: ResolvedPath) -> bool:
        """Return whether a directory has entries with the names of snapshots."""
        async with self._watcher.leases.above(directory.path):
            with translated(directory.path):
                _, found = await files.find(await self.actors.service.tree(), directory.path, "@*")
        return any(snapshots.time_of(entry.name) is not None for entry in found)

    async def set_nfs_metadata(
        self,
        record: FileRecord,
        nfs_metadata: NfsMetadata,
        flush: bool = False,
        was: NfsMetadata | None = None,
    ) -> None:
        """See `FileTable.set_nfs_metadata`."""
        await self._table.set_nfs_metadata(record, nfs_metadata, flush, was)

    def _use(self) -> None:
        if self.open_files.is_closed:
            raise UnavailableError("the store has just been closed", is_outage=False)
        self.readiness.require()
        self.used_at, self.readiness.is_idle = time.monotonic(), False

    def _note_removal(self, record: FileRecord, place: ParentAndName) -> None:
        if self._table.note_removal(record, place):
            self._removals.start(self._table.save_removal(record))
