"""Opening a file as a user."""

from gateway.common.errors import Fault, FileError
from gateway.database.records import FileRecord
from gateway.store.opens import OpenFile
from gateway.view.gate import Gate
from gateway.view.node import Kind, Stat


class FileGrant:
    def __init__(self, gate: Gate, file: OpenFile) -> None:
        self._export = gate.export
        self._file = file
        self._holder = file.record, gate.user
        self._export.holders[self._holder] += 1

    async def read(self, offset: int, count: int) -> tuple[memoryview, bool]:
        return await self._export.store.opens.read(self._file, offset, count)

    async def close(self) -> None:
        self._export.holders[self._holder] -= 1
        if not self._export.holders[self._holder]:
            del self._export.holders[self._holder]
        await self._export.store.opens.release(self._file)


async def open_file(gate: Gate, record: FileRecord) -> FileGrant:
    if record.kind is Kind.DIRECTORY:
        raise FileError(Fault.IS_DIRECTORY)
    try:
        return await _open_once(gate, record)
    except FileError as error:
        if error.fault is not Fault.NOT_FOUND:
            raise
    return await _open_once(gate, record)  # It has just been moved, so find it again.


async def _open_once(gate: Gate, record: FileRecord) -> FileGrant:
    store = gate.export.store
    # Checked before, since even opening can break a lease or recall a file from tape.
    reached = await gate.reach(record)
    if not reached.decision.readable:
        raise FileError(Fault.DENIED)
    try:
        file, entry = await store.opens.acquire(reached.located)
    except FileError:
        store.suspect(reached.located)
        raise
    grant = FileGrant(gate, file)
    try:
        # And after, against the descriptor of the very file that the handle leads to.
        if not (await reached.answers.decision(reached.identity, entry.subject)).readable:
            raise FileError(Fault.DENIED)
    except BaseException:
        await grant.close()
        raise
    return grant


async def stat_if_held(gate: Gate, record: FileRecord, refusal: FileError) -> Stat:
    """As over SMB, whoever has a file open may stat it, whatever became of its name or ACL."""
    export = gate.export
    if (record, gate.user) not in export.holders:
        raise refusal
    entry = await export.store.opens.inspect(record)
    looks = await export.looks(export.answers(), [entry.subject])
    return export.stat(entry, looks[entry.subject], entry.change, listings_vary=False)
