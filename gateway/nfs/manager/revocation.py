"""Keeping the SMB server in step with the StateTable, and revoking state (RFC 8881 8.5)."""

import asyncio
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from gateway.common.errors import FileError
from gateway.common.mutexes import KeyedMutexes
from gateway.common.ranges import Range, merged
from gateway.common.tasks import BackgroundTasks, map_concurrently
from gateway.nfs.recovery.instance import ServerInstance
from gateway.nfs.state.client import Client
from gateway.nfs.state.client_table import ClientTable
from gateway.nfs.state.state_table import OpenState, StateTable

# Longer than an SMB server may be silent.
_FINISH_SECONDS = 30
_AT_ONCE = 16


class StateRevoker:
    """Sets and releases the SMB handles and locks behind NFS state.

    It revokes that state when its client, its export or its SMB handle has gone.
    """

    def __init__(self, lease_seconds: int, states: StateTable, file_mutexes: KeyedMutexes) -> None:
        self.clients = ClientTable(lease_seconds, time.monotonic, self._client_gone)
        self._states = states
        self._file_mutexes = file_mutexes
        self._tasks = BackgroundTasks()
        self._is_shutting_down = False

    async def expire_instance(self, instance: ServerInstance) -> bool:
        """Remove an instance's clients, and flush and close all that they hold.

        Returns False if one of their calls has still not ended.
        """
        clients = self.clients.of_instance(instance)
        slots = [slot for c in clients for session in c.sessions.values() for slot in session.slots]
        for client in clients:
            self.clients.remove(client)
        deadline = time.monotonic() + _FINISH_SECONDS
        while any(slot.is_busy and not slot.awaits_room for slot in slots):
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(0.01)
        await self.finish()
        return True

    async def close_unexported(self, is_gone: Callable[[bytes], bool]) -> None:
        """Close the files that are no longer exported. Their clients keep all other state."""
        states = (s for client in self.clients.confirmed() for s in self._states.of_client(client))
        opens = [state for state in states if isinstance(state, OpenState) and is_gone(state.file)]
        locked = self._with_locks(opens)
        for state in opens:
            self._states.remove(state)

        async def release(state: OpenState) -> None:
            await self.close_open(state, had_locks=state in locked)
            await state.client.instance.grace.remove_idle_client(state.client)

        await asyncio.wait([self._tasks.start(map_concurrently(release, opens, _AT_ONCE))])

    def begin_shutdown(self) -> None:
        """Stop revoking locks, so that those that go with the gateway can be reclaimed."""
        self._is_shutting_down = True

    async def finish(self) -> None:
        """Wait until all that is being closed in the background is closed."""
        await self._tasks.finish()

    async def evict_expired(self, holders: Iterable[Client]) -> None:
        """Remove those of these clients whose leases have expired.

        Such a client is kept as a courtesy only until it is in somebody's way (RFC 8881 8.4.3).
        """
        if expired := [client for client in set(holders) if self.clients.has_expired(client)]:
            for client in expired:
                self.clients.remove(client)
            await self._tasks.finish()

    async def sync_smb_locks(self, through: OpenState, ranges: list[Range]) -> bool:
        """Make the locks on an open's SMB handle equal `ranges`. False if an SMB user conflicts.

        Different owners' locks overlap only where both are shared, so they can be merged. The SMB2
        LOCK is sent in `store/open_files/locks.py`.
        """
        holding = (g for _, g in through.authorized_opens if g.lock_holder == through.lock_holder)
        return await next(holding).set_locks(merged(ranges), lambda: self._locks_lost(through))

    def _with_locks(self, opens: Iterable[OpenState]) -> set[OpenState]:
        """Return one of these opens for each SMB handle that has locks."""
        by_handle = {(state.file, state.lock_holder): state for state in reversed([*opens])}
        return {state for state in by_handle.values() if self._states.locked(state)}

    def _locks_lost(self, through: OpenState) -> None:
        """Revoke the NFS locks on an open's SMB handle, because the server no longer holds them."""
        if self._is_shutting_down:
            return
        for client in self._states.revoke_locks(through):
            client.instance.grace.mark_outdated(client)
            self._tasks.start(_persist_revocations(client))
            self._tasks.start(client.instance.cluster_state.sync(through.file))

    async def close_open(self, state: OpenState, had_locks: bool) -> None:
        """Release the SMB locks and handles of an open that has left the StateTable."""
        mutex = self._file_mutexes[state.file]
        if had_locks or mutex.locked():
            async with mutex:
                with suppress(FileError):  # Without the connection the locks are gone anyway.
                    await self.sync_smb_locks(state, self._states.locked(state))
        for _, authorized in state.authorized_opens:
            await authorized.close()
        await state.client.instance.cluster_state.sync(state.file)

    def _client_gone(self, client: Client) -> None:
        opens = [state for state in self._states.of_client(client) if isinstance(state, OpenState)]
        locked = self._with_locks(opens)
        for state in opens:
            self._states.remove(state)

        async def release() -> None:
            await _persist_revocations(client)
            for state in opens:
                await self.close_open(state, had_locks=state in locked)
                await asyncio.sleep(0)  # Closing one of many opens of a file waits for nothing.

        if opens:
            client.instance.grace.mark_revoked(client)
            self._tasks.start(release())


async def _persist_revocations(client: Client) -> None:
    with suppress(FileError):  # The next open or lock tries again.
        await client.instance.grace.persist_revocations()
