"""Watching directories for changes, with SMB2 CHANGE_NOTIFY (MS-SMB2 2.2.35).

Watches have a connection of their own, since Samba will not rename a directory on the connection
that holds something open below it. Where it will not on any connection, a lease break ends them.
"""

import asyncio
import logging
from collections.abc import Callable, Collection
from typing import cast

from gateway.common.tasks import BackgroundTasks
from gateway.common.text import RateLimitedLog
from gateway.smb import files
from gateway.smb.files import SmbOpen
from gateway.smb.status import NtStatus, SmbError, StatusError
from gateway.smb.transport.connector import Connector
from gateway.smb.wire.info import NotifyChange
from gateway.store.cache.leases import DirectoryLease, DirectoryLeases

_warnings = RateLimitedLog(logging.getLogger(__name__))

# None stands for changes that the server could not report one by one.
OnChanges = Callable[[list[NotifyChange] | None], None]
Watch = asyncio.Task[None]


class Watcher:
    """Runs the watches of one export. Each is a directory handle with a CHANGE_NOTIFY pending."""

    def __init__(self, connector: Connector) -> None:
        self._connector = connector
        self._tasks = BackgroundTasks()
        self._listening: set[Watch] = set()
        self.leases = DirectoryLeases(connector)

    async def watch(
        self, path: str, file_id: int, whole_tree: bool, on_changes: OnChanges
    ) -> Watch | None:
        """Start a watch, and return it once the server is listening. None if it will not."""
        async with self.leases.above(path):
            try:
                directory, info = await files.open_directory(await self._connector.tree(), path)
            except SmbError:
                return None
            lease = self.leases.take(directory.tree, path)
            if info.file_id != file_id or (lease and not await asyncio.shield(lease.granted)):
                await _close(directory, lease)
                return None
        listening = asyncio.get_running_loop().create_future()
        watch = self._tasks.start(self._listen(directory, lease, whole_tree, on_changes, listening))
        await asyncio.wait((watch, listening), return_when=asyncio.FIRST_COMPLETED)
        return None if watch.done() else watch

    def end(self, watch: Watch) -> None:
        """Stop a watch. One that is already closing its handle is left to finish."""
        if watch in self._listening:
            self._listening.remove(watch)
            watch.cancel()

    async def wait_closed(self, path: str, watches: Collection[Watch]) -> None:
        """Wait for these ended watches to close, and for the lease at this path."""
        if closing := [*watches, *filter(None, [self.leases.end(path)])]:
            await asyncio.wait(closing)

    async def close(self) -> None:
        await self._tasks.stop()
        await self.leases.close()

    async def _listen(
        self,
        directory: SmbOpen,
        lease: DirectoryLease | None,
        whole_tree: bool,
        on_changes: OnChanges,
        listening: asyncio.Future[None],
    ) -> None:
        def accepted() -> None:
            if not listening.done():
                listening.set_result(None)

        def end_watch(_: object) -> None:
            self.end(watch)

        watch = cast(Watch, asyncio.current_task())
        self._listening.add(watch)
        if lease:
            lease.ending.add_done_callback(end_watch)
        try:
            while True:  # Between two requests the server keeps changes for the handle.
                on_changes(await directory.change_notify(whole_tree, accepted))
                accepted()
        except StatusError as error:
            if error.status not in (NtStatus.DELETE_PENDING, NtStatus.NOTIFY_CLEANUP):
                _warnings.warn(f"{self._connector.target.server} does not report changes: {error}")
        except SmbError:
            pass  # The connector logs it.
        finally:
            self._listening.discard(watch)
            if lease:
                lease.ending.remove_done_callback(end_watch)
            # At once, since an open handle keeps a deleted directory in place.
            await _close(directory, lease)


async def _close(directory: SmbOpen, lease: DirectoryLease | None) -> None:
    try:
        if directory.is_open:
            await directory.close()
    finally:
        if lease:
            await lease.release()
