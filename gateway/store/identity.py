"""Giving files a lasting identity, which SMB does not.

A FileId is an inode number that the next new file will reuse, and a creation time can be set or
can drift. Each is evidence, as notifications are; in doubt a file counts as new.
"""

import asyncio
import functools
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from weakref import WeakValueDictionary

from cachetools import LRUCache

from gateway.database.records import NO_MARKS, Database, FileRecord, Kind, Marks, Place
from gateway.smb.info import FileInfo
from gateway.store.handles import HandleSigner, Reference

# No real file has this id. The root keeps its handle whatever folder stands behind it.
_ROOT_ID = 0
_MAX_PLACES = 16
_SECOND = 10**9
# A nonce must only not repeat. It is the signature that keeps handles from being guessed.
_new_nonce = functools.partial(random.Random().getrandbits, 63)


@dataclass(slots=True)
class Sighting:
    place: Place
    info: FileInfo
    kind: Kind
    asked_at: float
    # The file that notifications show to have been at this place all along.
    witness: FileRecord | None = None
    # For a file that the gateway has just made.
    marks: Marks = NO_MARKS


def is_same_file(record: FileRecord, seen: Sighting) -> bool:
    """Given that they have the same FileId."""
    info = seen.info
    if record.kind is not seen.kind or record.removed_from == seen.place:
        return False
    is_in_place = seen.place in record.places and not record.removed_from
    if seen.witness is record:
        return True
    if record.created == info.created:
        # Files unpacked on the server's disk can all have the same times.
        return is_in_place or record.modified != info.modified or record.size == info.size
    if not _may_be_made_up(info):
        return False
    if (record.modified, record.size) == (info.modified, info.size):
        return is_in_place or record.created // _SECOND == info.created // _SECOND
    # A folder's times move whenever it is used, but a new one's are all alike.
    return info.is_directory and is_in_place and info.accessed != info.modified


def _may_be_made_up(info: FileInfo) -> bool:
    """For a file made on its disk, Samba reports the earliest timestamp as the creation time.

    Debian 12's build takes the fraction of the second from any of them, the hidden ctime included.
    """
    earliest = min(info.accessed, info.modified)
    return earliest - earliest % _SECOND <= info.created <= earliest


class FileTable:
    def __init__(
        self,
        database: Database,
        signer: HandleSigner,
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
        self._changing = asyncio.Lock()
        database.vouch(export, lambda: [r for r in self._by_id.values() if not r.retired])

    def handle(self, record: FileRecord, view: int) -> bytes:
        if view:
            return self._signer.sign(Reference(self._export, record.number, record.nonce, view))
        if not record.handle:
            record.handle = self._signer.sign(Reference(self._export, record.number, record.nonce))
        return record.handle

    async def root(self) -> FileRecord:
        found = await self._database.files_by_id(self._export, [_ROOT_ID])
        if not found:
            found = [FileRecord(0, _new_nonce(), Kind.DIRECTORY, _ROOT_ID)]
            await self._database.add_files(self._export, found)
            await self._database.update_files(found, flush=True)
        return self._adopt(found[0])

    async def get(self, number: int) -> FileRecord | None:
        record = self._by_number.get(number)
        if record is None:
            async with self._changing:
                stored = await self._database.file(self._export, number)
                if stored is None:
                    return None
                record = self._recent[number] = self._adopt(stored)
        return None if record.retired else record

    async def identify(self, sightings: Sequence[Sighting]) -> list[FileRecord | None]:
        """The file behind each sighting; None where a later one has overtaken it."""
        known = [self._by_id.get(seen.info.file_id) for seen in sightings]
        if not self._changing.locked() and all(map(_tells_nothing_new, known, sightings)):
            for record, seen in zip(known, sightings, strict=True):
                assert record
                record.seen_at = max(record.seen_at, seen.asked_at)
            return known
        async with self._changing:
            return await self._identify_and_store(sightings)

    def note_removal(self, record: FileRecord, place: Place) -> bool:
        """It may be gone, or only moved to another directory: the server reports both alike.

        Returns whether the record has changed and should be saved.
        """
        if place not in record.places or self._is_open(record):
            return False
        record.removed_from = place
        return True

    async def save(self, record: FileRecord) -> None:
        async with self._changing:
            await self._database.update_files([record])

    async def mark(self, record: FileRecord, marks: Marks, flush: bool = False) -> None:
        async with self._changing:
            if marks != record.marks:
                await self._database.update_files([replace(record, marks=marks)], flush)
                record.marks = marks

    async def restate(
        self, record: FileRecord, info: FileInfo, left: Place | None, entered: Place | None
    ) -> None:
        """Take what the gateway itself did to a file, of which there is no doubt."""
        if record.file_id == _ROOT_ID:
            return
        now = time.monotonic()
        record.places = tuple(place for place in record.places if place != left)
        record.seen_at = now
        if place := entered or next(iter(record.places), None):
            _update(record, Sighting(place, info, record.kind, now))
        await self.save(record)

    async def forget(self, record: FileRecord) -> None:
        """The gateway itself has deleted its last name."""
        async with self._changing:
            record.retired, record.places = True, ()
            if self._by_id.get(record.file_id) is record:
                del self._by_id[record.file_id]
            await self._database.remove_file(record)

    async def _identify_and_store(self, sightings: Sequence[Sighting]) -> list[FileRecord | None]:
        current = {s.info.file_id: self._by_id.get(s.info.file_id) for s in sightings}
        if missing := [file_id for file_id, record in current.items() if record is None]:
            for stored in await self._database.files_by_id(self._export, missing):
                current[stored.file_id] = self._adopt(stored)

        results: list[FileRecord | None] = []
        added, changed = list[FileRecord](), set[FileRecord]()
        for seen in sightings:
            record = current[seen.info.file_id]
            if record and self._is_open(record):
                seen.kind = record.kind  # Whatever is being written into it.
            if record and _tells_nothing_new(record, seen):
                pass
            elif record and seen.asked_at < record.seen_at and not _is_still_true(record, seen):
                record = None
            elif record and (self._is_open(record) or is_same_file(record, seen)):
                _update(record, seen)
                changed.add(record)
            else:
                record = current[seen.info.file_id] = _successor(record, seen)
                added.append(record)
            if record:
                record.seen_at = max(record.seen_at, seen.asked_at)
            results.append(record)

        # Stored before any handle goes out, or a crash would leave clients with stale ones.
        if added:
            await self._database.add_files(self._export, added)
        for record in added:
            if predecessor := self._by_id.get(record.file_id):
                predecessor.retired = True
            self._by_number[record.number] = self._by_id[record.file_id] = record
        if changed:
            await self._database.update_files(list(changed))
        return results

    def _adopt(self, stored: FileRecord) -> FileRecord:
        record = self._by_number.setdefault(stored.number, stored)
        self._by_id[record.file_id] = record
        return record


def _tells_nothing_new(record: FileRecord | None, seen: Sighting) -> bool:
    return bool(
        record
        and record.created == seen.info.created
        and record.kind is seen.kind
        and record.removed_from is None
        and seen.place in record.places
        and (
            (record.modified, record.size) == (seen.info.modified, seen.info.size)
            or not _may_be_made_up(seen.info)
        )
    )


def _is_still_true(record: FileRecord, seen: Sighting) -> bool:
    """Of a sighting older than the last: it may show another link, but no earlier move."""
    is_where_it_can_be = record.kind is not Kind.DIRECTORY or seen.place in record.places
    return is_where_it_can_be and is_same_file(record, seen)


def _update(record: FileRecord, seen: Sighting) -> None:
    others = [place for place in record.places if place not in (seen.place, record.removed_from)]
    room = 0 if record.kind is Kind.DIRECTORY else _MAX_PLACES - 1
    record.places = (seen.place, *others[:room])
    record.created, record.modified = seen.info.created, seen.info.modified
    record.size, record.removed_from = seen.info.size, None


def _successor(old: FileRecord | None, seen: Sighting) -> FileRecord:
    info = seen.info
    record = FileRecord(
        0,
        _new_nonce(),
        seen.kind,
        info.file_id,
        info.created,
        info.modified,
        info.size,
        (seen.place,),
    )
    record.marks = seen.marks
    # It may well be the same file after all, and neither of these marks can do harm.
    if old and old.kind is seen.kind and seen.place in old.places and not old.removed_from:
        record.marks = Marks(old.marks.uncacheable, old.marks.execute)
    return record
