"""Letting go of state on the SMB server, and taking it from clients who have lost it."""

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
    def __init__(self, lease_seconds: int, opens: StateTable, turns: KeyedMutexes) -> None:
        self.clients = ClientTable(lease_seconds, time.monotonic, self._client_gone)
        self._opens = opens
        self._turns = turns
        self._tasks = BackgroundTasks()
        self._is_sealed = False

    async def dismiss(self, service: ServerInstance) -> bool:
        """Flush and let go of all that its clients hold. False if a call has yet to end."""
        clients = self.clients.of_service(service)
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

    async def withdraw(self, is_gone: Callable[[bytes], bool]) -> None:
        """Let go of files that are no longer exported. Their holders keep all else."""
        states = (s for client in self.clients.confirmed() for s in self._opens.of_client(client))
        opens = [state for state in states if isinstance(state, OpenState) and is_gone(state.file)]
        locked = {file for file in {state.file for state in opens} if self._opens.locked(file)}
        for state in opens:
            self._opens.remove(state)

        async def release(state: OpenState) -> None:
            await self.let_go(state, had_locks=state.file in locked)
            await state.client.service.recovery.forget_if_idle(state.client)

        await asyncio.wait([self._tasks.start(map_concurrently(release, opens, _AT_ONCE))])

    def seal(self) -> None:
        """The gateway is stopping. Locks that go from now on are for their holders to reclaim."""
        self._is_sealed = True

    async def finish(self) -> None:
        await self._tasks.finish()

    async def evict_expired(self, holders: Iterable[Client]) -> None:
        """A client outlasts its lease only until it is in somebody's way."""
        if expired := [client for client in set(holders) if self.clients.has_expired(client)]:
            for client in expired:
                self.clients.remove(client)
            await self._tasks.finish()

    async def mirror(self, through: OpenState, ranges: list[Range]) -> bool:
        """Different owners' locks overlap only where both are shared, so they merge."""
        _, grant = through.grants[0]
        return await grant.hold(merged(ranges), lambda: self._locks_lost(through.file))

    def _locks_lost(self, file: bytes) -> None:
        if self._is_sealed:
            return
        for client in self._opens.revoke_locks(file):
            client.service.recovery.note_change(client)
            self._tasks.start(_persist_revocations(client))
            self._tasks.start(client.service.reservations.settle(file))

    async def let_go(self, state: OpenState, had_locks: bool) -> None:
        turn = self._turns[state.file]
        if had_locks or turn.locked():
            async with turn:
                with suppress(FileError):  # Without the connection the locks are gone anyway.
                    await self.mirror(state, self._opens.locked(state.file))
        for _, grant in state.grants:
            await grant.close()
        await state.client.service.reservations.settle(state.file)

    def _client_gone(self, client: Client) -> None:
        opens = [state for state in self._opens.of_client(client) if isinstance(state, OpenState)]
        locked = {file for file in {state.file for state in opens} if self._opens.locked(file)}
        for state in opens:
            self._opens.remove(state)

        async def release() -> None:
            await _persist_revocations(client)
            for state in opens:
                await self.let_go(state, had_locks=state.file in locked)
                locked.discard(state.file)
                await asyncio.sleep(0)  # Closing one of many opens of a file waits for nothing.

        if opens:
            client.service.recovery.note_loss(client)
            self._tasks.start(release())


async def _persist_revocations(client: Client) -> None:
    with suppress(FileError):  # The next open or lock tries again.
        await client.service.recovery.record_losses()
