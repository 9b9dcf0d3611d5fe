"""I/O and locks on a file that one caller has open. The access check is in `open.py`."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

from gateway.common.errors import Fault, FileError
from gateway.common.ranges import Range
from gateway.policy.model.values import OPEN_TO_ALL, export_fingerprint
from gateway.store.actors import Actor
from gateway.store.open_files.io import FileIo
from gateway.store.open_files.open_file import READ, WRITE, OpenReference, Written
from gateway.view.exports.access import AccessContext, scope_in
from gateway.view.interface.caller import Peer
from gateway.view.interface.changes import AuthorizedOpen


class AuthorizedFileOpen:
    """The `AuthorizedOpen` of a file in an export: one reference to the store's open file."""

    def __init__(self, context: AccessContext, reference: OpenReference, own_actor: Actor) -> None:
        """`own_actor` is the caller's, for whom the service account may have opened the file."""
        self._own_actor = own_actor
        self._open_files = context.export.store.open_files
        self._io = FileIo(self._open_files, reference.handle)
        self._export = context.export
        self._reference = reference
        self._opener = reference.file.record, context.user
        self._export.open_counts[self._opener] += 1
        self._is_under_a_rule = False
        self._context = context
        # The access that the export allows, and the configuration that this was worked out for.
        self._allowed = READ | WRITE, context.config

    @property
    def access(self) -> int:
        return self._reference.access

    @property
    def deny(self) -> int:
        return self._reference.deny

    @property
    def lock_holder(self) -> Hashable:
        return self._reference.handle.actor

    async def still_allows(self, peer: Peer, access: int) -> bool:
        while (config := self._export.config) is not self._allowed[1]:
            self._allowed = await self._allowed_access(peer), config
        is_stood_in_for = self._reference.handle.actor != self._own_actor
        confirmations = self._export.store.confirmations
        if is_stood_in_for and not await confirmations.share_rights(self._own_actor):
            return False  # A handle of their own would have ended with their session.
        return bool(self._allowed[0] & access)

    async def read(self, offset: int, count: int) -> tuple[memoryview, bool]:
        return await self._io.read(offset, count)

    async def write(self, offset: int, data: memoryview, stable: bool) -> Written:
        return await self._io.write(offset, data, stable or await self._is_uncacheable())

    async def resize(self, size: int) -> None:
        await self._io.resize(size)

    async def allocate(self, end: int) -> None:
        await self._io.allocate(end)

    async def deallocate(self, start: int, end: int) -> None:
        await self._io.deallocate(start, end)

    async def allocated_ranges(self, start: int, end: int) -> tuple[list[tuple[int, int]], int]:
        return await self._io.allocated_ranges(start, end)

    async def copy(
        self, other: AuthorizedOpen, source: int, target: int, count: int
    ) -> tuple[int, bytes]:
        origin = self._sibling(other)._io
        return await self._io.copy_from(origin, source, target, count, await self._is_uncacheable())

    async def clone(self, other: AuthorizedOpen, source: int, target: int, count: int) -> None:
        await self._io.clone_from(self._sibling(other)._io, source, target, count)

    async def set_locks(self, ranges: Sequence[Range], on_lost: Callable[[], None]) -> bool:
        return await self._io.set_locks(ranges, on_lost)

    async def test_lock(self, wanted: Range) -> bool:
        return await self._io.test_lock(wanted)

    async def downgrade(self, access: int, deny: int) -> None:
        self._reference.access &= access
        self._reference.deny &= deny
        await self._open_files.downgrade(self._reference.handle)

    async def close(self) -> None:
        self._export.open_counts[self._opener] -= 1
        if not self._export.open_counts[self._opener]:
            del self._export.open_counts[self._opener]
            self._export.last_stats.pop(self._opener, None)
        await self._open_files.release(self._reference)

    async def _allowed_access(self, peer: Peer) -> int:
        """Return the access that the export still allows the opener, after a reload.

        As over SMB, a change to the file's own ACL does not affect an open.
        """
        before = self._context
        context = AccessContext(self._export, replace(before.caller, peer=peer), before.view)
        if (context.user, context.is_administrator) != (before.user, before.is_administrator):
            return 0
        if context.config.act_as == "user" != before.config.act_as:  # The server was not asked.
            return 0
        allowed = READ | WRITE if context.options.writable else READ
        if export_fingerprint(context.config) != export_fingerprint(before.config):
            policy = self._export.policy()
            user_token = await context.user_token(policy)
            decision = await policy.decision(user_token, OPEN_TO_ALL, policy.scopes.plain)
            if not decision.readable:
                allowed &= ~READ
            if not decision.writable:
                allowed &= ~WRITE
        return allowed

    async def _is_uncacheable(self) -> bool:
        """Return whether the file has uncacheable_file_data, so that each write is flushed."""
        record = self._reference.file.record
        with suppress(FileError):  # Without the policy service, keep its last answer.
            policy = self._export.policy()
            places = []
            if policy.scopes.has_globs:
                self._export.store.readiness.require()
                places = await self._export.store.last_places(record)
            self._is_under_a_rule = any(
                scope_in(policy, directory).is_uncacheable(name) for directory, name in places
            )
        return record.nfs_metadata.uncacheable or self._is_under_a_rule

    def _sibling(self, other: AuthorizedOpen) -> "AuthorizedFileOpen":
        if not (isinstance(other, AuthorizedFileOpen) and other._export is self._export):
            raise FileError(Fault.CROSSES_EXPORTS)
        return other
