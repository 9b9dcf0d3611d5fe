"""The records of an export's files: one object for each, kept in step with the database."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence, Set
from contextlib import AbstractContextManager
from weakref import WeakSet, WeakValueDictionary

from cachetools import LRUCache

from gateway.database.records import (
    NO_NFS_METADATA,
    Database,
    FileRecord,
    Kind,
    NfsMetadata,
    ParentAndName,
)
from gateway.smb.wire.info import FileInfo
from gateway.store.change_attribute import FileVersions, PendingNotify
from gateway.store.filehandles.format import FilehandleFields, FilehandleSigner
from gateway.store.filehandles.matching import (
    Observation,
    is_same_file,
    is_still_true,
    is_unchanged,
    new_nonce,
    new_record,
    refresh_from_row,
    update,
)

# No real file has this id. The root keeps its handle whatever directory stands behind it.
_ROOT_ID = 0
_BATCH = 1000
_ATTEMPTS = 3


class FileTable:
    """The record of every file that has a filehandle, loaded from the database on demand."""

    def __init__(
        self,
        database: Database,
        signer: FilehandleSigner,
        export: int,
        is_open: Callable[[FileRecord], bool],
    ) -> None:
        self._database = database
        self._signer = signer
        self._export = export
        self._is_open = is_open
        # One object for each file, for as long as anything refers to it.
        self._by_number: WeakValueDictionary[int, FileRecord] = WeakValueDictionary()
        self._by_id: WeakValueDictionary[int, FileRecord] = WeakValueDictionary()
        self._recent: LRUCache[int, FileRecord] = LRUCache(4096)
        self._rows_mutex = asyncio.Lock()
        self.versions = FileVersions(database, self._rows_mutex, is_open)
        # Open here, though another gateway has removed or replaced their rows.
        self._disowned: set[FileRecord] = set()
        self._unsaved_removals: WeakSet[FileRecord] = WeakSet()

    def following(self) -> AbstractContextManager[None]:
        """Follow other gateways' changes to the rows, for the length of a block."""
        return self._database.following_files(self._export, self._known, self._on_rows_changed)

    def filehandle(self, record: FileRecord, view: int) -> bytes:
        if view:
            return self._signer.sign(
                FilehandleFields(self._export, record.number, record.nonce, view)
            )
        if not record.filehandle:
            record.filehandle = self._signer.sign(
                FilehandleFields(self._export, record.number, record.nonce)
            )
        return record.filehandle

    async def root(self) -> FileRecord:
        while not (found := await self._database.files_by_id(self._export, [_ROOT_ID])):
            root = FileRecord(0, new_nonce(), Kind.DIRECTORY, _ROOT_ID)
            await self._database.add_files(self._export, [root])
        return self._adopt(found[0])

    async def get(self, number: int) -> FileRecord | None:
        record = self._by_number.get(number)
        if record is None:
            async with self._rows_mutex:
                stored = await self._database.file(self._export, number)
                if stored is None:
                    return None
                record = self._recent[number] = self._adopt(stored)
        return None if record.retired else record

    async def identify(self, observations: Sequence[Observation]) -> list[FileRecord | None]:
        """Return the record of each observed file, storing new ones.

        None where a later observation has overtaken it.
        """
        for closed in [one for one in self._disowned if not self._is_open(one)]:
            self._retire(closed)
        known = [self._by_id.get(seen.info.file_id) for seen in observations]
        if not self._rows_mutex.locked() and all(map(is_unchanged, known, observations)):
            for record, seen in zip(known, observations, strict=True):
                assert record
                record.seen_at = max(record.seen_at, seen.asked_at)
            return known
        async with self._rows_mutex:
            for _ in range(_ATTEMPTS):
                found = await self._identify_and_store(observations)
                if all(record.number for record in found if record):
                    break  # Or else another gateway has been first to store one.
        return [record if record and record.number else None for record in found]

    async def refresh(self, records: Sequence[FileRecord]) -> None:
        """Load what other gateways have stored of these records."""
        if not self._database.is_shared:
            return
        for start in range(0, len(records), _BATCH):
            async with self._rows_mutex:
                await self._load({record.file_id for record in records[start : start + _BATCH]})

    def note_removal(self, record: FileRecord, place: ParentAndName) -> bool:
        """Note that the server has reported a name removed. Returns whether to `save_removal`.

        The file may be gone, or only moved to another directory: both are reported alike.
        """
        if place not in record.places or self._is_open(record):
            return False
        record.removed_from = place
        self._unsaved_removals.add(record)
        return True

    async def save_removal(self, record: FileRecord) -> None:
        async with self._rows_mutex:
            if place := record.removed_from:
                await self._database.note_removal(record, place)
            if record.removed_from == place:
                self._unsaved_removals.discard(record)

    async def set_nfs_metadata(
        self,
        record: FileRecord,
        nfs_metadata: NfsMetadata,
        flush: bool = False,
        was: NfsMetadata | None = None,
    ) -> None:
        """Store the fields that differ from `was`.

        Others may have been changed since that was read.
        """
        changes = {
            name: new
            for name, old, new in zip(
                NfsMetadata._fields, was or record.nfs_metadata, nfs_metadata, strict=True
            )
            if new != old
        }
        if not changes:
            return
        async with self._rows_mutex:
            nfs_metadata = record.nfs_metadata._replace(**changes)  # type: ignore[arg-type]
            await self._database.store_nfs_metadata(record, nfs_metadata, flush)
            record.nfs_metadata = nfs_metadata
            self.versions.nfs_metadata_changed(record)
        await self.versions.save([record])

    async def note_own_change(
        self,
        record: FileRecord,
        info: FileInfo,
        left: ParentAndName | None,
        entered: ParentAndName | None,
    ) -> None:
        """Record a change that the gateway made, and any name that the file lost or got."""
        self.versions.changed(record)
        await self.versions.save([record])
        if record.file_id == _ROOT_ID:
            return
        now = time.monotonic()
        async with self._rows_mutex:
            record.places = tuple(place for place in record.places if place != left)
            record.seen_at = now
            if place := entered or next(iter(record.places), None):
                update(record, Observation(place, info, record.kind, now))
            await self._database.update_files([record])

    async def forget(self, record: FileRecord) -> None:
        """Delete a record, because the gateway itself has removed the file's last name."""
        async with self._rows_mutex:
            self._retire(record)
            self.versions.changed(record)  # For those who have it open.
            record.places = ()
            await self._database.remove_file(record)

    async def _identify_and_store(
        self, observations: Sequence[Observation]
    ) -> list[FileRecord | None]:
        ids = {seen.info.file_id for seen in observations}
        current = {file_id: self._by_id.get(file_id) for file_id in ids}
        to_load = ids if self._database.is_shared else {i for i in ids if current[i] is None}
        current |= await self._load(to_load)
        before = dict(current)
        left_behind = await self._execute_bits_for(observations, current)

        results: list[FileRecord | None] = []
        added, changed = list[FileRecord](), set[FileRecord]()
        for seen in observations:
            record = current[seen.info.file_id]
            if record and self._is_open(record):
                seen.kind = record.kind  # Whatever is being written into it.
            if record and is_unchanged(record, seen):
                pass
            elif record and seen.asked_at < record.seen_at and not is_still_true(record, seen):
                record = None
            elif record and (self._is_open(record) or is_same_file(record, seen)):
                if seen.info.links == 1 and seen.place not in record.places:
                    seen.pending_notify = PendingNotify.CHANGED  # It has been moved.
                update(record, seen)
                changed.add(record)
            else:
                record = current[seen.info.file_id] = new_record(record, seen)
                added.append(record)
            if record:
                record.seen_at = max(record.seen_at, seen.asked_at)
            if record and seen.place in left_behind and record.nfs_metadata.execute is None:
                nfs_metadata = record.nfs_metadata._replace(execute=left_behind[seen.place])
                if record.number:
                    await self._database.store_nfs_metadata(record, nfs_metadata, flush=False)
                record.nfs_metadata = nfs_metadata
            results.append(record)

        # Stored before any handle goes out, or a crash would leave clients with stale ones.
        if added:
            replaced = [old.number for record in added if (old := before[record.file_id])]
            await self._database.add_files(self._export, added, replaced)
        for record in added:
            if record.number:
                self._adopt(record)
        if changed:
            await self._database.update_files(list(changed))
        return results

    async def _execute_bits_for(
        self, observations: Sequence[Observation], current: Mapping[int, FileRecord | None]
    ) -> dict[ParentAndName, int]:
        """Return the execute bits of the files whose names these have just taken over SMB.

        Windows programs save by renaming a new file onto the old, and its ACL lets it be executed.
        """
        places = [
            seen.place
            for seen in observations
            if seen.kind is Kind.FILE
            and seen.nfs_metadata is NO_NFS_METADATA
            and not ((old := current[seen.info.file_id]) and is_unchanged(old, seen))
        ]
        return await self._database.execute_bits_at(self._export, places) if places else {}

    async def _load(self, file_ids: Set[int]) -> dict[int, FileRecord | None]:
        found = await self._database.files_by_id(self._export, file_ids) if file_ids else []
        held = [self._adopt(stored) for stored in found]
        for record in held:
            if record.retired:  # Its row would keep the next file with this id from being stored.
                await self._database.remove_file(record)
        for file_id in file_ids - {record.file_id for record in held}:
            if gone := self._by_id.get(file_id):
                self._disown(gone)
        return {file_id: self._by_id.get(file_id) for file_id in file_ids}

    def _adopt(self, stored: FileRecord) -> FileRecord:
        """Return the one object for a row that was just read."""
        record = self._by_number.setdefault(stored.number, stored)
        if record.retired:  # Its row could not be removed.
            return record
        if record is not stored and self._database.is_shared:
            refresh_from_row(record, stored, record in self._unsaved_removals)
            self.versions.refresh_from_row(record, stored.stored_version)
        if self._by_id.setdefault(record.file_id, record) is not record:
            self._disown(self._by_id[record.file_id])
            self._by_id.setdefault(record.file_id, record)
        return record

    def _disown(self, record: FileRecord) -> None:
        """Retire a record whose row another gateway has removed, once it is not open here.

        That gateway can only guess, and no other file can have the FileId of one that is open.
        """
        if self._is_open(record):
            self._disowned.add(record)
        else:
            self._retire(record)

    def _retire(self, record: FileRecord) -> None:
        record.retired = True
        self._disowned.discard(record)
        if self._by_id.get(record.file_id) is record:
            del self._by_id[record.file_id]

    def _known(self) -> list[FileRecord]:
        return list(self._by_id.values())

    async def _on_rows_changed(self, file_ids: Set[int] | None) -> None:
        # Once any read that began before the change has ended.
        async with self._rows_mutex:
            known = self._known() if file_ids is None else map(self._by_id.get, file_ids)
            records = [record for record in known if record]
        await self.refresh(records)
