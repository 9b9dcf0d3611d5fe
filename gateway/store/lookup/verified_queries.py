"""Questions whose answers say which file they are about.

A path can lead through another folder for a moment. One handle that tells both which folder it is
and which file has a name in it leaves no such doubt.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.smb import files
from gateway.smb.files import InfoAndDescriptor
from gateway.smb.status import NtStatus
from gateway.smb.transport.tree import Tree
from gateway.smb.wire import info, requests
from gateway.smb.wire.header import Request
from gateway.smb.wire.requests import PREVIOUS
from gateway.store.encoding import names
from gateway.store.entries import ResolvedPath
from gateway.store.errors import translated

_ROOM = 4096


@contextmanager
def querying(directory: ResolvedPath) -> Iterator[None]:
    """A folder that has just left its path says nothing of the names in it."""
    try:
        with translated(directory.path):
            yield
    except FileError as error:
        if error.fault is not Fault.NOT_FOUND:
            raise
        directory.invalidate()
        raise FileError(Fault.CHANGED) from error


async def file_id(tree: Tree, directory: ResolvedPath, name: str) -> int | None:
    """Of what the very directory holds under exactly this name, and not another case or alias."""
    smb_name = names.to_smb(name)
    query = requests.query_directory(PREVIOUS, info.FILE_ID_FULL_DIRECTORY, smb_name, _ROOM)
    with querying(directory):
        *inspected, found = await files.open_run_close(
            tree, _opening(directory), *files.QUERY_INFO_AND_DESCRIPTOR, query
        )
        require_same(directory, files.parse_info_and_descriptor(*inspected))
        if found.status in (NtStatus.NO_MORE_FILES, NtStatus.NO_SUCH_FILE):
            return None
        listed = info.parse_listing(requests.output(found))
        return next((item.file_id for item in listed if item.name == smb_name), None)


async def content(tree: Tree, path: str, seen: InfoAndDescriptor) -> bytes | None:
    """Of a small file. None if what is there now is not what was seen."""
    now, read = await files.read_start(tree, path, seen.info.size)
    if (now.info.file_id, now.descriptor) != (seen.info.file_id, seen.descriptor):
        return None
    return bytes(requests.read_data(read.check()))


def require_same(directory: ResolvedPath, seen: InfoAndDescriptor) -> None:
    """A new folder may well have the FileId of a deleted one, so its descriptor counts too."""
    known = directory.entry.info.file_id, directory.entry.security.raw_descriptor
    if (seen.info.file_id, seen.descriptor or b"") != known:
        directory.invalidate()
        raise FileError(Fault.CHANGED)


def _opening(directory: ResolvedPath) -> Request:
    access = rights.LIST | rights.READ_ATTRIBUTES
    if directory.entry.security.raw_descriptor:
        access |= rights.READ_CONTROL
    options = requests.BACKUP_INTENT | requests.DIRECTORY_FILE
    return requests.open_existing(directory.path, access, options)
