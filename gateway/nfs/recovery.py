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
        # Those who have lost state, until that is on record.
        self._deprived: set[bytes] = set()
        self._writing = asyncio.Lock()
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
        await self.record_losses()
        if (key := _key(client)) not in self._on_record:
            async with self._writing:
                if not (key in self._on_record or client.revoked or client.is_gone):
                    await self._records.add_client(key)
                    self._on_record.add(key)

    async def forget_if_idle(self, client: Client) -> None:
        if not client.is_idle:
            return
        async with self._writing:
            key = _key(client)
            if client.is_idle and key in self._on_record and key not in self._awaited:
                self._on_record.remove(key)
                with suppress(FileError):  # At worst a restart waits for it in vain.
                    await self._records.remove_clients([key], flush=False)

    def note_loss(self, client: Client) -> None:
        """RFC 8881 8.4.3: what was taken from a client it must not reclaim after a restart."""
        if (key := _key(client)) not in self._awaited:
            self._deprived.add(key)

    async def record_losses(self) -> None:
        """Until this has succeeded, nothing may go to others. Not even a power cut may undo it."""
        if self._deprived:
            async with self._writing:
                if keys := set(self._deprived):
                    await self._records.remove_clients(keys, flush=True)
                    self._on_record -= keys
                    self._deprived -= keys

    async def reclaimed(self, client: Client) -> None:
        if client.states:
            await self.remember(client)
        client.has_reclaimed = True
        self._awaited.discard(_key(client))
        if not self._awaited:
            self._all_are_back.set()
        if client.revoked:
            self.note_loss(client)
        await self.forget_if_idle(client)

    async def run_grace(self, seconds: float) -> None:
        if self.in_grace:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._all_are_back.wait()
        # Those who have reclaimed only a part are put on record again when they say that it is all.
        if late := self._awaited:
            log.warning("%d clients did not reclaim their state in time", len(late))
        self._deprived, self._awaited = self._deprived | late, set()
        while True:
            try:
                await self.record_losses()
                if self._after_grace:
                    await self._after_grace()
                return
            except FileError:
                await asyncio.sleep(1)


def _key(client: Client) -> bytes:
    return hashlib.sha256(b"%r %r" % (client.principal, client.owner)).digest()
