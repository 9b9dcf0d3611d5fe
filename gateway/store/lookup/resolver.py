"""From a file's record to its current path."""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing

from cachetools import TTLCache

from gateway.common.errors import Fault, FileError
from gateway.common.tasks import SingleFlight
from gateway.database.records import FileRecord
from gateway.smb import files
from gateway.smb.status import NtStatus
from gateway.smb.transport.connector import Connector
from gateway.smb.wire import snapshots
from gateway.store.cache.directories import UNWATCHED_SECONDS
from gateway.store.cache.leases import DirectoryLeases
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.errors import translated
from gateway.store.filehandles.table import FileTable
from gateway.store.lookup.path_mutexes import PathMutexes
from gateway.store.lookup.reader import DirectoryReader, security_from
from gateway.store.lookup.search import Searcher
from gateway.store.path_limits import MAX_DEPTH

_SEARCH_AGAIN_SECONDS = 60
_SEARCHES = 3
# Of a snapshot's root, once it has been deleted.
_GONE: dict[int, Fault] = dict.fromkeys(
    (NtStatus.OBJECT_NAME_NOT_FOUND, NtStatus.OBJECT_PATH_NOT_FOUND), Fault.STALE
)

# The files whose paths wait for this one's. A symlink can lead to a directory above itself.
_Below = tuple[FileRecord, ...]


class PathResolver:
    """Finds where a file is now: at a place where it was seen, or else by a search."""

    def __init__(
        self,
        connector: Connector,
        leases: DirectoryLeases,
        root_path: tuple[str, ...],
        root: FileRecord,
        table: FileTable,
        reader: DirectoryReader,
        root_name: str = "",
    ) -> None:
        """`root_name` is that of a home folder, which rules name below their export."""
        self._root_name = root_name
        self.root_record = root
        self.path_mutexes = PathMutexes()
        self._connector = connector
        self._leases = leases
        self._paths = ["\\".join(root_path[:depth]) for depth in range(len(root_path) + 1)]
        self._table = table
        self._reader = reader
        self._root: ResolvedPath | None = None
        self._root_reads: SingleFlight[None, ResolvedPath] = SingleFlight()
        self._searcher = Searcher(connector, leases)
        self._not_found: TTLCache[int, float] = TTLCache(10_000, _SEARCH_AGAIN_SECONDS)

    async def root(self) -> ResolvedPath:
        """Return the export's root. No watch reports on it, so it is cached only briefly."""
        if self._root and time.monotonic() < self._root.entry.expires:
            return self._root
        return await self._root_reads.run(None, self._read_root)

    def expire_root(self) -> None:
        self._root, self._root_reads = None, SingleFlight()

    async def resolve(self, record: FileRecord) -> ResolvedPath:
        """Return the file's current path. Raises STALE if it cannot be found."""
        if resolved := await self._find(record, may_search=False):
            return resolved
        # This gateway may be moving it or a directory above it, or another may have done so.
        ancestry = await self._ancestry(record)
        async with self.path_mutexes.for_lookup(ancestry):
            await self._table.refresh(ancestry)
            if resolved := await self._find(record, may_search=False):
                return resolved
        if resolved := await self._find(record):
            return resolved
        raise FileError(Fault.STALE)

    async def paths(
        self, record: FileRecord, below: _Below = ()
    ) -> AsyncGenerator[ResolvedPath, None]:
        """Yield each known path to the file: by hard links, and by symlinks on the server."""
        if record is self.root_record:
            yield await self.root()
        below = (*below, record)
        for place in record.places if len(below) <= MAX_DEPTH else ():
            first = await self._directory(place.parent, ())
            if not first or first.record in below:
                continue
            async with aclosing(self.paths(first.record, below)) as directories:
                async for directory in directories:
                    entry = await self._entry(directory, place.name)
                    if entry and entry.record is record:
                        yield directory.child(entry)

    async def last_places(self, record: FileRecord) -> list[tuple[ResolvedPath, str]]:
        """Return each known directory and name of a file, without verifying the names."""
        places = [(await self._directory(parent, ()), name) for parent, name in record.places]
        return [(directory, name) for directory, name in places if directory]

    async def _find(
        self, record: FileRecord, below: _Below = (), may_search: bool = True
    ) -> ResolvedPath | None:
        if record is self.root_record:
            return await self.root()
        if len(below) >= MAX_DEPTH:
            return None
        below = (*below, record)
        for place in record.places:
            directory = await self._directory(place.parent, below, may_search)
            entry = directory and await self._entry(directory, place.name)
            if directory and entry and entry.record is record:
                if place in record.places[1:]:  # The next look-up begins with the one that holds.
                    record.places = (place, *(one for one in record.places if one != place))
                return directory.child(entry)
        return await self._search(record, below) if may_search and not record.retired else None

    async def _directory(
        self, number: int, below: _Below, may_search: bool = True
    ) -> ResolvedPath | None:
        record = await self._table.get(number)
        if not record or record in below:
            return None
        return await self._find(record, below, may_search)

    async def _ancestry(self, record: FileRecord) -> list[FileRecord]:
        found = [record]
        while len(found) <= MAX_DEPTH and (places := found[-1].places):
            if not (parent := await self._table.get(places[0].parent)):
                break
            found.append(parent)
        return found

    async def _entry(
        self, directory: ResolvedPath, name: str, afresh: bool = False
    ) -> Entry | None:
        try:
            return await self._reader.entry(directory, name, afresh)
        except FileError as error:
            if error.fault is not Fault.NOT_FOUND:
                raise
            return None

    async def _search(self, record: FileRecord, below: _Below) -> ResolvedPath | None:
        """Search outwards from where the file last was, unless a recent search has missed it."""
        if self._not_found.get(record.number, -1.0) >= record.seen_at:
            return None
        started_at = time.monotonic()
        tried = None
        for _ in range(_SEARCHES):  # Whatever it has found may be renamed before it is reached.
            last = await self._directory(record.places[0].parent, below) if record.places else None
            starts = list((last or await self.root()).up_to_root())
            with translated(starts[0].path):
                found = await self._searcher.find(record.file_id, [start.path for start in starts])
            if found is None and await self._is_still_at(starts[0]):
                break
            if found and (found_path := (starts[found[0]].path, found[1])) == tried:
                break
            if found and (resolved := await self._follow(starts[found[0]], found[1])):
                if resolved.record is record:
                    return resolved
                if resolved.entry.info.file_id == record.file_id:  # Another file has that now.
                    break
            tried = found_path if found else None
        else:
            raise FileError(Fault.CHANGED, "folders are being moved where it is looked for")
        self._not_found[record.number] = started_at
        return None

    async def _is_still_at(self, directory: ResolvedPath) -> bool:
        for step in directory.up_to_root():
            if step.parent:
                entry = await self._entry(step.parent, step.entry.name, afresh=True)
                if not (entry and entry.record is step.record):
                    return False
        return True

    async def _follow(self, resolved: ResolvedPath, names: list[str]) -> ResolvedPath | None:
        for name in names:
            if not (entry := await self._entry(resolved, name, afresh=True)):
                return None
            resolved = resolved.child(entry)
        return resolved

    async def _read_root(self) -> ResolvedPath:
        asked_at = time.monotonic()
        securities = []
        reads = self._root_reads
        for path in self._paths:
            async with self._leases.above(path):
                with translated(path, _GONE if path.startswith(snapshots.MARK) else None):
                    inspection = await files.inspect(await self._connector.tree(), path)
            if not inspection.info.is_directory:
                raise FileError(Fault.NOT_DIRECTORY)
            securities.append(security_from(path, inspection))
        await self._table.versions.observe_unwatched(
            self.root_record, inspection.info, securities[-1].raw_descriptor, asked_at
        )
        entry = Entry(
            self._root_name, 0, self.root_record, inspection.info, securities[-1], asked_at
        )
        entry.expires = asked_at + UNWATCHED_SECONDS
        root = ResolvedPath(entry, None, self._paths[-1], tuple(securities[:-1]))
        if reads is self._root_reads:  # Or else it was changed while we were asking.
            self._root = root
        return root
