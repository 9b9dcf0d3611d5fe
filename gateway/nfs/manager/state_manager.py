"""Giving clients opens and locks, in step with what is held for them on the SMB server."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gateway.common.mutexes import KeyedMutexes
from gateway.common.ranges import HeldState, Range
from gateway.nfs.errors import NfsError
from gateway.nfs.manager.revocation import StateRevoker
from gateway.nfs.state.client import Client
from gateway.nfs.state.state_table import LockState, OpenState, OwnerKey, Requester, StateTable
from gateway.nfs.wire.basics import StateId
from gateway.nfs.wire.numbers import Status
from gateway.view.interface.changes import AuthorizedOpen
from gateway.view.interface.node import Node


class LockConflict(Exception):
    """`holder` is None for an SMB user or another gateway's client, of whom no more is known."""

    def __init__(self, holder: LockState | None, held: Range) -> None:
        self.holder = holder
        self.held = held


class StateManager:
    def __init__(self, lease_seconds: int) -> None:
        self.opens = StateTable()
        self.turns = KeyedMutexes()
        self.releases = StateRevoker(lease_seconds, self.opens, self.turns)
        self.clients = self.releases.clients

    async def require_shareable(self, client: Client, file: bytes, access: int, deny: int) -> None:
        await self.releases.evict_expired(
            s.client for s in self.opens.sharing_conflicts(file, access, deny)
        )
        is_free = await client.service.reservations.is_free(file, HeldState(access, deny))
        if not is_free or self.opens.sharing_conflicts(file, access, deny):
            raise NfsError(Status.SHARE_DENIED)

    async def add_open(
        self,
        client: Client,
        owner: OwnerKey,
        node: Node,
        requester: Requester,
        grant: AuthorizedOpen,
    ) -> OpenState:
        """Make an open, or widen the one that this owner has. The grant is kept or closed."""
        file = node.file

        def widened() -> HeldState:
            access, deny, locks = self.opens.holding(client.service, file)
            return HeldState(access | grant.access, deny | grant.deny, locks)

        try:
            await client.service.recovery.remember(client)
            async with client.service.reservations.reserving(
                file, widened, NfsError(Status.SHARE_DENIED)
            ):
                if self.opens.sharing_conflicts(file, grant.access, grant.deny):
                    raise NfsError(Status.SHARE_DENIED)
                self.opens.require_room_to_open(client)
                state = self.opens.owned(OpenState, client, owner, file)
                state = state or self.opens.add(OpenState(client, owner, file, node))
                state.access |= grant.access
                state.deny |= grant.deny
        except BaseException:
            await grant.close()
            raise
        state.advance()
        if any(
            (who, g.access, g.deny) == (requester, grant.access, grant.deny)
            for who, g in state.grants
        ):
            await grant.close()
        else:
            state.grants.append((requester, grant))
            self.opens.recount(state)
        return state

    async def downgrade(self, state: OpenState, access: int, deny: int) -> StateId:
        if not access or access & ~state.access or deny & ~state.deny:
            raise NfsError(Status.INVAL)
        state.access, state.deny = access, deny
        stateid = state.advance()
        for _, grant in list(state.grants):
            await grant.narrow(access, deny)
        # Some are alike now. Kept, they would pile up in a file that is widened again and again.
        if state.is_live:
            before = state.grants
            state.grants = list({(w, g.access, g.deny): (w, g) for w, g in before[::-1]}.values())
            self.opens.recount(state)
            for _, grant in set(before) - set(state.grants):
                await grant.close()
        await state.client.service.reservations.settle(state.file)
        return stateid

    async def close(self, state: OpenState) -> None:
        had_locks = bool(self.opens.locked(state.file))
        self.opens.remove(state)
        revoked = state.client.revoked.values()
        if any(isinstance(lost, LockState) and lost.open is state for lost in revoked):
            state.client.service.recovery.note_change(state.client)
        await self.releases.let_go(state, had_locks)
        await state.client.service.recovery.forget_if_idle(state.client)

    @asynccontextmanager
    async def opening(self, client: Client, may_create: bool) -> AsyncIterator[None]:
        """Keeps the client on record. No new file may be left behind for want of a database."""
        client.opening += 1
        try:
            if may_create:
                await client.service.recovery.remember(client)
            yield
        finally:
            client.opening -= 1
            await client.service.recovery.forget_if_idle(client)

    async def lock(self, open_: OpenState, owner: OwnerKey, wanted: Range) -> StateId:
        client, file = open_.client, open_.file
        await self._evict_lock_holders(client, owner, file, wanted)
        await client.service.recovery.remember(client)
        async with self.turns[file]:
            self._require_no_nfs_lock(client, owner, file, wanted)
            known = self.opens.owned(LockState, client, owner, file)
            state = known or LockState(client, owner, file, open_)
            ranges = state.after(wanted, is_unlock=False)
            self.opens.require_room_to_hold(state, ranges)

            def with_lock() -> HeldState:
                held = self.opens.holding(client.service, file, besides=state)
                return held._replace(locks=tuple(sorted({*held.locks, *ranges})))

            # First, or a lock that is refused in the end could stand in the way of a reclaim.
            async with client.service.reservations.reserving(
                file, with_lock, LockConflict(None, wanted)
            ):
                if not await self.releases.mirror(open_, self.opens.locked(file, state) + ranges):
                    raise LockConflict(None, wanted)
                if not (known or open_).is_live:
                    raise NfsError(Status.BAD_STATEID)
                state.ranges = ranges
                self.opens.recount(known or self.opens.add(state))
                return state.advance()

    async def test_lock(
        self, client: Client, owner: OwnerKey, file: bytes, wanted: Range, grant: AuthorizedOpen
    ) -> None:
        await self._evict_lock_holders(client, owner, file, wanted)
        self._require_no_nfs_lock(client, owner, file, wanted)
        is_free = await client.service.reservations.is_free(file, HeldState(locks=(wanted,)))
        if not (is_free and await grant.is_free(wanted)):
            raise LockConflict(None, wanted)

    async def unlock(self, state: LockState, freed: Range) -> StateId:
        async with self.turns[state.file]:
            if not state.is_live:
                raise NfsError(Status.BAD_STATEID)
            ranges = state.after(freed, is_unlock=True)
            self.opens.require_room_to_hold(state, ranges)
            await self.releases.mirror(state.open, self.opens.locked(state.file, state) + ranges)
            state.ranges = ranges
            self.opens.recount(state)
            stateid = state.advance()
            await state.client.service.reservations.settle(state.file)
            return stateid

    def _require_no_nfs_lock(
        self, client: Client, owner: OwnerKey, file: bytes, wanted: Range
    ) -> None:
        if conflicts := self.opens.lock_conflicts(client, owner, file, wanted):
            raise LockConflict(*conflicts[0])

    async def _evict_lock_holders(
        self, client: Client, owner: OwnerKey, file: bytes, wanted: Range
    ) -> None:
        conflicts = self.opens.lock_conflicts(client, owner, file, wanted)
        await self.releases.evict_expired(state.client for state, _ in conflicts)
