"""A directory's entries: from the cache, or else from the server and into the cache."""

import asyncio
import itertools
import logging
from collections.abc import Mapping, Sequence
from contextlib import aclosing
from typing import Protocol

from gateway.common.errors import FileError, UnavailableError
from gateway.common.metrics import counts
from gateway.common.tasks import SingleFlight, prefetch
from gateway.common.text import RateLimitedLog
from gateway.database.records import NO_NFS_METADATA, FileRecord, Kind, NfsMetadata, ParentAndName
from gateway.policy.model.values import FileSecurity, file_security
from gateway.smb.files import InfoAndDescriptor
from gateway.smb.transport.connector import Connector
from gateway.smb.wire.info import FileInfo
from gateway.store.cache.directories import DirectoryCache
from gateway.store.cache.directory import CachedDirectory
from gateway.store.change_attribute import metadata_digest
from gateway.store.encoding import special_files
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.filehandles.format import FilehandleSigner
from gateway.store.filehandles.matching import Observation
from gateway.store.filehandles.table import FileTable
from gateway.store.lookup.dfs import DfsLinks
from gateway.store.lookup.scanner import DirectoryScanner, NameResult

_warnings = RateLimitedLog(logging.getLogger(__name__))

# A name costs up to two compounds when asked for alone, and a part of one in a listing.
_FEW_NAMES = 64
# Caching more at once would leave the server idle, and other users waiting.
_ENTRIES_BEFORE_YIELDING = 200


class OpenFileState(Protocol):
    """What the reader needs of an `OpenFile`, which can know better than the server."""

    def as_shown(
        self, info: FileInfo, security: FileSecurity | None, asked_at: float
    ) -> FileInfo: ...


def security_from(path: str, inspection: InfoAndDescriptor) -> FileSecurity:
    """Return a file's security. If its descriptor was withheld, that grants nothing."""
    if inspection.descriptor is None:
        _warnings.warn(
            f"the gateway may not read the ACL of {path!r}, so nobody gets access to it; "
            "unless that is in a home folder, put the service account in `admin users`"
        )
    return file_security(inspection.descriptor or b"", inspection.info.attributes)


class DirectoryReader:
    """Reads directories through the cache, and matches what the server says to file records."""

    def __init__(
        self,
        connector: Connector,
        scanner: DirectoryScanner,
        cache: DirectoryCache,
        table: FileTable,
        signer: FilehandleSigner,
        open_files: Mapping[FileRecord, OpenFileState],
    ) -> None:
        self._connector = connector
        self._scanner = scanner
        self.dfs_links = DfsLinks(connector)
        self._cache = cache
        self._table = table
        self._signer = signer
        self._open_files = open_files
        self._listings: SingleFlight[CachedDirectory, None] = SingleFlight()

    async def entry(self, directory: ResolvedPath, name: str, afresh: bool = False) -> Entry | None:
        """Return the entry of a name, or None. With `afresh` the server is always asked."""
        if directory.entry.info.is_dfs_link:
            raise await self.dfs_links.refusal(directory.path)
        cached = await self._cache.of(directory)
        if not afresh and (entry := cached.fresh(name)):
            counts.entries.hits += 1
            return entry
        counts.entries.misses += 1
        # A miss is never taken from the cache: clients would keep it long after the notification.
        if failures := await self._read_names(directory, cached, [name]):
            raise failures[name]
        return cached.entries.get(name)

    async def listing(self, directory: ResolvedPath) -> list[Entry]:
        """Return all entries of a directory, asking the server only about what has changed."""
        if directory.entry.info.is_dfs_link:
            raise await self.dfs_links.refusal(directory.path)
        cached = await self._cache.of(directory)
        if not cached.is_complete or len(cached.reported) > max(
            _FEW_NAMES, len(cached.entries) // 2
        ):
            counts.listings.misses += 1
            await self._listings.run(cached, lambda: self._read_all(directory, cached))
        else:
            counts.listings.hits += 1
        if cached.reported or cached.outdated:
            await self._read_names(directory, cached, list({*cached.reported, *cached.outdated}))
        return cached.listing()

    async def listing_version(self, directory: ResolvedPath) -> int:
        """Return the version of a directory's listing, after fetching the names that were reported.

        Most reports are of writes, which change no listing.
        """
        cached = await self._cache.of(directory)
        if len(cached.reported) > _FEW_NAMES and not cached.is_complete:
            cached.invalidate()
        elif cached.reported:
            await self._read_names(directory, cached, list(cached.reported))
        return cached.version

    async def update_if_listed(
        self, directory: ResolvedPath, name: str, inspection: InfoAndDescriptor, asked_at: float
    ) -> Entry | None:
        """Cache a file that was opened by path. None if this directory does not list it so."""
        old = (await self._cache.of(directory)).entries.get(name)
        info = inspection.info
        is_known = old and (old.info.file_id, old.info.created) == (info.file_id, info.created)
        if not is_known and await self._scanner.file_id(directory, name) != info.file_id:
            return None
        return await self.update_entry(directory, name, inspection, asked_at)

    async def update_entry(
        self,
        directory: ResolvedPath,
        name: str,
        inspection: InfoAndDescriptor,
        asked_at: float,
        nfs_metadata: NfsMetadata = NO_NFS_METADATA,
    ) -> Entry | None:
        """Cache a file that is known to have this name."""
        cached = await self._cache.of(directory)
        found, _ = await self._identify(
            directory, cached, {name: inspection}, asked_at, nfs_metadata
        )
        if found:
            before = len(cached.entries)
            cached.update(name, found[name], asked_at)
            self._trim_now_and_then(cached, before)
        return found.get(name)

    async def _read_names(
        self, directory: ResolvedPath, cached: CachedDirectory, wanted: Sequence[str]
    ) -> dict[str, FileError]:
        with cached.querying() as asked_at:
            results = await self._scanner.query_names(directory, wanted, cached)
            found, failures = await self._identify(directory, cached, results, asked_at)
            before = len(cached.entries)
            for name in wanted:
                cached.update(name, found.get(name), asked_at)
        cached.outdated.update(failures)
        self._trim_now_and_then(cached, before)
        return failures

    def _trim_now_and_then(self, cached: CachedDirectory, size_before: int) -> None:
        if len(cached.entries) // _FEW_NAMES > size_before // _FEW_NAMES:
            self._cache.trim(cached)

    async def _read_all(self, directory: ResolvedPath, cached: CachedDirectory) -> None:
        """Read a whole directory. The server works on the next batch while the last is cached."""
        present, failed = set[str](), list[str]()
        with cached.querying() as asked_at:
            async with aclosing(prefetch(self._scanner.query_all(directory), 1)) as batches:
                async for results, inspected_at in batches:
                    left = iter(results.items())
                    while some := dict(itertools.islice(left, _ENTRIES_BEFORE_YIELDING)):
                        found, failures = await self._identify(
                            directory, cached, some, inspected_at
                        )
                        for name, entry in found.items():
                            cached.update(name, entry, asked_at)
                        present.update(found)
                        failed += failures
                        await asyncio.sleep(0)
            cached.mark_complete(present, asked_at)
        cached.outdated.update(failed)
        self._cache.trim(cached)
        await self._table.versions.note_listed(directory.record)

    async def _identify(
        self,
        directory: ResolvedPath,
        cached: CachedDirectory,
        results: Mapping[str, NameResult],
        asked_at: float,
        nfs_metadata: NfsMetadata = NO_NFS_METADATA,
    ) -> tuple[dict[str, Entry], dict[str, FileError]]:
        """Turn the server's results into entries, each with its record and a current version."""
        present = {
            name: seen for name, seen in results.items() if isinstance(seen, InfoAndDescriptor)
        }
        failures = {name: seen for name, seen in results.items() if isinstance(seen, FileError)}
        specials = {}
        for name, seen in list(present.items()):
            if special_files.may_be_special(seen.info):
                specials[name] = await self._scanner.read_special(directory, cached, name, seen)
        parent = directory.record.number
        observations = [
            Observation(
                ParentAndName(parent, name),
                seen.info,
                Kind.DIRECTORY
                if seen.info.is_directory
                else specials.get(name, special_files.PLAIN).kind,
                asked_at,
                _unchanged_record(cached, name, seen),
                nfs_metadata,
                metadata_digest(seen.info, seen.descriptor or b""),
                cached.pending_notify(name, seen.info.file_id),
                directory.record.version,
            )
            for name, seen in present.items()
        ]
        entries = {}
        unsaved = []
        versions = self._table.versions
        records = await self._table.identify(observations)
        for (name, seen), observation, record in zip(
            present.items(), observations, records, strict=True
        ):
            if record is None:
                failures[name] = UnavailableError(
                    "a file is changing under its name", is_outage=False
                )
                continue
            security = security_from(directory.path + "\\" + name, seen)
            position = self._signer.position(name)
            info, digest = seen.info, observation.digest
            if file := self._open_files.get(record):
                info = file.as_shown(info, security, asked_at)
                digest = metadata_digest(info, security.raw_descriptor)
            if info.links > 1 and digest != record.version.digest:
                self._cache.expire(record)  # Under its other names.
            if versions.observe(record, info, digest, asked_at, observation.pending_notify):
                unsaved.append(record)
            target = specials.get(name, special_files.PLAIN).target
            entries[name] = Entry(name, position, record, info, security, asked_at, target)
        await versions.save(unsaved)
        return entries, failures


def _unchanged_record(
    cached: CachedDirectory, name: str, seen: InfoAndDescriptor
) -> FileRecord | None:
    """As `CachedDirectory.unchanged_record`, unless creation time and ACL are both new.

    Notifications can be late, so the lack of one does not prove that it is the same file.
    """
    old = cached.entries.get(name)
    info = seen.info
    has_new_creation_time = old and not info.is_directory and old.record.created != info.created
    if old and has_new_creation_time and old.security.raw_descriptor != seen.descriptor:
        return None
    return cached.unchanged_record(name, info)
