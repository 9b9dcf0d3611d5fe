"""Looking for a file that was moved while nobody was watching where to."""

from collections import deque
from collections.abc import Sequence
from contextlib import aclosing

from gateway.smb import files
from gateway.smb.status import StatusError
from gateway.smb.tree import Tree
from gateway.store import names

MAX_DIRECTORIES = 500
MAX_ENTRIES = 100_000


async def search(tree: Tree, file_id: int, starts: Sequence[str]) -> tuple[int, list[str]] | None:
    """Search below each of `starts` in turn, breadth first and within the limits above.

    Returns the index of the start, and the names that lead from it to the file.
    """
    visited: set[int] = set()
    entries = 0
    for index, start in enumerate(starts):
        queue: deque[tuple[str, list[str]]] = deque([(start, [])])
        while queue:
            if len(visited) >= MAX_DIRECTORIES:
                return None
            path, steps = queue.popleft()
            try:
                directory, info = await files.open_directory(tree, path)
            except StatusError:
                continue
            try:
                if info.file_id in visited:
                    continue
                visited.add(info.file_id)
                async with aclosing(files.list_directory(directory)) as batches:
                    async for batch in batches:
                        for item in batch:
                            is_wanted = item.file_id == file_id
                            if (is_wanted or item.is_directory) and (
                                name := names.from_smb(item.name)
                            ):
                                if is_wanted:
                                    return index, [*steps, name]
                                queue.append((names.join(path, name), [*steps, name]))
                        entries += len(batch)
                        if entries >= MAX_ENTRIES:
                            return None
            except StatusError:
                continue
            finally:
                await directory.close()
    return None
