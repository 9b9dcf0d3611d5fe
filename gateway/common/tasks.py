"""Ways of running coroutines side by side."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Hashable, Sequence
from contextlib import aclosing
from typing import Any, Generic, TypeVar

log = logging.getLogger(__name__)

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")
R = TypeVar("R")


class BackgroundTasks:
    """Tasks that nobody awaits, held so that they are neither collected nor fail unseen."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)
        return task

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)

    async def finish(self) -> None:
        """Wait for all tasks to end."""
        while self._tasks:
            await asyncio.wait(self._tasks)

    async def stop(self) -> None:
        """Cancel all tasks, and wait for them to end."""
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)


class SingleFlight(Generic[K, R]):
    """Runs one attempt for all callers who ask for the same key at the same time."""

    def __init__(self) -> None:
        self._flights: dict[K, asyncio.Task[R]] = {}

    async def run(self, key: K, work: Callable[[], Coroutine[Any, Any, R]]) -> R:
        flight = self._flights.get(key)
        if flight is None or flight.done():
            flight = self._flights[key] = asyncio.create_task(work())
            flight.add_done_callback(lambda done: self._finished(key, done))
        return await asyncio.shield(flight)

    def _finished(self, key: K, flight: asyncio.Task[R]) -> None:
        if self._flights.get(key) is flight:
            del self._flights[key]
        if not flight.cancelled():
            flight.exception()  # Every caller may have left; that is no reason for a warning.


async def map_concurrently(
    work: Callable[[T], Awaitable[R]], items: Sequence[T], width: int
) -> list[R]:
    """Apply `work` to every item, `width` at a time. The first failure stops the rest."""
    if len(items) == 1:
        return [await work(items[0])]
    results: dict[int, R] = {}
    failures: list[Exception] = []
    queue = iter(enumerate(items))

    async def worker() -> None:
        for index, item in queue:
            if failures:
                return
            try:
                results[index] = await work(item)
            except Exception as error:
                failures.append(error)

    await asyncio.gather(*(worker() for _ in range(min(width, len(items)))))
    if failures:
        raise failures[0]
    return [results[index] for index in range(len(items))]


async def prefetch(source: AsyncGenerator[T, None], most: int) -> AsyncGenerator[T, None]:
    """Yield the items of `source`, fetching the next while the last is in use.

    At most `most` items wait, or any number with 0.
    """
    waiting: asyncio.Queue[list[T]] = asyncio.Queue(most)
    is_wanted = True

    async def fetch() -> None:
        try:
            async with aclosing(source):
                async for item in source:
                    if not is_wanted:
                        return
                    await waiting.put([item])
        finally:
            if is_wanted:
                await waiting.put([])

    fetcher = asyncio.create_task(fetch())
    try:
        while found := await waiting.get():
            yield found[0]
        await fetcher
    finally:
        # Not cancelled: a request that is given up half-way could leave a handle open.
        is_wanted = False
        while not waiting.empty():
            waiting.get_nowait()
        await asyncio.shield(asyncio.gather(fetcher, return_exceptions=True))
