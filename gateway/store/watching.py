"""Listening for changes made over SMB.

Watches have a connection of their own: Samba will not rename a directory on the connection that
holds something open below it.
"""

import asyncio
import logging
from collections.abc import Callable, Collection

from gateway.common.tasks import Background
from gateway.common.text import Complaints
from gateway.smb import files
from gateway.smb.files import Opened
from gateway.smb.info import Change
from gateway.smb.link import Link
from gateway.smb.status import SmbError, Status, StatusError

_complaints = Complaints(logging.getLogger(__name__))

# None stands for changes that the server could not report one by one.
OnChanges = Callable[[list[Change] | None], None]
Watch = asyncio.Task[None]


class Watcher:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._tasks = Background()

    async def watch(
        self, path: str, file_id: int, whole_tree: bool, on_changes: OnChanges
    ) -> Watch | None:
        """Returns once the server is listening; None if it will not. Cancel the task to stop."""
        try:
            directory, info = await files.open_directory(await self._link.tree(), path)
        except SmbError:
            return None
        if info.file_id != file_id:
            await directory.close()
            return None
        listening = asyncio.get_running_loop().create_future()
        watch = self._tasks.start(self._listen(directory, whole_tree, on_changes, listening))
        await asyncio.wait((watch, listening), return_when=asyncio.FIRST_COMPLETED)
        return None if watch.done() else watch

    async def ended(self, watches: Collection[Watch]) -> None:
        if watches:
            await asyncio.wait(watches)

    async def close(self) -> None:
        self._link.close()
        await self._tasks.stop()

    async def _listen(
        self,
        directory: Opened,
        whole_tree: bool,
        on_changes: OnChanges,
        listening: asyncio.Future[None],
    ) -> None:
        def accepted() -> None:
            if not listening.done():
                listening.set_result(None)

        try:
            while True:  # Between two requests the server keeps changes for the handle.
                on_changes(await directory.changes(whole_tree, accepted))
                accepted()
        except StatusError as error:
            if error.status not in (Status.DELETE_PENDING, Status.NOTIFY_CLEANUP):
                _complaints.warn(f"{self._link.target.server} does not report changes: {error}")
        except SmbError:
            pass  # The link complains for itself.
        finally:
            # At once, since an open handle keeps a deleted directory in place.
            if directory.is_open:
                await directory.close()
