"""Searching for a file that was moved, when no notification said where to."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress

from gateway.smb import files
from gateway.smb.status import StatusError
from gateway.smb.transport.connector import Connector
from gateway.smb.wire.info import ListedEntry
from gateway.store.cache.leases import DirectoryLeases
from gateway.store.encoding import names

MAX_DIRECTORIES = 500
MAX_ENTRIES = 100_000

# The index of a start, and the names that lead from it to a file.
FoundPath = tuple[int, list[str]]


class Searcher:
    """Walks directories on the server in search of a FileId, one search at a time."""

    def __init__(self, connector: Connector, leases: DirectoryLeases) -> None:
        self._connector = connector
        self._leases = leases
        self._mutex = asyncio.Lock()
        # The last search that found nothing: when and where it began, and the ids that it met.
        self._miss: tuple[float, Sequence[str], set[int]] = (0.0, (), set())

    async def find(self, file_id: int, starts: Sequence[str]) -> FoundPath | None:
        """Search below each of `starts` in turn, breadth first and within the limits above."""
        asked_at = time.monotonic()
        async with self._mutex:
            # When many files are deleted at once, one walk answers for all who were waiting.
            missed_at, missed_from, met = self._miss
            if asked_at < missed_at and starts == missed_from and file_id not in met:
                return None
            started_at = time.monotonic()
            met = set()
            async with aclosing(self._walk(starts)) as walk:
                async for (index, steps), batch in walk:
                    for item in batch:
                        if item.file_id == file_id and (name := names.from_smb(item.name)):
                            return index, [*steps, name]
                    met.update(item.file_id for item in batch)
                    if len(met) >= MAX_ENTRIES:
                        break
            self._miss = started_at, starts, met
            return None

    async def _walk(
        self, starts: Sequence[str]
    ) -> AsyncGenerator[tuple[FoundPath, list[ListedEntry]], None]:
        visited = set[str]()
        for index, start in enumerate(starts):
            queue: deque[tuple[str, list[str]]] = deque([(start, [])])
            while queue and len(visited) < MAX_DIRECTORIES:
                path, steps = queue.popleft()
                if path in visited:
                    continue
                visited.add(path)
                async with aclosing(self._list(path)) as batches:
                    async for batch in batches:
                        yield (index, steps), batch
                        for item in batch:
                            is_directory = item.is_directory and not item.dfs_link
                            if is_directory and (name := names.from_smb(item.name)):
                                queue.append((names.join(path, name), [*steps, name]))

    async def _list(self, path: str) -> AsyncGenerator[list[ListedEntry], None]:
        async with self._leases.above(path):
            with suppress(StatusError):
                directory, _ = await files.open_directory(await self._connector.tree(), path)
                try:
                    async for batch in files.list_directory(directory):
                        yield batch
                finally:
                    await directory.close()
