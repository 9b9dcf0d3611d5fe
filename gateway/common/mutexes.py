"""Mutexes that asyncio lacks. In this project a plain "lock" is a byte-range lock."""

import asyncio
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager
from weakref import WeakValueDictionary


class SharedMutex:
    """A readers-writer mutex that serves its waiters in order of arrival."""

    def __init__(self) -> None:
        self._entry = asyncio.Lock()
        self._sharers = 0
        self._empty = asyncio.Event()

    @asynccontextmanager
    async def shared(self) -> AsyncIterator[None]:
        async with self._entry:
            self._sharers += 1
        try:
            yield
        finally:
            self._sharers -= 1
            if not self._sharers:
                self._empty.set()

    @asynccontextmanager
    async def exclusive(self) -> AsyncIterator[None]:
        async with self._entry:
            while self._sharers:
                self._empty.clear()
                await self._empty.wait()
            yield


class KeyedMutexes:
    """A mutex for each key, which exists only while it is in use."""

    def __init__(self) -> None:
        self._mutexes: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()

    def __getitem__(self, key: Hashable) -> asyncio.Lock:
        return self._mutexes.setdefault(key, asyncio.Lock())
