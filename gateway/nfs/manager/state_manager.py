"""Granting and releasing opens and byte-range locks."""

from collections.abc import AsyncIterator, Hashable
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
    """A byte-range lock that is in the way of a LOCK or LOCKT.

    `holder` is None for an SMB user or another gateway's client, of whom no more is known.
    """

    def __init__(self, holder: LockState | None, held: Range) -> None:
        self.holder = holder
        self.held = held


class StateManager:
    """Grants and releases opens and byte-range locks (RFC 8881 9).

    Three records must agree: the StateTable in memory, the handles and locks on the SMB server,
    and, with several gateways, the ClusterState in the database. The last two are updated before a
    client is given its stateid.
    """

    def __init__(self, lease_seconds: int) -> None:
        self.states = StateTable()
        self.file_mutexes = KeyedMutexes()
        self.revoker = StateRevoker(lease_seconds, self.states, self.file_mutexes)
        self.clients = self.revoker.clients

    async def require_shareable(self, client: Client, file: bytes, access: int, deny: int) -> None:
        """Raise NFS4ERR_SHARE_DENIED if an NFS client's reservation conflicts (RFC 8881 9.7)."""
        await self.revoker.evict_expired(
            s.client for s in self.states.sharing_conflicts(file, access, deny)
        )
        is_free = await client.instance.cluster_state.is_free(file, HeldState(access, deny))
        if not is_free or self.states.sharing_conflicts(file, access, deny):
            raise NfsError(Status.SHARE_DENIED)

    async def add_open(
        self,
        client: Client,
        owner: OwnerKey,
        node: Node,
        requester: Requester,
        authorized: AuthorizedOpen,
    ) -> OpenState:
        """Record an open, or upgrade the one that this owner has (RFC 8881 9.9).

        `authorized` is either kept with the state or closed, also on failure.
        """
        file = node.file_key

        def widened() -> HeldState:
            access, deny, locks = self.states.held_state(client.instance, file)
            return HeldState(access | authorized.access, deny | authorized.deny, locks)

        try:
            await client.instance.grace.persist_client(client)
            async with client.instance.cluster_state.reserving(
                file, widened, NfsError(Status.SHARE_DENIED)
            ):
                if self.states.sharing_conflicts(file, authorized.access, authorized.deny):
                    raise NfsError(Status.SHARE_DENIED)
                self.states.require_room_to_open(client)
                state = self.states.owned(OpenState, client, owner, file)
                state = state or self.states.add(
                    OpenState(client, owner, file, node, authorized.lock_holder)
                )
                state.access |= authorized.access
                state.deny |= authorized.deny
        except BaseException:
            await authorized.close()
            raise
        state.advance()
        if any(
            (who, g.access, g.deny) == (requester, authorized.access, authorized.deny)
            for who, g in state.authorized_opens
        ):
            await authorized.close()
        else:
            state.authorized_opens.append((requester, authorized))
            self.states.recount(state)
        return state

    async def downgrade(self, state: OpenState, access: int, deny: int) -> StateId:
        """Reduce an open's access and deny bits, here and on the SMB server."""
        if not access or access & ~state.access or deny & ~state.deny:
            raise NfsError(Status.INVAL)
        state.access, state.deny = access, deny
        stateid = state.advance()
        for _, authorized in list(state.authorized_opens):
            await authorized.downgrade(access, deny)
        # Some are alike now. Kept, they would pile up in a file that is widened again and again.
        if state.is_live:
            before = state.authorized_opens
            state.authorized_opens = list(
                {(w, g.access, g.deny, g.lock_holder): (w, g) for w, g in before[::-1]}.values()
            )
            self.states.recount(state)
            for _, authorized in set(before) - set(state.authorized_opens):
                await authorized.close()
        await state.client.instance.cluster_state.sync(state.file)
        return stateid

    async def close(self, state: OpenState) -> None:
        """End an open, with the locks that were taken under it."""
        had_locks = bool(self.states.locked(state))
        self.states.remove(state)
        revoked = state.client.revoked.values()
        if any(isinstance(lost, LockState) and lost.open is state for lost in revoked):
            state.client.instance.grace.mark_outdated(state.client)
        await self.revoker.close_open(state, had_locks)
        await state.client.instance.grace.remove_idle_client(state.client)

    @asynccontextmanager
    async def opening(self, client: Client, may_create: bool) -> AsyncIterator[None]:
        """Keep the client's record in the database while an OPEN runs.

        With `may_create` it is stored first, so that a database failure leaves no new file behind.
        """
        client.opening += 1
        try:
            if may_create:
                await client.instance.grace.persist_client(client)
            yield
        finally:
            client.opening -= 1
            await client.instance.grace.remove_idle_client(client)

    async def lock(
        self, open_: OpenState, owner: OwnerKey, wanted: Range, holder: Hashable = None
    ) -> StateId:
        """Take a byte-range lock, against NFS clients, other gateways and SMB users in turn.

        Raises LockConflict. `StateRevoker.sync_smb_locks` takes it to the SMB server. An open that
        has no locks yet takes `holder`, the caller's own, for its `lock_holder`.
        """
        client, file = open_.client, open_.file
        await self._evict_lock_holders(client, owner, file, wanted)
        await client.instance.grace.persist_client(client)
        async with self.file_mutexes[file]:
            self._require_no_nfs_lock(client, owner, file, wanted)
            is_holder = any(g.lock_holder == holder for _, g in open_.authorized_opens)
            if is_holder and not any(one.ranges for one in open_.locks):
                open_.lock_holder = holder
            known = self.states.owned(LockState, client, owner, file)
            state = known or LockState(client, owner, file, open_)
            ranges = state.after(wanted, is_unlock=False)
            self.states.require_room_to_hold(state, ranges)

            def with_lock() -> HeldState:
                held = self.states.held_state(client.instance, file, besides=state)
                return held._replace(locks=tuple(sorted({*held.locks, *ranges})))

            # First, or a lock that is refused in the end could stand in the way of a reclaim.
            async with client.instance.cluster_state.reserving(
                file, with_lock, LockConflict(None, wanted)
            ):
                if not await self.revoker.sync_smb_locks(
                    state.open, self.states.locked(state.open, state) + ranges
                ):
                    raise LockConflict(None, wanted)
                if not (known or open_).is_live:
                    raise NfsError(Status.BAD_STATEID)
                state.ranges = ranges
                self.states.recount(known or self.states.add(state))
                return state.advance()

    async def test_lock(
        self,
        client: Client,
        owner: OwnerKey,
        file: bytes,
        wanted: Range,
        authorized: AuthorizedOpen,
    ) -> None:
        """Raise LockConflict if `lock` would."""
        await self._evict_lock_holders(client, owner, file, wanted)
        self._require_no_nfs_lock(client, owner, file, wanted)
        is_free = await client.instance.cluster_state.is_free(file, HeldState(locks=(wanted,)))
        if not (is_free and await authorized.test_lock(wanted)):
            raise LockConflict(None, wanted)

    async def unlock(self, state: LockState, freed: Range) -> StateId:
        """Release a byte range, here and on the SMB server."""
        async with self.file_mutexes[state.file]:
            if not state.is_live:
                raise NfsError(Status.BAD_STATEID)
            ranges = state.after(freed, is_unlock=True)
            self.states.require_room_to_hold(state, ranges)
            await self.revoker.sync_smb_locks(
                state.open, self.states.locked(state.open, state) + ranges
            )
            state.ranges = ranges
            self.states.recount(state)
            stateid = state.advance()
            await state.client.instance.cluster_state.sync(state.file)
            return stateid

    def _require_no_nfs_lock(
        self, client: Client, owner: OwnerKey, file: bytes, wanted: Range
    ) -> None:
        if conflicts := self.states.lock_conflicts(client, owner, file, wanted):
            raise LockConflict(*conflicts[0])

    async def _evict_lock_holders(
        self, client: Client, owner: OwnerKey, file: bytes, wanted: Range
    ) -> None:
        conflicts = self.states.lock_conflicts(client, owner, file, wanted)
        await self.revoker.evict_expired(state.client for state, _ in conflicts)
