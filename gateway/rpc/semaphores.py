"""Things that calls wait in line for."""

import asyncio
from collections import deque


class NestedSemaphore:
    """A semaphore that can be tried without waiting, and whose places are part of a wider one's."""

    def __init__(self, size: int, within: "NestedSemaphore | None" = None) -> None:
        self._free = size
        self._within = within
        self._line: deque[asyncio.Future[None]] = deque()

    def take(self) -> bool:
        if not self._free or (self._within and not self._within.take()):
            return False
        self._free -= 1
        return True

    async def wait(self) -> None:
        """The narrow place comes first, so nobody has more in the wide line than their share."""
        if self._free:
            self._free -= 1
        else:
            await self._stand_in_line()
        try:
            if self._within:
                await self._within.wait()
        except asyncio.CancelledError:
            self._pass_on()
            raise

    def give_back(self) -> None:
        self._pass_on()
        if self._within:
            self._within.give_back()

    async def _stand_in_line(self) -> None:
        place = asyncio.get_running_loop().create_future()
        self._line.append(place)
        try:
            await place
        except asyncio.CancelledError:
            if not place.cancelled():
                self._pass_on()
            elif place in self._line:
                self._line.remove(place)
            raise

    def _pass_on(self) -> None:
        while self._line:
            if not (place := self._line.popleft()).done():
                return place.set_result(None)
        self._free += 1
        return None


class StepLimiter(NestedSemaphore):
    """So many steps, and then the event loop serves everybody else before there are more."""

    def __init__(self, steps: int) -> None:
        super().__init__(steps)
        self._steps = steps

    def take(self) -> bool:
        if not self._free:
            return False
        self._free -= 1
        if not self._free:
            asyncio.get_running_loop().call_soon(self._renew)
        return True

    async def wait(self) -> None:
        if not self.take():
            await self._stand_in_line()

    def give_back(self) -> None:
        """A step is spent."""

    def _renew(self) -> None:
        self._free = self._steps
        while self._line and self.take():
            if not (place := self._line.popleft()).done():
                place.set_result(None)

    def _pass_on(self) -> None:
        """Nor does one that was not used go to another."""
