"""The semaphores that budgets are made of."""

import asyncio
from collections import deque


class NestedSemaphore:
    """A semaphore each of whose places also takes one in a wider semaphore."""

    def __init__(self, size: int, within: "NestedSemaphore | None" = None) -> None:
        self._free = size
        self._within = within
        self._waiters: deque[asyncio.Future[None]] = deque()

    def try_acquire(self) -> bool:
        if not self._free or (self._within and not self._within.try_acquire()):
            return False
        self._free -= 1
        return True

    async def acquire(self) -> None:
        """Wait for a place here, and then for one in the wider semaphore.

        In that order, so that nobody has more waiters in the wider queue than their own limit.
        """
        if self._free:
            self._free -= 1
        else:
            await self._wait_in_queue()
        try:
            if self._within:
                await self._within.acquire()
        except asyncio.CancelledError:
            self._wake_next()
            raise

    def release(self) -> None:
        self._wake_next()
        if self._within:
            self._within.release()

    async def _wait_in_queue(self) -> None:
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.append(waiter)
        try:
            await waiter
        except asyncio.CancelledError:
            if not waiter.cancelled():
                self._wake_next()
            elif waiter in self._waiters:
                self._waiters.remove(waiter)
            raise

    def _wake_next(self) -> None:
        while self._waiters:
            if not (waiter := self._waiters.popleft()).done():
                return waiter.set_result(None)
        self._free += 1
        return None


class StepLimiter(NestedSemaphore):
    """Allows a number of steps in each iteration of the event loop."""

    def __init__(self, steps: int) -> None:
        super().__init__(steps)
        self._steps = steps

    def try_acquire(self) -> bool:
        if not self._free:
            return False
        self._free -= 1
        if not self._free:
            asyncio.get_running_loop().call_soon(self._renew)
        return True

    async def acquire(self) -> None:
        if not self.try_acquire():
            await self._wait_in_queue()

    def release(self) -> None:
        """Do nothing, since steps are renewed only by the event loop."""

    def _renew(self) -> None:
        self._free = self._steps
        while self._waiters and self.try_acquire():
            if not (waiter := self._waiters.popleft()).done():
                waiter.set_result(None)

    def _wake_next(self) -> None:
        """Do nothing, since an unused step does not go to another waiter."""
