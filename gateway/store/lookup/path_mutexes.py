"""Keeping directories where they are while a name in them is changed.

Samba renames, links and removes by path, even when asked through a handle. A path keeps its meaning
only while every directory on it is open without delete sharing.
"""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from itertools import accumulate
from operator import attrgetter
from typing import Final
from weakref import WeakValueDictionary

from gateway.acl import rights
from gateway.common.mutexes import SharedMutex
from gateway.database.records import FileRecord
from gateway.smb import files
from gateway.smb.files import InfoAndDescriptor, SmbOpen
from gateway.smb.transport.tree import Tree
from gateway.smb.wire import requests
from gateway.store.entries import ResolvedPath

SHARE_NO_DELETE: Final = 0x3


class PathMutexes:
    """Mutexes on files and directories, which order the gateway's own changes of names.

    Without them the server would refuse one change because another has pinned its directory.
    """

    def __init__(self) -> None:
        self._mutexes: WeakValueDictionary[FileRecord, SharedMutex] = WeakValueDictionary()

    def for_change(
        self, directories: Collection[ResolvedPath], moved: Collection[ResolvedPath] = ()
    ) -> AbstractAsyncContextManager[None]:
        """Lock the `moved` files exclusively, and the paths of the directories shared."""
        passed = {step.record for directory in directories for step in directory.up_to_root()}
        return self._locked(passed, {resolved.record for resolved in moved})

    def for_lookup(self, records: Collection[FileRecord]) -> AbstractAsyncContextManager[None]:
        """Keep the gateway from moving these files during a block."""
        return self._locked(set(records), set())

    @asynccontextmanager
    async def _locked(
        self, passed: set[FileRecord], exclusive: set[FileRecord]
    ) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            # One order for all, so that no two wait for each other.
            for record in sorted(exclusive | passed, key=attrgetter("number")):
                lock = self._mutexes.setdefault(record, SharedMutex())
                await stack.enter_async_context(
                    lock.exclusive() if record in exclusive else lock.shared()
                )
            yield


async def pin_directories(
    tree: Tree, paths: Collection[str], held: list[SmbOpen]
) -> dict[str, InfoAndDescriptor]:
    """Open every directory on these paths without FILE_SHARE_DELETE. Returns what is at each.

    `held` gets the handles, even if some cannot be had.
    """
    found: dict[str, InfoAndDescriptor] = {}

    async def hold(path: str) -> None:
        if not path:  # A share's root cannot move.
            found[path] = await files.inspect(tree, path)
        elif path in paths:
            opened, found[path] = await files.open_metadata(
                tree, path, rights.TRAVERSE, SHARE_NO_DELETE
            )
            held.append(opened)
        else:
            options = requests.BACKUP_INTENT | requests.DIRECTORY_FILE
            (reply,) = await tree.call(
                requests.open_existing(path, rights.TRAVERSE, options, SHARE_NO_DELETE)
            )
            held.append(SmbOpen(tree, requests.opened_handle(reply)))

    prefixes = {
        prefix for path in paths for prefix in accumulate(path.split("\\"), "{}\\{}".format)
    }
    # From the top down, and sent all at once.
    for result in await asyncio.gather(*map(hold, sorted(prefixes)), return_exceptions=True):
        if result:
            raise result
    return found
