"""Files that are removed or replaced while they are open.

SMB keeps a deleted file's name taken until its last close (STATUS_DELETE_PENDING). So the file is
first given another name, as the Linux NFS client does in its "silly rename".
"""

import asyncio
import logging
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import PurePosixPath

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.common.tasks import BackgroundTasks, map_concurrently
from gateway.database.records import FileRecord
from gateway.smb import files, read_only
from gateway.smb.files import SmbOpen
from gateway.smb.status import NtStatus, SmbError, StatusError
from gateway.smb.transport.session_setup import UserRefusedError
from gateway.smb.wire import set_info
from gateway.store.actors import Actor
from gateway.store.cache.leases import DirectoryLeases
from gateway.store.encoding import names
from gateway.store.lookup.resolver import PathResolver

log = logging.getLogger(__name__)

_MAX_SUFFIX = 16
_LOOK_SECONDS = 1
_LOOKS_AT_ONCE = 8
_NO_USE_TRYING = (NtStatus.OBJECT_NAME_NOT_FOUND, NtStatus.NO_SUCH_FILE, NtStatus.ACCESS_DENIED)


def silly_name(name: str) -> str:
    """Return the name for a file that is deleted while open.

    It is made from the file's own, because it is the name that a recycle bin gets.
    """
    suffix = PurePosixPath(name).suffix
    suffix = suffix if len(suffix) <= _MAX_SUFFIX else ""
    stem = name.removesuffix(suffix)
    ending = f" (deleted {secrets.token_hex(4)}){suffix}"
    while len(names.to_smb(stem + ending).encode()) > names.MAX_NAME:
        stem = stem[:-1]
    return stem + ending


@dataclass(frozen=True, slots=True)
class SillyRenamed:
    """A file that waits under a silly name for its last close."""

    # Who removed it. Nobody with more rights may finish that.
    actor: Actor
    directory: FileRecord
    name: str
    own_name: str
    file_id: int


class SillyRenameSweeper:
    """Checks that each silly-renamed file goes, and deletes it if it has not.

    Samba forgets the deletion if smbd dies, or if the file's directory is moved.
    """

    def __init__(self, leases: DirectoryLeases, resolver: PathResolver) -> None:
        self._leases = leases
        self._resolver = resolver
        self._waiting: set[SillyRenamed] = set()
        self._sweeping: asyncio.Task[None] | None = None
        self.tasks = BackgroundTasks()

    def add(self, renamed: SillyRenamed) -> None:
        self._waiting.add(renamed)
        if not self._sweeping or self._sweeping.done():
            self._sweeping = self.tasks.start(self._keep_sweeping())

    @property
    def is_idle(self) -> bool:
        return not self._waiting

    def has_any_in(self, directory: FileRecord) -> bool:
        return any(renamed.directory is directory for renamed in self._waiting)

    async def _keep_sweeping(self) -> None:
        while self._waiting:
            await asyncio.sleep(_LOOK_SECONDS)
            await map_concurrently(self._look_for, list(self._waiting), _LOOKS_AT_ONCE)

    async def _look_for(self, renamed: SillyRenamed) -> None:
        try:
            directory = await self._resolver.resolve(renamed.directory)
            async with self._leases.above(names.join(directory.path, renamed.name)):
                await self._delete(directory.path, renamed)
        except FileError as error:
            if error.fault is not Fault.STALE:
                return
        except UserRefusedError as error:
            log.warning("cannot make sure that %r is deleted: %s", renamed.name, error)
        except SmbError as error:  # DELETE_PENDING, as a rule.
            if not (isinstance(error, StatusError) and error.status in _NO_USE_TRYING):
                return
        self._waiting.remove(renamed)

    async def _delete(self, directory: str, renamed: SillyRenamed) -> None:
        """Delete the file, or give it its name back if the server refuses.

        Samba refuses a directory that holds a vetoed file.
        """
        path, own = (names.join(directory, name) for name in (renamed.name, renamed.own_name))

        def delete(opened: SmbOpen, attributes: int) -> Awaitable[object]:
            return read_only.delete(opened, path, attributes)

        def rename_back(opened: SmbOpen, _: int) -> Awaitable[object]:
            return opened.call_and_close(set_info.rename(opened.handle, own, False))

        if refusal := await self._try(path, renamed, delete):
            kept = path if await self._try(path, renamed, rename_back) else own
            log.warning("%r was removed over NFS, but the server keeps it: %s", kept, refusal)

    async def _try(
        self, path: str, renamed: SillyRenamed, step: Callable[[SmbOpen, int], Awaitable[object]]
    ) -> StatusError | None:
        """Take a step with the file's handle and its attributes, and return any refusal."""
        optional = rights.READ_CONTROL | rights.WRITE_ATTRIBUTES
        tree = await renamed.actor.tree()
        opened, seen = await files.open_metadata(tree, path, rights.DELETE, optional=optional)
        try:
            if seen.info.file_id == renamed.file_id:
                await step(opened, seen.info.attributes)
        except StatusError as error:
            return error
        finally:
            if opened.is_open:
                await opened.close()
        return None
