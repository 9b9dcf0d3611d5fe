"""Opening a file as a user."""

from gateway.common.errors import Fault, FileError
from gateway.database.records import FileRecord
from gateway.policy.values import Decision
from gateway.store.contents import Contents
from gateway.store.entries import Entry, Located
from gateway.store.open_file import READ, WRITE, Use
from gateway.view.editing import Grant
from gateway.view.gate import Gate, persistently
from gateway.view.node import Stat, require_file


class FileGrant(Contents):
    def __init__(self, gate: Gate, use: Use) -> None:
        super().__init__(gate.export.store.opens, use.file)
        self._export = gate.export
        self._use = use
        self._holder = use.file.record, gate.user
        self._export.holders[self._holder] += 1

    @property
    def access(self) -> int:
        return self._use.access

    @property
    def deny(self) -> int:
        return self._use.deny

    async def copy(self, other: Grant, source: int, target: int, count: int) -> tuple[int, bytes]:
        return await self.copy_from(self._sibling(other), source, target, count)

    async def clone(self, other: Grant, source: int, target: int, count: int) -> None:
        await self.clone_from(self._sibling(other), source, target, count)

    async def narrow(self, access: int, deny: int) -> None:
        self._use.access &= access
        self._use.deny &= deny
        await self._opens.narrow(self._use.file)

    async def close(self) -> None:
        self._export.holders[self._holder] -= 1
        if not self._export.holders[self._holder]:
            del self._export.holders[self._holder]
        await self._opens.release(self._use)

    def _sibling(self, other: Grant) -> "FileGrant":
        if not (isinstance(other, FileGrant) and other._export is self._export):
            raise FileError(Fault.CROSSES_EXPORTS)
        return other


async def open_file(gate: Gate, record: FileRecord, access: int, deny: int) -> FileGrant:
    require_file(record.kind)
    if access & WRITE:
        gate.require_writable()

    async def attempt() -> FileGrant:
        # Checked before, since even opening can break a lease or recall a file from tape.
        reached = await gate.reach(record)
        _require(reached.decision, access)
        grant, entry = await acquire(gate, reached.located, access, deny)
        try:
            # And after, against the descriptor of the very file that the handle leads to.
            _require(await reached.answers.decision(reached.identity, entry.subject), access)
        except BaseException:
            await grant.close()
            raise
        return grant

    return await persistently(attempt)


async def acquire(gate: Gate, located: Located, access: int, deny: int) -> tuple[FileGrant, Entry]:
    """Checks nothing."""
    try:
        use, entry = await gate.export.store.opens.acquire(located, access, deny)
    except FileError as error:
        located.suspect()
        if error.fault is Fault.NOT_FOUND:  # It has just been moved.
            raise FileError(Fault.CHANGED) from error
        raise
    return FileGrant(gate, use), entry


async def stat_if_held(gate: Gate, record: FileRecord, refusal: FileError) -> Stat:
    """As over SMB, whoever has a file open may stat it, whatever became of its name or ACL."""
    export = gate.export
    if (record, gate.user) not in export.holders:
        raise refusal
    entry = await export.store.opens.inspect(record)
    looks = await export.looks(export.answers(), [entry.subject])
    return export.stat(entry, looks[entry.subject], entry.change, listings_vary=False)


def _require(decision: Decision, access: int) -> None:
    if (access & READ and not decision.readable) or (access & WRITE and not decision.writable):
        raise FileError(Fault.DENIED)
