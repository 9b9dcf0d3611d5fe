"""Directory leases, by which the server says when the gateway's handles must close.

A Samba that grants them refuses to rename a directory while anything below it is open. But first it
breaks the handle leases on that directory, and waits. So every directory above a watch or a query
is leased, and its lease is given up only once they have closed.

A lease has a handle of its own, since any change in the directory breaks it to none. Another is
then opened before that one is closed, so that no rename finds the directory without a lease, and
the watch misses nothing. An open for attributes alone is the only kind that does not wait for the
break.
"""

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from gateway.acl import rights
from gateway.common.tasks import BackgroundTasks
from gateway.common.text import RateLimitedLog
from gateway.smb.files import SmbOpen
from gateway.smb.status import SmbError
from gateway.smb.transport.connector import Connector
from gateway.smb.transport.tree import Tree
from gateway.smb.wire import leases, requests

_warnings = RateLimitedLog(logging.getLogger(__name__))

# The longest that an SMB user is kept waiting for queries. Samba itself gives up after 30.
_CLOSING_SECONDS = 10
# A lease that was taken again at once would be broken again by the same rename.
_PAUSE_SECONDS = 0.05


class DirectoryLease:
    """An SMB2 lease on one directory, kept while it has users.

    It is itself a user of the lease on the directory above.
    """

    task: asyncio.Task[None]

    def __init__(self) -> None:
        loop = asyncio.get_running_loop()
        self.granted: asyncio.Future[bool] = loop.create_future()
        # Its users must close their handles and release it. It takes no new ones.
        self.ending: asyncio.Future[None] = loop.create_future()
        self.is_unused = asyncio.Event()
        self.users = 0

    def end(self, _: object = None) -> None:
        if not self.ending.done():
            self.ending.set_result(None)

    async def release(self) -> None:
        self.users -= 1
        if not self.users:
            was_ending = self.ending.done()
            self.is_unused.set()
            self.end()
            if not was_ending:  # Our own next step may be to remove the directory.
                await asyncio.wait([self.task])


class DirectoryLeases:
    """The leases of one export, by path (MS-SMB2 2.2.13.2.10 and 3.2.5.19.2)."""

    def __init__(self, connector: Connector) -> None:
        self.are_wanted = False
        self._connector = connector
        self._by_path: dict[str, DirectoryLease] = {}
        self._tasks = BackgroundTasks()
        # The connection on which a lease was last asked for in vain.
        self._refusing: Tree | None = None

    @asynccontextmanager
    async def above(self, path: str) -> AsyncIterator[None]:
        """Lease the directories above a path, while a block has a handle open there.

        Never nest it.
        """
        lease = None
        if self.are_wanted and (tree := await self._leasing_tree()) and tree is not self._refusing:
            while ending := self._ending_on(path):
                await asyncio.wait([ending.task])
            lease = self.take(tree, _parent(path))
        try:
            if lease and not lease.granted.done():
                await asyncio.wait([lease.granted])
            yield
        finally:
            if lease:
                await lease.release()

    def take(self, tree: Tree, path: str) -> DirectoryLease | None:
        """Become a user of a directory's lease. None where none is needed.

        The lease may be ending already, and must be released in any case.
        """
        if not (path and self.are_wanted and tree.negotiated.has_directory_leases):
            return None
        if (lease := self._by_path.get(path)) is None:
            lease = self._by_path[path] = DirectoryLease()
            lease.task = self._tasks.start(self._keep(tree, path, lease))
        lease.users += 1
        return lease

    def end(self, path: str) -> asyncio.Task[None] | None:
        """Give up the lease at this path, and so those below. The task ends once it is closed."""
        if lease := self._by_path.get(path):
            lease.end()
        return lease.task if lease else None

    async def close(self) -> None:
        self.are_wanted = False
        await self._tasks.stop()

    async def _leasing_tree(self) -> Tree | None:
        with suppress(SmbError):  # Without the connection there is no watch either.
            tree = await self._connector.tree()
            return tree if tree.negotiated.has_directory_leases else None
        return None

    def _ending_on(self, path: str) -> DirectoryLease | None:
        while path:
            if (lease := self._by_path.get(path)) and lease.ending.done():
                return lease
            path = _parent(path)
        return None

    async def _keep(self, tree: Tree, path: str, lease: DirectoryLease) -> None:
        above = self.take(tree, _parent(path))
        causes = [tree.session.ended, *([above.ending] if above else [])]
        for cause in causes:
            cause.add_done_callback(lease.end)
        try:
            if above:
                await asyncio.wait([above.granted])
            if not above or above.granted.result():
                await self._hold(tree, path, lease)
        finally:
            del self._by_path[path]
            lease.end()
            if not lease.granted.done():
                lease.granted.set_result(False)
            for cause in causes:
                cause.remove_done_callback(lease.end)
            if above:
                await above.release()

    async def _hold(self, tree: Tree, path: str, lease: DirectoryLease) -> None:
        if not (held := await self._open(tree, path)):
            return
        lease.granted.set_result(True)
        while held:
            opened, broken = held
            either: list[asyncio.Future[Any]] = [broken, lease.ending]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if lease.ending.done() or broken.result() != leases.NONE:
                break
            # The close stands for the acknowledgment (MS-SMB2 3.2.5.19.2).
            held, _ = await asyncio.gather(self._open(tree, path), opened.close())
        lease.end()
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSING_SECONDS):
                await lease.is_unused.wait()
        if held:
            await opened.close()
            if not broken.cancel():
                await asyncio.sleep(_PAUSE_SECONDS)

    async def _open(self, tree: Tree, path: str) -> tuple[SmbOpen, asyncio.Future[int]] | None:
        """Open a directory with a lease. Returns the handle, and a future of the lease break."""
        key = secrets.token_bytes(16)
        options = requests.BACKUP_INTENT | requests.DIRECTORY_FILE
        broken = tree.connection.lease_break(key)
        with suppress(SmbError):
            (reply,) = await tree.call(
                requests.open_leased(path, rights.READ_ATTRIBUTES, options, key)
            )
            opened = SmbOpen(tree, requests.opened_handle(reply))
            if leases.granted_state(reply) & leases.HANDLE_CACHING:
                return opened, broken
            await opened.close()
            self._refusing = tree
            target = self._connector.target
            _warnings.warn(
                f"{target.server} grants no directory lease on {target.share!r}, so its folders "
                "are not watched and listings are slow; turn on `oplocks` and `level2 oplocks` "
                "there, or turn off `smb3 directory leases`"
            )
        broken.cancel()
        return None


def _parent(path: str) -> str:
    return path.rpartition("\\")[0]
