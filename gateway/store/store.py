"""The files of one export. The store checks nobody's rights, though the SMB server may."""

import contextlib
from collections.abc import AsyncGenerator, AsyncIterator, Sequence

from gateway.common.errors import Fault, FileError
from gateway.common.tasks import BackgroundTasks
from gateway.config.credentials import Credentials
from gateway.config.reloading import Plan
from gateway.config.schema import ExportConfig
from gateway.database.records import (
    Database,
    FileRecord,
    NfsMetadata,
    ParentAndName,
    SessionRecords,
)
from gateway.smb import files
from gateway.smb.transport.connector import TreeConnector
from gateway.smb.transport.tree import Target
from gateway.smb.wire.info import Space
from gateway.store import path_limits
from gateway.store.actors import Actor, Actors
from gateway.store.cache.directories import DirectoryCache
from gateway.store.cache.notify import Watcher
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.errors import translated
from gateway.store.fencing import SessionFencing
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


class Store:
    """The files of one export.

    Its own methods find files. `editor`, `metadata` and `open_files` change them, as one of the
    `actors`. `confirmations` asks a user's own session about what was found.
    """

    def __init__(
        self,
        number: int,
        connector: TreeConnector,
        actors: Actors,
        confirmations: Confirmations,
        table: FileTable,
        cache: DirectoryCache,
        reader: DirectoryReader,
        resolver: PathResolver,
        open_files: OpenFiles,
        readiness: Readiness,
        fencing: SessionFencing,
        sweeper: SillyRenameSweeper,
        watch_connector: TreeConnector,
        other_connectors: Sequence[TreeConnector],
    ) -> None:
        self.number = number
        self.root_record = resolver.root_record
        self.open_files = open_files
        self.readiness = readiness
        self.fencing = fencing
        self.actors = actors
        self.confirmations = confirmations
        handles = VerifiedHandles(
            actors.service, confirmations, table, cache, resolver, reader.dfs_links
        )
        self.editor = NameEditor(
            handles, table, cache, reader, resolver.path_mutexes, sweeper, open_files
        )
        self.metadata = MetadataEditor(handles, cache, open_files)
        self._connector = connector
        self._watch_connector = watch_connector
        self._connectors = (connector, watch_connector, *other_connectors)
        self._table = table
        self._cache = cache
        self._reader = reader
        self._resolver = resolver

    @property
    def target(self) -> Target:
        return self._connector.target

    def configure(self, export: ExportConfig, credentials: Credentials) -> None:
        """Put the store into service, or change its settings. Its `key_of` must stay the same."""
        target = self.fencing.target = Target.of(export, credentials)
        if target.encrypt and not self.target.encrypt:
            self._watch_connector.disconnect()  # Watches that have begun would answer in the clear.
        for connector in self._connectors:
            connector.redirect(target)
        self.actors.configure(export, credentials)
        self.readiness.retry_until_ready(export)

    def filehandle(self, record: FileRecord, view: int = 0) -> bytes:
        """Return a file's filehandle in a view."""
        return self._table.filehandle(record, view)

    async def root(self) -> ResolvedPath:
        self.readiness.require()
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
        self.readiness.require()
        return await self._resolver.resolve(record)

    def places(self, record: FileRecord) -> AsyncGenerator[ResolvedPath, None]:
        self.readiness.require()
        return self._resolver.places(record)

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

    async def set_nfs_metadata(
        self,
        record: FileRecord,
        nfs_metadata: NfsMetadata,
        flush: bool = False,
        was: NfsMetadata | None = None,
    ) -> None:
        """See `FileTable.set_nfs_metadata`."""
        await self._table.set_nfs_metadata(record, nfs_metadata, flush, was)


def key_of(export: ExportConfig) -> str:
    """Return the key that an export's filehandles belong to.

    The server's address is no part of it, so that they outlast a change of that.
    """
    return "\\".join((export.path, export.share.name.lower(), *export.share.folder))


@contextlib.asynccontextmanager
async def open_store(
    plan: Plan,
    export: ExportConfig,
    database: Database,
    signer: FilehandleSigner,
    cluster: SessionRecords | None = None,
) -> AsyncIterator[Store]:
    """Put a store together. It asks nothing of the server until its `readiness` does."""
    target = Target.of(export, plan.credentials[export.path])
    number = await database.export_number(key_of(export))
    fencing = SessionFencing(target, number, cluster)
    removals = BackgroundTasks()
    connector, watch_connector = (
        TreeConnector(target, fencing.admit),
        TreeConnector(target, fencing.admit),
    )
    watcher = Watcher(watch_connector)
    data_connector = TreeConnector(target, fencing.admit)
    actors = Actors(connector, data_connector, fencing.admit)
    bulk_connectors = (TreeConnector(target), TreeConnector(target))
    open_by_record: dict[FileRecord, OpenFile] = {}
    table = FileTable(
        database,
        signer,
        number,
        lambda record: record in open_by_record and bool(open_by_record[record].open_handles),
    )

    def note_removal(record: FileRecord, place: ParentAndName) -> None:
        if table.note_removal(record, place):
            removals.start(table.save_removal(record))

    stack = contextlib.AsyncExitStack()
    try:
        stack.enter_context(table.following())
        stack.push_async_callback(table.versions.close)
        cache = DirectoryCache(plan.config.cache, watcher, note_removal, table.versions.notified)
        reader = DirectoryReader(
            connector,
            DirectoryScanner(connector, bulk_connectors, watcher.leases),
            cache,
            table,
            signer,
            open_by_record,
        )
        root = await table.root()
        resolver = PathResolver(connector, watcher.leases, export.share.folder, root, table, reader)
        confirmations = Confirmations(
            actors.service, plan.config.cache, watcher.leases, resolver.path_mutexes
        )
        open_files = OpenFiles(
            fencing, open_by_record, resolver, reader, confirmations, cache, table.versions
        )
        readiness = Readiness(export, connector, cache, resolver)
        stack.push_async_callback(readiness.tasks.stop)
        sweeper = SillyRenameSweeper(watcher.leases, resolver)
        stack.push_async_callback(sweeper.tasks.stop)
        yield Store(
            number, connector, actors, confirmations, table, cache, reader, resolver, open_files,
            readiness, fencing, sweeper, watch_connector, (data_connector, *bulk_connectors),
        )  # fmt: skip
    finally:
        for one in (connector, data_connector, *bulk_connectors):
            one.close()
        await actors.close()
        await fencing.tasks.stop()
        await watcher.close()
        await removals.finish()
        await stack.aclose()
