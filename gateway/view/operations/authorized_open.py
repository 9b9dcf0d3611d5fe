"""An open file as one caller holds it: its I/O, its locks, and what is left of its rights."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from gateway.acl import rights
from gateway.acl.descriptor import ALLOW, Ace, Descriptor
from gateway.acl.sid import EVERYONE
from gateway.common.errors import Fault, FileError
from gateway.common.ranges import Range
from gateway.policy.model.values import export_fingerprint, file_security
from gateway.store.open_files.io import FileIo
from gateway.store.open_files.open_file import READ, WRITE, OpenReference
from gateway.view.exports.access import AccessContext, scope_in
from gateway.view.interface.caller import Peer
from gateway.view.interface.changes import AuthorizedOpen

# Whatever a user may not do with this file, the share forbids.
OPEN_TO_ALL = file_security(
    Descriptor(None, None, (Ace(ALLOW, 0, rights.ALL, EVERYONE),)).pack(), 0
)


class AuthorizedFileOpen:
    def __init__(self, gate: AccessContext, use: OpenReference) -> None:
        self._opens = gate.export.store.opens
        self._io = FileIo(self._opens, use.file)
        self._export = gate.export
        self._use = use
        self._holder = use.file.record, gate.user
        self._export.holders[self._holder] += 1
        self._is_under_a_rule = False
        self._gate = gate
        # What is left of its access, and under which configuration of the export.
        self._left = READ | WRITE, gate.config

    @property
    def access(self) -> int:
        return self._use.access

    @property
    def deny(self) -> int:
        return self._use.deny

    async def still_allows(self, peer: Peer, access: int) -> bool:
        while (config := self._export.config) is not self._left[1]:
            self._left = await self._access_left(peer), config
        return bool(self._left[0] & access)

    async def read(self, offset: int, count: int) -> tuple[memoryview, bool]:
        return await self._io.read(offset, count)

    async def write(self, offset: int, data: memoryview, stable: bool) -> tuple[int, bool, bytes]:
        return await self._io.write(offset, data, stable or await self._is_uncacheable())

    async def resize(self, size: int) -> None:
        await self._io.resize(size)

    async def allocate(self, end: int) -> None:
        await self._io.allocate(end)

    async def deallocate(self, start: int, end: int) -> None:
        await self._io.deallocate(start, end)

    async def layout(self, start: int, end: int) -> tuple[list[tuple[int, int]], int]:
        return await self._io.layout(start, end)

    async def copy(
        self, other: AuthorizedOpen, source: int, target: int, count: int
    ) -> tuple[int, bytes]:
        origin = self._sibling(other)._io
        return await self._io.copy_from(origin, source, target, count, await self._is_uncacheable())

    async def clone(self, other: AuthorizedOpen, source: int, target: int, count: int) -> None:
        await self._io.clone_from(self._sibling(other)._io, source, target, count)

    async def hold(self, ranges: Sequence[Range], on_lost: Callable[[], None]) -> bool:
        return await self._io.hold(ranges, on_lost)

    async def is_free(self, wanted: Range) -> bool:
        return await self._io.is_free(wanted)

    async def narrow(self, access: int, deny: int) -> None:
        self._use.access &= access
        self._use.deny &= deny
        await self._opens.narrow(self._use.file)

    async def close(self) -> None:
        self._export.holders[self._holder] -= 1
        if not self._export.holders[self._holder]:
            del self._export.holders[self._holder]
            self._export.shown.pop(self._holder, None)
        await self._opens.release(self._use)

    async def _access_left(self, peer: Peer) -> int:
        """Only the export has a say. As ever, a change to the file's own ACL has none."""
        before = self._gate
        gate = AccessContext(self._export, replace(before.caller, peer=peer), before.view)
        if gate.user is None or gate.user != before.user:
            return 0
        left = READ | WRITE * gate.options.writable
        if export_fingerprint(gate.config) != export_fingerprint(before.config):
            answers = self._export.answers()
            identity = await answers.identity(gate.user)
            decision = await answers.decision(identity, OPEN_TO_ALL, answers.scopes.plain)
            left &= READ * decision.readable | WRITE * decision.writable
        return left

    async def _is_uncacheable(self) -> bool:
        record = self._use.file.record
        with suppress(FileError):  # An open file needs no policy service: its last word stands.
            answers = self._export.answers()
            places = (
                await self._export.store.last_places(record) if answers.scopes.has_globs else ()
            )
            self._is_under_a_rule = any(
                scope_in(answers, folder).is_uncacheable(name) for folder, name in places
            )
        return record.marks.uncacheable or self._is_under_a_rule

    def _sibling(self, other: AuthorizedOpen) -> "AuthorizedFileOpen":
        if not (isinstance(other, AuthorizedFileOpen) and other._export is self._export):
            raise FileError(Fault.CROSSES_EXPORTS)
        return other
