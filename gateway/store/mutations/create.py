"""The steps of making a file, so that it is never left unfinished or in another directory."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass

from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.common.errors import Fault, FileError, IdAndCreationTime
from gateway.database.records import Kind, NfsMetadata
from gateway.smb import files
from gateway.smb.files import InfoAndDescriptor, SmbOpen
from gateway.smb.status import SmbError
from gateway.smb.transport.tree import Tree
from gateway.smb.wire import info, requests, set_info
from gateway.smb.wire.requests import PREVIOUS, SHARE_NONE
from gateway.store.encoding import names
from gateway.store.encoding.special_files import SpecialFile
from gateway.store.entries import ResolvedPath
from gateway.store.errors import require_not_vetoed
from gateway.store.lookup import verified_queries
from gateway.store.lookup.reader import security_from
from gateway.store.mutations.metadata import NO_BASIC_INFO, BasicInfo


@dataclass(frozen=True, slots=True)
class NewFile:
    """All that a file is to have when its creation ends."""

    special: SpecialFile
    # Set in the same round trip that creates the file.
    descriptor: Descriptor
    # Gives a second descriptor from the one that results, where the first cannot be final.
    refine: Callable[[Descriptor], Descriptor] | None
    basic_info: BasicInfo
    nfs_metadata: NfsMetadata


async def begin_create(
    tree: Tree, directory: ResolvedPath, name: str, new: NewFile
) -> tuple[SmbOpen, IdAndCreationTime]:
    """Create a file with delete-on-close set, and give it its descriptor, content and times.

    The caller clears delete-on-close, so until then even a lost connection leaves nothing.

    Holding the directory open without FILE_SHARE_DELETE would block SMB users' renames, so a second
    request follows at once and asks the directory whether the file is in it. As one compound, the
    two make Samba 4.17 panic.
    """
    is_directory = new.special.kind is Kind.DIRECTORY
    kind = requests.DIRECTORY_FILE if is_directory else requests.NON_DIRECTORY_FILE
    path = names.join(directory.path, name)
    # Samba 4.22 would otherwise make the file wherever a dangling symlink on its disk leads.
    options = kind | requests.BACKUP_INTENT | requests.OPEN_REPARSE_POINT
    creating = tree.call(
        requests.create_new(path, rights.ALL, options, new.special.attributes),
        set_info.delete_on_close(PREVIOUS),
        set_info.security(PREVIOUS, new.descriptor),
        files.QUERY_INFO_AND_DESCRIPTOR[0],
    )
    (created, delete_set, secured, described), listed = await asyncio.gather(
        creating, _listed_file_id(tree, directory, name)
    )
    require_not_vetoed(path, created)
    opened = SmbOpen(tree, requests.opened_handle(created))
    try:
        delete_set.check()
        secured.check()
        created_info = info.parse_file_info(requests.output(described))
        made = created_info.file_id
        # A server may answer the two out of order.
        if made != listed and made != await _listed_file_id(tree, directory, name):
            directory.invalidate()
            raise FileError(Fault.CHANGED)
        await _fill(opened, new, new.special.content)
    except BaseException:
        await _abandon(opened)
        raise
    return opened, IdAndCreationTime(made, new.basic_info.created or created_info.created)


async def _abandon(opened: SmbOpen) -> None:
    """Delete an unfinished file.

    Samba deletes whatever has the name, so this spares a file that has replaced the new one.
    """
    with suppress(SmbError):
        _, described = await opened.call(
            set_info.delete_on_close(opened.handle, False), files.QUERY_INFO_AND_DESCRIPTOR[0]
        )
        if info.parse_file_info(requests.output(described)).links:
            await opened.call_and_close(set_info.delete_on_close(opened.handle))
    if opened.is_open:
        await opened.close()


async def _listed_file_id(tree: Tree, directory: ResolvedPath, name: str) -> int | None:
    with suppress(FileError):
        return await verified_queries.file_id(tree, directory, name)
    return None


async def undo_create(tree: Tree, path: str, made: InfoAndDescriptor) -> None:
    """Delete a finished new file, unless an SMB user has opened or changed it meanwhile."""
    with suppress(SmbError):
        opened, seen = await files.open_metadata(tree, path, rights.DELETE, SHARE_NONE)
        try:
            if _fingerprint(seen) == _fingerprint(made):
                await opened.call_checked(set_info.delete_on_close(opened.handle))
        finally:
            await opened.close()


def _fingerprint(seen: InfoAndDescriptor) -> object:
    return seen.info.file_id, seen.info.size, seen.descriptor


async def _fill(opened: SmbOpen, new: NewFile, content: bytes) -> None:
    """Finish a new file while nobody else can open it."""
    if new.refine:
        final = new.refine(security_from("a new file", await opened.inspect()).descriptor)
        await opened.call_checked(set_info.security(opened.handle, final))
    if content:
        await opened.call_checked(requests.write(opened.handle, 0, content))
        await opened.call_checked(requests.flush(opened.handle))
    if new.basic_info != NO_BASIC_INFO:
        await opened.call_checked(set_info.basic(opened.handle, **asdict(new.basic_info)))
