"""The files of one export. The store acts as an administrator and checks nobody's rights."""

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
from gateway.store.cache.directories import DirectoryCache
from gateway.store.cache.notify import Watcher
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.errors import translated
from gateway.store.fencing import SessionFencing
from gateway.store.filehandles.format import FilehandleSigner
from gateway.store.filehandles.table import FileTable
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
    def __init__(
        self,
        number: int,
        link: TreeConnector,
        table: FileTable,
        cache: DirectoryCache,
        reader: DirectoryReader,
        locator: PathResolver,
        opens: OpenFiles,
        readiness: Readiness,
        sessions: SessionFencing,
        sweeper: SillyRenameSweeper,
        watch_link: TreeConnector,
        other_links: Sequence[TreeConnector],
    ) -> None:
        self.number = number
        self.root_record = locator.root_record
        self.opens = opens
        self.readiness = readiness
        self.sessions = sessions
        checked = VerifiedHandles(link, table, cache, locator, reader.dfs_links)
        self.editor = NameEditor(link, checked, table, cache, reader, locator.turns, sweeper)
        self.metadata = MetadataEditor(checked, cache, opens)
        self._link = link
        self._watch_link = watch_link
        self._links = (link, watch_link, *other_links)
        self._table = table
        self._cache = cache
        self._reader = reader
        self._locator = locator

    @property
    def target(self) -> Target:
        return self._link.target

    def configure(self, export: ExportConfig, credentials: Credentials) -> None:
        """Put it into service, or change it there. Its `key_of` must stay the same."""
        target = self.sessions.target = target_of(export, credentials)
        if target.encrypt and not self.target.encrypt:
            self._watch_link.hang_up()  # Watches that have begun would answer in the clear.
        for link in self._links:
            link.redirect(target)
        self.readiness.pursue(export)

    def handle(self, record: FileRecord, view: int = 0) -> bytes:
        return self._table.handle(record, view)

    async def root(self) -> ResolvedPath:
        self.readiness.require()
        return await self._locator.root()

    async def last_places(self, record: FileRecord) -> list[tuple[ResolvedPath, str]]:
        self.readiness.require()
        return await self._locator.last_places(record)

    async def last_path(self, record: FileRecord) -> str:
        """Below the export's root, without asking the server. A ? stands for what is not known."""
        path, step = "", record
        while step is not self.root_record:
            parent = await self._table.get(step.places[0].parent) if step.places else None
            if parent is None or len(path) > _MAX_PATH:
                return f"/?{path}"
            path, step = f"/{step.places[0].name}{path}", parent
        return path

    async def record(self, number: int, nonce: int) -> FileRecord:
        # Even a file that is gone must be reachable for CLOSE.
        record = await self._table.get(number) or self.opens.record(number)
        if record is None or record.nonce != nonce:
            raise FileError(Fault.STALE)
        return record

    async def locate(self, record: FileRecord) -> ResolvedPath:
        self.readiness.require()
        return await self._locator.locate(record)

    def places(self, record: FileRecord) -> AsyncGenerator[ResolvedPath, None]:
        self.readiness.require()
        return self._locator.places(record)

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

    async def version(self, directory: ResolvedPath) -> int:
        """A number that moves whenever anyone's listing of the directory may have changed."""
        return await self._reader.version(directory)

    def cached_version(self, directory: ResolvedPath) -> int:
        folder = self._cache.peek(directory.path, directory.record)
        return folder.version if folder else 0

    async def space(self) -> Space:
        root = await self.root()
        with translated(root.path):
            return await files.space(await self._link.tree(), root.path)

    async def mark(
        self,
        record: FileRecord,
        marks: NfsMetadata,
        flush: bool = False,
        was: NfsMetadata | None = None,
    ) -> None:
        await self._table.mark(record, marks, flush, was)


def key_of(export: ExportConfig) -> str:
    """What handles belong to. Not the server's address, so that they outlast a change of that."""
    return "\\".join((export.path, export.share.name.lower(), *export.share.folder))


def target_of(export: ExportConfig, credentials: Credentials) -> Target:
    return Target(export.share.server, export.share.name, credentials, export.encrypt)


@contextlib.asynccontextmanager
async def open_store(
    plan: Plan,
    export: ExportConfig,
    database: Database,
    signer: FilehandleSigner,
    cluster: SessionRecords | None = None,
) -> AsyncIterator[Store]:
    """It asks nothing of the server, and gives nothing out until its `readiness` has."""
    target = target_of(export, plan.credentials[export.path])
    number = await database.export_number(key_of(export))
    sessions, removals = SessionFencing(target, number, cluster), BackgroundTasks()
    link, watch_link = TreeConnector(target, sessions.admit), TreeConnector(target, sessions.admit)
    watcher = Watcher(watch_link)
    # The server limits open files by connection, and they must never crowd out a mere stat.
    data_link, bulk_links = (
        TreeConnector(target, sessions.admit),
        (TreeConnector(target), TreeConnector(target)),
    )
    open_files: dict[FileRecord, OpenFile] = {}
    table = FileTable(
        database, signer, number, lambda record: record in open_files and open_files[record].is_held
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
            link,
            DirectoryScanner(link, bulk_links, watcher.leases),
            cache,
            table,
            signer,
            open_files,
        )
        root = await table.root()
        locator = PathResolver(link, watcher.leases, export.share.folder, root, table, reader)
        opens = OpenFiles(data_link, sessions, open_files, locator, reader, cache, table.versions)
        readiness = Readiness(export, link, cache, locator)
        stack.push_async_callback(readiness.tasks.stop)
        sweeper = SillyRenameSweeper(link, watcher.leases, locator)
        stack.push_async_callback(sweeper.tasks.stop)
        yield Store(
            number, link, table, cache, reader, locator, opens, readiness, sessions, sweeper,
            watch_link, (data_link, *bulk_links),
        )  # fmt: skip
    finally:
        for one in (link, data_link, *bulk_links):
            one.close()
        await sessions.tasks.stop()
        await watcher.close()
        await removals.finish()
        await stack.aclose()
