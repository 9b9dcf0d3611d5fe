"""The grace period, in which clients take back what they held before a restart (RFC 8881 8.4.2)."""

import asyncio
import hashlib
import logging
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import Protocol

from gateway.common.errors import FileError
from gateway.nfs.errors import NfsError
from gateway.nfs.state.clients import Client
from gateway.nfs.wire.numbers import Status

log = logging.getLogger(__name__)


class ClientRecords(Protocol):
    async def clients(self) -> set[bytes]:
        """Those that hold state, and may reclaim it after a restart."""

    async def add_client(self, client: bytes) -> None: ...

    async def remove_clients(self, clients: Collection[bytes], flush: bool) -> None: ...


class Recovery:
    """A client is on record only while it holds state, so a restart waits for no idle one."""

    def __init__(
        self,
        records: ClientRecords,
        awaited: set[bytes],
        after_grace: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self._records = records
        self._after_grace = after_grace
        self._all_are_back = asyncio.Event()
        self._awaited = awaited
        self._on_record = set(awaited)
        if awaited:
            log.info("waiting for %d clients to reclaim their open files", len(awaited))

    @property
    def in_grace(self) -> bool:
        return bool(self._awaited)

    def check(self, client: Client, is_reclaim: bool) -> None:
        if is_reclaim and (client.has_reclaimed or _key(client) not in self._awaited):
            raise NfsError(Status.NO_GRACE)
        # RFC 8881 18.51.3: a client must finish reclaiming before it asks for anything new.
        if not is_reclaim and (self.in_grace or not client.has_reclaimed):
            raise NfsError(Status.GRACE)

    async def remember(self, client: Client) -> None:
        """Call before the client is told of new state."""
        if (key := _key(client)) not in self._on_record and not client.revoked:
            await self._records.add_client(key)
            self._on_record.add(key)

    async def forget(self, client: Client, was_taken: bool = False) -> None:
        """State that `was_taken` may go to others, so not even a power cut may undo this."""
        if (key := _key(client)) in self._on_record and key not in self._awaited:
            self._on_record.remove(key)
            await self._records.remove_clients([key], flush=was_taken)

    async def reclaimed(self, client: Client) -> None:
        client.has_reclaimed = True
        self._awaited.discard(_key(client))
        if not self._awaited:
            self._all_are_back.set()
        if not client.states:
            await self.forget(client)

    async def run_grace(self, seconds: float, holders: Callable[[], Collection[Client]]) -> None:
        if self.in_grace:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._all_are_back.wait(), seconds)
        while True:
            try:
                await self._end_grace(holders())
                if self._after_grace:
                    await self._after_grace()
                return
            except FileError:  # Until it is on record who came too late, nothing may go to others.
                await asyncio.sleep(1)

    async def _end_grace(self, holders: Collection[Client]) -> None:
        """`holders` keep their records: they have reclaimed something, if not yet everything."""
        late = self._awaited - {_key(client) for client in holders}
        if late:
            log.warning(
                "%d clients did not come back in time, and have lost their state", len(late)
            )
            await self._records.remove_clients(late, flush=True)
        self._on_record -= late
        self._awaited.clear()


def _key(client: Client) -> bytes:
    return hashlib.sha256(b"%r %r" % (client.principal, client.owner)).digest()
