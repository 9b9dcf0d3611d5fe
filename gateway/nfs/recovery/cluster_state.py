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

    async def hold(self, file: bytes, holding: HeldState, is_checked: bool) -> bool:
        """With `is_checked`, only if it is free."""


class ClusterState:
    """The record grows before a client is given anything, and shrinks after it has let go.

    On a gateway that stands alone there are no `records`, and nobody else is ever in the way.
    """

    def __init__(
        self,
        records: HeldStateRecords | None = None,
        held: Callable[[bytes], HeldState] = lambda file: NOTHING_HELD,
        recovery: GracePeriod | None = None,
    ) -> None:
        self._recovery = recovery
        self._records = records
        self._held = held
        self._turns = KeyedMutexes()
        self._written: dict[bytes, HeldState] = {}
        # After a failure there is no telling what the record says.
        self._doubtful: set[bytes] = set()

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
        async with self._turns[file]:
            try:
                if not await self._write(file, wanted(), is_checked=True):
                    raise refusal
                yield
            except Exception:
                await self._write_what_is(file)
                raise

    async def settle(self, file: bytes) -> None:
        """Call when less of the file may be held than before."""
        if self._records:
            async with self._turns[file]:
                await self._write_what_is(file)

    async def keep_settling(self) -> None:
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            for file in list(self._doubtful):
                await self.settle(file)

    async def _write_what_is(self, file: bytes) -> None:
        with suppress(FileError):
            await self._write(file, self._held(file), is_checked=False)

    async def _write(self, file: bytes, holding: HeldState, is_checked: bool) -> bool:
        if holding == self._written.get(file, NOTHING_HELD) and file not in self._doubtful:
            return True
        assert self._records
        self._doubtful.add(file)
        if (
            self._recovery
        ):  # Whoever has lost something must not reclaim it once others may have it.
            await self._recovery.record_losses()
        if not await self._records.hold(file, holding, is_checked):
            return False
        self._doubtful.remove(file)
        if holding == NOTHING_HELD:
            self._written.pop(file, None)
        else:
            self._written[file] = holding
        return True
