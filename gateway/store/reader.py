"""Asking the server about a directory's entries, and filing the answers in the cache."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace

from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.common.tasks import SingleFlight, map_concurrently
from gateway.common.text import Complaints
from gateway.database.records import FileRecord, Kind
from gateway.policy.values import Subject, subject_of
from gateway.smb import files
from gateway.smb.files import Inspection
from gateway.smb.info import FileInfo
from gateway.smb.link import Link
from gateway.store import names, special
from gateway.store.cache import FolderCache
from gateway.store.entries import Entry, Located
from gateway.store.errors import translated
from gateway.store.folder import Folder
from gateway.store.handles import HandleSigner
from gateway.store.identity import FileTable, Sighting

_complaints = Complaints(logging.getLogger(__name__))

# Enough to keep the server busy, and few enough that other users' requests are not held up.
_IN_FLIGHT = 32
_BATCH = 1000
# A name costs two compounds when asked for alone, and one in a listing.
_FEW_NAMES = 64

# None: there is no such name.
_Answer = Inspection | FileError | None


def subject_from(path: str, inspection: Inspection) -> Subject:
    if inspection.descriptor is None:
        _complaints.warn(
            f"the service account may not read the ACL of {path!r}, so nobody gets access to it; "
            "put the account in `admin users`"
        )
    return subject_of(inspection.descriptor or b"", inspection.info.attributes)


class FolderReader:
    def __init__(
        self,
        link: Link,
        cache: FolderCache,
        table: FileTable,
        signer: HandleSigner,
        last_write: Callable[[FileRecord], int | None],
    ) -> None:
        self._link = link
        self._cache = cache
        self._table = table
        self._signer = signer
        self._last_write = last_write
        self._listings: SingleFlight[Folder, None] = SingleFlight()

    async def entry(self, directory: Located, name: str, afresh: bool = False) -> Entry | None:
        folder = await self._cache.of(directory)
        if not afresh and (entry := folder.fresh(name)):
            return entry
        # A miss is never taken from the cache: clients would keep it long after the notification.
        if failures := await self._read_names(directory, folder, [name]):
            raise failures[name]
        return folder.entries.get(name)

    async def listing(self, directory: Located) -> list[Entry]:
        folder = await self._cache.of(directory)
        if not folder.is_complete or len(folder.reported) > max(
            _FEW_NAMES, len(folder.entries) // 2
        ):
            await self._listings.run(folder, lambda: self._read_all(directory, folder))
        if folder.reported or folder.outdated:
            await self._read_names(directory, folder, list({*folder.reported, *folder.outdated}))
        return folder.listing()

    async def version(self, directory: Located) -> int:
        """Most reports are of writes, which change no listing; so look before moving it."""
        folder = await self._cache.of(directory)
        if len(folder.reported) > _FEW_NAMES and not folder.is_complete:
            folder.distrust()
        elif folder.reported:
            await self._read_names(directory, folder, list(folder.reported))
        return folder.version

    async def file(
        self, directory: Located, name: str, inspection: Inspection, asked_at: float
    ) -> Entry | None:
        """Take in what was learnt of a name in passing, as by opening it."""
        folder = await self._cache.of(directory)
        found, _ = await self._identify(directory, folder, {name: inspection}, asked_at)
        if found:
            folder.learn(name, found[name], asked_at)
        return found.get(name)

    async def _read_names(
        self, directory: Located, folder: Folder, wanted: Sequence[str]
    ) -> dict[str, FileError]:
        with folder.asking() as asked_at:
            found, failures = await self._examine(directory, folder, wanted, self._ask)
            grew = any(name not in folder.entries for name in found)
            for name in wanted:
                folder.learn(name, found.get(name), asked_at)
        folder.outdated.update(failures)
        if grew and len(folder.entries) % _FEW_NAMES < len(found):
            self._cache.trim(folder)
        return failures

    async def _read_all(self, directory: Located, folder: Folder) -> None:
        entries, failed = list[Entry](), list[str]()
        with folder.asking() as asked_at:
            listed = await self._names_in(directory)
            for start in range(0, len(listed), _BATCH):
                batch = listed[start : start + _BATCH]
                found, failures = await self._examine(directory, folder, batch, self._inspect)
                entries += found.values()
                failed += failures
            folder.learn_all(entries, asked_at)
        folder.outdated.update(failed)
        self._cache.trim(folder)

    async def _names_in(self, directory: Located) -> list[str]:
        listed: list[str] = []
        with translated(directory.path):
            opened, info = await files.open_directory(await self._link.tree(), directory.path)
            try:
                _require_same(directory, info.file_id)
                async for batch in files.list_directory(opened):
                    listed += filter(None, (names.from_smb(item.name) for item in batch))
            finally:
                await opened.close()
        return listed

    async def _examine(
        self,
        directory: Located,
        folder: Folder,
        wanted: Sequence[str],
        question: Callable[[Located, str], Awaitable[_Answer]],
    ) -> tuple[dict[str, Entry], dict[str, FileError]]:
        asked_at = time.monotonic()
        answers = await map_concurrently(lambda n: question(directory, n), wanted, _IN_FLIGHT)
        return await self._identify(
            directory, folder, dict(zip(wanted, answers, strict=True)), asked_at
        )

    async def _ask(self, directory: Located, name: str) -> _Answer:
        """The server would open another case of the name or an alias too, so see what it lists."""
        inspection, is_listed = await asyncio.gather(
            self._inspect(directory, name), self._is_listed(directory, name)
        )
        return inspection if is_listed else None

    async def _is_listed(self, directory: Located, name: str) -> bool:
        smb_name = names.to_smb(name)
        try:
            with translated(directory.path):
                info, listed = await files.find(await self._link.tree(), directory.path, smb_name)
        except FileError as error:
            if error.fault is not Fault.NOT_FOUND:
                raise
            return False
        _require_same(directory, info.file_id)
        return any(item.name == smb_name for item in listed)

    async def _inspect(self, directory: Located, name: str) -> _Answer:
        path = names.join(directory.path, name)
        try:
            with translated(path):
                inspection = await files.inspect(await self._link.tree(), path)
        except FileError as error:
            if error.fault is Fault.UNAVAILABLE:
                raise
            # One entry that cannot be opened must not spoil its whole directory.
            return None if error.fault is Fault.NOT_FOUND else error
        file_id = inspection.info.file_id
        # A symlink on the server's disk can lead back up, and NFS has no way to show a loop.
        loops = inspection.info.is_directory and any(
            step.entry.info.file_id == file_id for step in directory.lineage()
        )
        return inspection if file_id and not loops else None

    async def _identify(
        self, directory: Located, folder: Folder, answers: Mapping[str, _Answer], asked_at: float
    ) -> tuple[dict[str, Entry], dict[str, FileError]]:
        present = {name: seen for name, seen in answers.items() if isinstance(seen, Inspection)}
        failures = {name: seen for name, seen in answers.items() if isinstance(seen, FileError)}
        specials = {}
        for name, seen in list(present.items()):
            if special.may_be_special(seen.info):
                specials[name] = await self._sniff(directory, folder, name, seen.info)
        sightings = [
            Sighting(
                place=directory.place_of(name),
                info=seen.info,
                kind=Kind.DIRECTORY
                if seen.info.is_directory
                else specials.get(name, special.PLAIN).kind,
                asked_at=asked_at,
                witness=folder.witness(name, seen.info),
            )
            for name, seen in present.items()
        ]
        entries = {}
        records = await self._table.identify(sightings)
        for (name, seen), record in zip(present.items(), records, strict=True):
            if record is None:
                failures[name] = UnavailableError("a file is changing under its name")
                continue
            subject = subject_from(directory.path + "\\" + name, seen)
            position = self._signer.position(name)
            info, written = seen.info, self._last_write(record)
            if written is not None:
                info = replace(info, modified=written, changed=written)
            target = specials.get(name, special.PLAIN).target
            entries[name] = Entry(name, position, record, info, subject, asked_at, target)
        return entries, failures

    async def _sniff(
        self, directory: Located, folder: Folder, name: str, info: FileInfo
    ) -> special.Special:
        """Read what the file holds, unless it is known not to have changed."""
        old = folder.entries.get(name)
        known = special.PLAIN
        if old and (old.info.file_id, old.info.size) == (info.file_id, info.size):
            known = special.Special(old.record.kind, old.target)
            if old.info.modified == info.modified and name not in folder.reported:
                return known
        path = names.join(directory.path, name)
        try:
            with translated(path):
                read, content = await files.read_start(await self._link.tree(), path, info.size)
        except FileError as error:
            if error.fault is Fault.UNAVAILABLE:
                raise
            return known  # Somebody has it open or locked, as nobody would a symlink.
        return special.parse(content) if read.file_id == info.file_id else known


def _require_same(directory: Located, file_id: int) -> None:
    if file_id != directory.entry.info.file_id:
        raise FileError(Fault.NOT_FOUND, "another directory has taken its place")
