"""Keeping a record, for other gateways, of what the clients of one address hold of each file."""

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
    async def is_free(self, file: bytes, wanted: HeldState) -> bool:
        """Of what the clients of other addresses hold, or may yet reclaim."""

    async def hold(self, file: bytes, held_state: HeldState, is_checked: bool) -> bool:
        """With `is_checked`, only if it is free."""


class ClusterState:
    """The record grows before a client is given anything, and shrinks after it has let go.

    On a gateway that stands alone there are no `records`, and nobody else is ever in the way.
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
        """For a block that tries to bring about `wanted`. The record ends up as it turns out."""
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
        """Call when less of the file may be held than before."""
        if self._records:
            async with self._file_mutexes[file]:
                await self._write_current(file)

    async def keep_retrying(self) -> None:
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
