"""Open files. Each has one SMB handle, however many NFS users have it open."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.database.records import FileRecord
from gateway.policy.values import Subject
from gateway.smb import files
from gateway.smb.files import Opened
from gateway.smb.link import Link
from gateway.store.entries import Entry, Located
from gateway.store.errors import translated
from gateway.store.locator import Locator
from gateway.store.reader import FolderReader, subject_from


class OpenFile:
    def __init__(self, record: FileRecord) -> None:
        self.record = record
        self.users = 0
        self.opened: Opened | None = None
        self.size = 0
        self.changing = asyncio.Lock()

    @property
    def is_held(self) -> bool:
        """While it is, the server cannot give its inode number to another file."""
        return self.opened is not None and self.opened.is_open


class OpenFiles:
    def __init__(
        self,
        link: Link,
        table: dict[FileRecord, OpenFile],
        locator: Locator,
        reader: FolderReader,
        may_recall: Callable[[Subject], Awaitable[bool]],
    ) -> None:
        self._link = link
        self._table = table
        self._locator = locator
        self._reader = reader
        self._may_recall = may_recall

    async def acquire(self, located: Located) -> tuple[OpenFile, Entry]:
        """Returns the file together with what the server says of it through the handle."""
        file = self._table.setdefault(located.record, OpenFile(located.record))
        file.users += 1
        try:
            async with file.changing:
                return file, await self._open(file, located)
        except BaseException:
            await self.release(file)
            raise

    def record(self, number: int) -> FileRecord | None:
        return next((record for record in self._table if record.number == number), None)

    async def release(self, file: OpenFile) -> None:
        file.users -= 1
        if not file.users:
            del self._table[file.record]
            if file.opened:
                await file.opened.close()

    async def read(self, file: OpenFile, offset: int, count: int) -> tuple[memoryview, bool]:
        """Returns the data, and whether the file ends with it."""
        opened = await self._handle(file)
        with translated("an open file"):
            data = await opened.read(offset, count)
            if len(data) < count:
                return data, True
            if offset + count >= file.size:  # The file may have grown since.
                file.size = (await opened.inspect()).info.size
        return data, offset + count >= file.size

    async def inspect(self, record: FileRecord) -> Entry:
        """For a file that has lost its name, and lives on only through the handle."""
        file = self._table.get(record)
        if not (file and file.opened and file.is_held):
            raise FileError(Fault.STALE)
        with translated("an open file"):
            seen = await file.opened.inspect()
        return Entry("", 0, file.record, seen.info, subject_from("", seen), time.monotonic())

    async def _handle(self, file: OpenFile) -> Opened:
        if not file.is_held:  # The connection was lost, and the handle with it.
            async with file.changing:
                if not file.is_held:
                    await self._open(file, await self._locator.locate(file.record))
        assert file.opened
        return file.opened

    async def _open(self, file: OpenFile, located: Located) -> Entry:
        assert located.parent
        await self._require_recall(located.entry)
        if file.is_held:  # No other file can have its id, so the name is all there is to confirm.
            return await self._confirm(
                file, await self._reader.entry(located.parent, located.entry.name, afresh=True)
            )
        asked_at = time.monotonic()
        with translated(located.path):
            tree = await self._link.tree()
            opened, seen = await files.open_file(tree, located.path, rights.READ_DATA)
        try:
            entry = await self._confirm(
                file, await self._reader.file(located.parent, located.entry.name, seen, asked_at)
            )
        except BaseException:
            await opened.close()
            raise
        file.opened = opened
        return entry

    async def _confirm(self, file: OpenFile, entry: Entry | None) -> Entry:
        if entry is None or entry.record is not file.record:
            raise FileError(Fault.NOT_FOUND, "another file has taken its place")
        await self._require_recall(entry)
        file.size = entry.info.size
        return entry

    async def _require_recall(self, entry: Entry) -> None:
        if not await self._may_recall(entry.subject):
            raise FileError(Fault.DENIED, "the file is offline")
