"""The steps of making a file, so that it is never left unfinished or in another directory."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.common.errors import Fault, FileError, IdAndCreationTime
from gateway.database.records import Kind, NfsMetadata
from gateway.smb import files, read_only
from gateway.smb.files import InfoAndDescriptor, SmbOpen
from gateway.smb.status import NtStatus, SmbError
from gateway.smb.transport.tree import Tree
from gateway.smb.wire import info, requests, set_info
from gateway.smb.wire.requests import PREVIOUS, SHARE_NONE
from gateway.store.actors import Actor
from gateway.store.encoding import names
from gateway.store.encoding.special_files import SpecialFile
from gateway.store.entries import ResolvedPath
from gateway.store.errors import require_not_vetoed
from gateway.store.lookup import verified_queries
from gateway.store.lookup.reader import security_from
from gateway.store.mutations.metadata import NO_BASIC_INFO, BasicInfo

_EDITING = rights.WRITE_DAC | rights.WRITE_OWNER
_WITHHELD_BY_SHARES = _EDITING | rights.DELETE | rights.DELETE_CHILD


# Gives the descriptor to set, from the one that a new file has. None leaves that as it is.
Refine = Callable[[Descriptor], Descriptor | None]

# How Samba refuses a descriptor. The second is for one that its kernel refuses.
_REFUSALS = (NtStatus.ACCESS_DENIED, NtStatus.OBJECT_NAME_NOT_FOUND)


@dataclass(frozen=True, slots=True)
class NewFile:
    """All that a file is to have when its creation ends."""

    special: SpecialFile
    # Set in the same round trip that creates the file. With None it is as the server makes it.
    descriptor: Descriptor | None
    # For a second descriptor, where the first cannot be final.
    refine: Refine | None
    # Where the user may change no ACL, neither is set. If the file would then be too open, the
    # service account sets this.
    narrower: Refine | None
    basic_info: BasicInfo
    nfs_metadata: NfsMetadata


async def begin_create(
    actor: Actor, service: Actor, directory: ResolvedPath, name: str, new: NewFile
) -> tuple[SmbOpen, IdAndCreationTime]:
    """Create a file with delete-on-close set, and give it its descriptor, content and times.

    `finish_create` clears delete-on-close, so until then even a lost connection leaves nothing,
    unless the share keeps the user from deleting or the service account must narrow its ACL.

    Holding the directory open without FILE_SHARE_DELETE would block SMB users' renames, so a second
    request follows at once and asks the directory whether the file is in it. As one compound, the
    two make Samba 4.17 panic.
    """
    is_directory = new.special.kind is Kind.DIRECTORY
    kind = requests.DIRECTORY_FILE if is_directory else requests.NON_DIRECTORY_FILE
    path = names.join(directory.path, name)
    # Samba 4.22 would otherwise make the file wherever a dangling symlink on its disk leads.
    options = kind | requests.BACKUP_INTENT | requests.OPEN_REPARSE_POINT
    tree, service_tree = await actor.tree(), await service.tree()
    # The share's ACL bounds the access mask even of a file's creator.
    withheld = 0 if actor.is_service else _WITHHELD_BY_SHARES & ~tree.maximal_access
    access = rights.ALL & ~withheld
    narrower = new.narrower if withheld & _EDITING else None
    steps = []
    if access & rights.DELETE and not narrower:  # Or the service account could not open it.
        steps.append(set_info.delete_on_close(PREVIOUS))
    if withheld & _EDITING:
        new = replace(new, refine=None)
    elif new.descriptor:
        steps.append(set_info.security(PREVIOUS, new.descriptor))
    creating = tree.call(
        requests.create_new(path, access, options, new.special.attributes),
        *steps,
        files.QUERY_INFO_AND_DESCRIPTOR[0],
    )
    (created, *done, described), listed = await asyncio.gather(
        creating, _listed_file_id(service_tree, directory, name)
    )
    if created.status == NtStatus.OBJECT_PATH_NOT_FOUND:  # The directory has just been moved.
        directory.invalidate()
        raise FileError(Fault.CHANGED)
    require_not_vetoed(path, created)
    opened = SmbOpen(tree, requests.opened_handle(created), access)
    try:
        for reply in done:
            reply.check()
        created_info = info.parse_file_info(requests.output(described))
        made = created_info.file_id
        # A server may answer the two out of order.
        if made != listed:
            await _require_listed(service, directory, name, made)
        if narrower:
            await _narrow(service_tree, path, made, narrower)
        elif new.refine and not await _refine(opened, new.refine, must=bool(new.descriptor)):
            await _narrow_unfinished(opened, service_tree, path, made, new.narrower)
        await _fill(opened, new, new.special.content)
    except BaseException:
        await _abandon(opened, path)
        raise
    return opened, IdAndCreationTime(made, new.basic_info.created or created_info.created)


async def finish_create(opened: SmbOpen) -> InfoAndDescriptor:
    """Clear delete-on-close, and close the new file."""
    if opened.access & rights.DELETE:
        return await opened.call_and_close(set_info.delete_on_close(opened.handle, False))
    return await opened.inspect()


async def _abandon(opened: SmbOpen, path: str) -> None:
    """Delete an unfinished file.

    Samba deletes whatever has the name, so this spares a file that has replaced the new one.
    """
    with suppress(SmbError):
        _, described = await opened.call(
            set_info.delete_on_close(opened.handle, False), files.QUERY_INFO_AND_DESCRIPTOR[0]
        )
        if (found := info.parse_file_info(requests.output(described))).links:
            await read_only.delete(opened, path, found.attributes)
    if opened.is_open:
        await opened.close()


async def _refine(opened: SmbOpen, refine: Refine, must: bool) -> bool:
    """Return False if the server refuses, as under `inherit owner` it does the file's creator."""
    final = refine(security_from("a new file", await opened.inspect()).descriptor)
    if final is None:
        return True
    (reply,) = await opened.call(set_info.security(opened.handle, final))
    return (must or reply.status not in _REFUSALS) and bool(reply.check())


async def _narrow_unfinished(
    opened: SmbOpen, tree: Tree, path: str, file_id: int, narrower: Refine | None
) -> None:
    """As `_narrow`, for a file that has delete-on-close set, which keeps all others out."""
    if not narrower:
        return
    if opened.access & rights.DELETE:
        await opened.call_checked(set_info.delete_on_close(opened.handle, False))
    await _narrow(tree, path, file_id, narrower)


async def _narrow(tree: Tree, path: str, file_id: int, narrower: Refine) -> None:
    opened, seen = await files.open_metadata(tree, path, _EDITING)
    try:
        if seen.info.file_id != file_id:
            raise FileError(Fault.CHANGED)
        if descriptor := narrower(security_from(path, seen).descriptor):
            await opened.call_checked(set_info.security(opened.handle, descriptor))
    finally:
        await opened.close()


async def _listed_file_id(tree: Tree, directory: ResolvedPath, name: str) -> int | None:
    with suppress(FileError):
        return await verified_queries.file_id(tree, directory, name)
    return None


async def _require_listed(service: Actor, directory: ResolvedPath, name: str, made: int) -> None:
    fault = Fault.CHANGED
    with suppress(FileError):
        listed = await verified_queries.file_id(await service.tree(), directory, name)
        if listed == made:
            return
        if listed is None and not service.is_service:  # A home folder hides it from its creator.
            fault = Fault.DENIED
    directory.invalidate()
    raise FileError(fault)


async def undo_create(tree: Tree, path: str, made: InfoAndDescriptor) -> None:
    """Delete a finished new file, unless an SMB user has opened or changed it meanwhile."""
    with suppress(SmbError):
        access = rights.DELETE | read_only.rights_to_lift(made.info.attributes)
        opened, seen = await files.open_metadata(tree, path, access, SHARE_NONE)
        try:
            if _fingerprint(seen) == _fingerprint(made):
                await read_only.delete(opened, path, seen.info.attributes)
        finally:
            if opened.is_open:
                await opened.close()


def _fingerprint(seen: InfoAndDescriptor) -> object:
    return seen.info.file_id, seen.info.size, seen.descriptor


async def _fill(opened: SmbOpen, new: NewFile, content: bytes) -> None:
    """Finish a new file while nobody else can open it."""
    if content:
        await opened.call_checked(requests.write(opened.handle, 0, content))
        await opened.call_checked(requests.flush(opened.handle))
    if new.basic_info != NO_BASIC_INFO:
        await opened.call_checked(set_info.basic(opened.handle, **asdict(new.basic_info)))
