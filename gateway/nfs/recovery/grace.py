"""The grace period, in which clients take back what they held before a restart (RFC 8881 8.4.2)."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from gateway.common.errors import FileError
from gateway.nfs.errors import NfsError
from gateway.nfs.recovery import client_records
from gateway.nfs.recovery.client_records import ClientRecords, RecordedClient, key_of
from gateway.nfs.wire.numbers import Status

log = logging.getLogger(__name__)


class GracePeriod:
    """One server instance's grace period, and the client records that it rests on.

    A client is on record only while it holds state, so a restart waits for no idle one.
    """

    def __init__(
        self,
        records: ClientRecords,
        stored: set[bytes],
        lease_seconds: int,
        after_grace: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self._records = records
        self._lease_seconds = lease_seconds
        # A client notices a restart only as soon as the lease that it was given makes it call.
        self._grace_seconds = max(lease_seconds, client_records.longest_lease(stored))
        self._after_grace = after_grace
        self._all_reclaimed = asyncio.Event()
        self._awaited = client_records.holders(stored)
        self._stored = client_records.by_key(stored)
        # Those whose records are out of date. None is for one that has lost all it held.
        self._outdated: dict[bytes, RecordedClient | None] = dict.fromkeys(
            self._stored.keys() - self._awaited
        )
        self._is_recording = False
        # Records whose statement has failed, so that they may be stored or not.
        self._in_doubt: dict[bytes, set[bytes]] = {}
        self._records_mutex = asyncio.Lock()
        if self._awaited:
            log.info("waiting for %d clients to reclaim their open files", len(self._awaited))

    @property
    def in_grace(self) -> bool:
        return bool(self._awaited)

    def check(self, client: RecordedClient, is_reclaim: bool) -> None:
        """Raise NFS4ERR_GRACE or NFS4ERR_NO_GRACE, unless this OPEN or LOCK may be served now."""
        if is_reclaim and (client.has_reclaimed or key_of(client) not in self._awaited):
            raise NfsError(Status.NO_GRACE)
        # RFC 8881 18.51.3: a client must finish reclaiming before it asks for anything new.
        if not is_reclaim and (self.in_grace or not client.has_reclaimed):
            raise NfsError(Status.GRACE)

    def require_not_lost(self, client: RecordedClient, file: bytes, owner: bytes) -> None:
        """Refuse to reclaim a lock that was revoked before the restart (RFC 8881 8.4.3).

        Others may have had it since, and its holder may not know.
        """
        key = key_of(client)
        if client_records.of_lost_locks(key, file, owner) in self._stored.get(key, ()):
            raise NfsError(Status.RECLAIM_BAD)

    async def persist_client(self, client: RecordedClient) -> None:
        """Store the client's record. Call it before the client is given new state."""
        await self.persist_revocations()
        key = key_of(client)
        if (record := self._of_holder(key)) not in self._stored.get(key, ()):
            async with self._records_mutex:
                if not (record in self._stored.get(key, ()) or client.is_gone):
                    await self._store({key: self._due(key, client)}, flush=bool(client.revoked))

    async def remove_idle_client(self, client: RecordedClient) -> None:
        """Remove the client's record if it holds no state."""
        if not client.is_idle:
            return
        async with self._records_mutex:
            key = key_of(client)
            if client.is_idle and key in self._stored and key not in self._awaited:
                with suppress(FileError):  # At worst a restart waits for it in vain.
                    await self._store({key: set()}, flush=False)

    def mark_revoked(self, client: RecordedClient) -> None:
        """Note that all of a client's state was revoked, so that it may not reclaim any."""
        self._outdated[key := key_of(client)] = None
        self._awaited.discard(key)
        if not self._awaited:
            self._all_reclaimed.set()

    def mark_outdated(self, client: RecordedClient) -> None:
        """Note that the client's records must be stored again, as when it has lost locks."""
        key = key_of(client)
        # One that has missed the grace period stays off the record until it has said so.
        if not client.is_gone and (client.has_reclaimed or key in self._awaited):
            self._outdated.setdefault(key, client)

    async def persist_revocations(self) -> None:
        """Flush every outdated record to the database (RFC 8881 8.4.3).

        Until this has succeeded, revoked state may not be granted to another client.
        """
        if not (self._outdated or self._is_recording):
            return
        async with self._records_mutex:
            outdated = self._outdated
            self._outdated = {}
            self._is_recording = True
            try:
                due = {key: self._due(key, client) for key, client in outdated.items()}
                await self._store(due, flush=True)
            except BaseException:
                self._outdated = outdated | self._outdated
                raise
            finally:
                self._is_recording = False

    async def reclaim_complete(self, client: RecordedClient) -> None:
        """Take a client's RECLAIM_COMPLETE. The last one that is awaited ends the grace period."""
        if client.states:
            await self.persist_client(client)
        client.has_reclaimed = True
        if (key := key_of(client)) in self._awaited:
            self._awaited.remove(key)
            if self._stored[key] != {self._of_holder(key)}:  # It has heard of all that was lost.
                self.mark_outdated(client)
        if not self._awaited:
            self._all_reclaimed.set()
        await self.remove_idle_client(client)

    async def run_grace(self) -> None:
        """Wait until every client on record has reclaimed or the time is up, and end the period."""
        if self.in_grace:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._grace_seconds):
                    await self._all_reclaimed.wait()
        # Those who have reclaimed only a part are put on record again when they say that it is all.
        if late := self._awaited:
            log.warning("%d clients did not reclaim their state in time", len(late))
        self._outdated, self._awaited = self._outdated | dict.fromkeys(late), set()
        while True:
            try:
                await self.persist_revocations()
                if self._after_grace:
                    await self._after_grace()
                return
            except FileError:
                await asyncio.sleep(1)

    def _of_holder(self, key: bytes) -> bytes:
        return client_records.of_holder(key, self._lease_seconds)

    def _due(self, key: bytes, client: RecordedClient | None) -> set[bytes]:
        """Return the records that a client should have."""
        due = set(self._stored[key]) if key in self._awaited else set()
        if client and not (client.is_idle or client.is_gone):
            due.add(self._of_holder(key))
            due.update(
                client_records.of_lost_locks(key, lost.file, lost.owner_name)
                for lost in client.revoked.values()
                if lost.is_file_open
            )
        return due

    async def _store(self, due: dict[bytes, set[bytes]], flush: bool) -> None:
        new: list[bytes] = []
        old: list[bytes] = []
        for key, records in due.items():
            stored, doubtful = self._stored.get(key, set()), self._in_doubt.setdefault(key, set())
            doubtful |= stored ^ records
            stored &= records
            new += records - stored
            old += doubtful - records
        new.sort(key=len, reverse=True)  # No client may be on record without its losses.
        for record in new:  # Flushing the last takes the others along.
            await self._records.add_client(record, flush and record is new[-1])
        if old:
            await self._records.remove_clients(old, flush)
        for key, records in due.items():
            del self._in_doubt[key]
            if records:
                self._stored[key] = records
            else:
                self._stored.pop(key, None)
