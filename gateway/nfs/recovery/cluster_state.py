"""The opens and locks of one service address, recorded for other gateways to check against."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Protocol

from gateway.common.errors import FileError
from gateway.common.mutexes import KeyedMutexes
from gateway.common.ranges import NOTHING_HELD, HeldState
from gateway.nfs.recovery.grace import GracePeriod

_RETRY_SECONDS = 0.5


class HeldStateRecords(Protocol):
    """The database's table of what each service address holds of each file."""

    async def is_free(self, file: bytes, wanted: HeldState) -> bool:
        """Return whether nothing conflicts that other addresses' clients hold or may reclaim."""

    async def hold(self, file: bytes, held_state: HeldState, is_checked: bool) -> bool:
        """Record what this address holds of a file. With `is_checked`, only if it `is_free`."""


class ClusterState:
    """Keeps the database's record of one instance's opens and locks up to date.

    The record grows before a client is given anything, and shrinks after it has released it. A
    gateway that stands alone has no `records`, and then nothing ever conflicts.
    """

    def __init__(
        self,
        records: HeldStateRecords | None = None,
        held: Callable[[bytes], HeldState] = lambda file: NOTHING_HELD,
        grace: GracePeriod | None = None,
    ) -> None:
        self._grace = grace
        self._records = records
        self._held = held
        self._file_mutexes = KeyedMutexes()
        self._written: dict[bytes, HeldState] = {}
        # After a failure there is no telling what the record says.
        self._in_doubt: set[bytes] = set()

    async def is_free(self, file: bytes, wanted: HeldState) -> bool:
        return not self._records or await self._records.is_free(file, wanted)

    @asynccontextmanager
    async def reserving(
        self, file: bytes, wanted: Callable[[], HeldState], refusal: Exception
    ) -> AsyncIterator[None]:
        """Record `wanted` and run the block that grants it, or raise `refusal` on a conflict.

        If the block fails, the record goes back to what is really held.
        """
        if not self._records:
            yield
            return
        async with self._file_mutexes[file]:
            try:
                if not await self._write(file, wanted(), is_checked=True):
                    raise refusal
                yield
            except Exception:
                await self._write_current(file)
                raise

    async def sync(self, file: bytes) -> None:
        """Record what is held of the file now. Call it when that may have become less."""
        if self._records:
            async with self._file_mutexes[file]:
                await self._write_current(file)

    async def keep_retrying(self) -> None:
        """Write again, until it works, each record whose last write failed."""
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            for file in list(self._in_doubt):
                await self.sync(file)

    async def _write_current(self, file: bytes) -> None:
        with suppress(FileError):
            await self._write(file, self._held(file), is_checked=False)

    async def _write(self, file: bytes, held_state: HeldState, is_checked: bool) -> bool:
        if held_state == self._written.get(file, NOTHING_HELD) and file not in self._in_doubt:
            return True
        assert self._records
        self._in_doubt.add(file)
        if self._grace:  # Whoever has lost something must not reclaim it once others may have it.
            await self._grace.persist_revocations()
        if not await self._records.hold(file, held_state, is_checked):
            return False
        self._in_doubt.remove(file)
        if held_state == NOTHING_HELD:
            self._written.pop(file, None)
        else:
            self._written[file] = held_state
        return True
