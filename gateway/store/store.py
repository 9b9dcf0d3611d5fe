"""The files of one export. The store acts as an administrator and checks nobody's rights."""

import contextlib
from collections.abc import AsyncGenerator, AsyncIterator

from gateway.common.errors import Fault, FileError
from gateway.common.tasks import Background
from gateway.config.credentials import load_credentials
from gateway.config.schema import CacheConfig, ExportConfig
from gateway.database.records import Database, FileRecord, Marks, Place, SessionRecords
from gateway.policy.client import PolicyClient
from gateway.smb import files
from gateway.smb.info import Space
from gateway.smb.link import Link
from gateway.smb.tree import Target
from gateway.store import depth
from gateway.store.cache import FolderCache
from gateway.store.checked import CheckedHandles
from gateway.store.editor import NameEditor
from gateway.store.entries import Entry, Located
from gateway.store.errors import translated
from gateway.store.handles import HandleSigner
from gateway.store.locator import Locator
from gateway.store.metadata import MetadataEditor
from gateway.store.open_file import OpenFile
from gateway.store.opens import OpenFiles
from gateway.store.reader import FolderReader
from gateway.store.readiness import Readiness
from gateway.store.sessions import Sessions
from gateway.store.survey import Surveyor
from gateway.store.table import FileTable
from gateway.store.watching import Watcher

# Records can lead round in a circle for a moment.
_MAX_PATH = 4096


class Store:
    def __init__(
        self,
        number: int,
        link: Link,
        table: FileTable,
        cache: FolderCache,
        reader: FolderReader,
        locator: Locator,
        opens: OpenFiles,
        readiness: Readiness,
        sessions: Sessions,
    ) -> None:
        self.number = number
        self.root_record = locator.root_record
        self.opens = opens
        self.readiness = readiness
        self.sessions = sessions
        checked = CheckedHandles(link, table, cache, locator, reader.dfs_links)
        self.editor = NameEditor(link, checked, table, cache, reader, locator.turns)
        self.metadata = MetadataEditor(checked, cache, opens)
        self._link = link
        self._table = table
        self._cache = cache
        self._reader = reader
        self._locator = locator

    def handle(self, record: FileRecord, view: int = 0) -> bytes:
        return self._table.handle(record, view)

    async def root(self) -> Located:
        self.readiness.require()
        return await self._locator.root()

    async def last_places(self, record: FileRecord) -> list[tuple[Located, str]]:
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

    async def locate(self, record: FileRecord) -> Located:
        self.readiness.require()
        return await self._locator.locate(record)

    def places(self, record: FileRecord) -> AsyncGenerator[Located, None]:
        self.readiness.require()
        return self._locator.places(record)

    async def lookup(self, directory: Located, name: str, afresh: bool = False) -> Located:
        depth.check(directory, name)
        entry = await self._reader.entry(directory, name, afresh)
        if entry is None:
            raise FileError(Fault.NOT_FOUND)
        return directory.child(entry)

    async def listing(self, directory: Located) -> list[Entry]:
        return await self._reader.listing(directory)

    async def version(self, directory: Located) -> int:
        """A number that moves whenever anyone's listing of the directory may have changed."""
        return await self._reader.version(directory)

    def cached_version(self, directory: Located) -> int:
        folder = self._cache.peek(directory.path, directory.record)
        return folder.version if folder else 0

    async def space(self) -> Space:
        root = await self.root()
        with translated(root.path):
            return await files.space(await self._link.tree(), root.path)

    async def mark(self, record: FileRecord, marks: Marks, flush: bool = False) -> None:
        await self._table.mark(record, marks, flush)


@contextlib.asynccontextmanager
async def open_store(
    export: ExportConfig,
    limits: CacheConfig,
    database: Database,
    signer: HandleSigner,
    policy: PolicyClient,
    cluster: SessionRecords | None = None,
) -> AsyncIterator[Store]:
    """It asks nothing of the server, and gives nothing out until its `readiness` has."""
    share = export.share
    target = Target(share.server, share.name, load_credentials(export.credentials), export.encrypt)
    # Not the server's address, so that handles outlast a change of host name or port.
    number = await database.export_number(
        "\\".join((export.path, share.name.lower(), *share.folder))
    )
    sessions, removals = Sessions(target, number, cluster), Background()
    link, watcher = Link(target, sessions.admit), Watcher(Link(target, sessions.admit))
    # The server limits open files by connection, and they must never crowd out a mere stat.
    data_link, bulk_links = Link(target, sessions.admit), (Link(target), Link(target))
    open_files: dict[FileRecord, OpenFile] = {}
    table = FileTable(
        database, signer, number, lambda record: record in open_files and open_files[record].is_held
    )

    def note_removal(record: FileRecord, place: Place) -> None:
        if table.note_removal(record, place):
            removals.start(table.save_removal(record))

    stack = contextlib.ExitStack()
    try:
        stack.enter_context(table.following())
        cache = FolderCache(limits, watcher, note_removal)
        reader = FolderReader(
            link,
            Surveyor(link, bulk_links),
            cache,
            table,
            signer,
            lambda r: open_files[r].modified if r in open_files else None,
        )
        locator = Locator(link, share.folder, await table.root(), table, reader)
        opens = OpenFiles(
            data_link, sessions, open_files, locator, reader, cache,
            lambda subject, folder: policy.current(export.path).may_recall(subject, folder),
        )  # fmt: skip
        yield Store(
            number,
            link,
            table,
            cache,
            reader,
            locator,
            opens,
            Readiness(export, link, cache, locator),
            sessions,
        )
    finally:
        for one in (link, data_link, *bulk_links):
            one.close()
        await sessions.tasks.stop()
        await watcher.close()
        await removals.finish()
        stack.close()
