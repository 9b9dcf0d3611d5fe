"""Queries whose replies show which directory or file they are about.

A path can lead through another directory for a moment. So one compound asks a handle both which
directory it is, and which file has a name in it.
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
    """Turn NOT_FOUND of the directory itself into CHANGED, since the name may still exist."""
    try:
        with translated(directory.path):
            yield
    except FileError as error:
        if error.fault is not Fault.NOT_FOUND:
            raise
        directory.invalidate()
        raise FileError(Fault.CHANGED) from error


async def file_id(tree: Tree, directory: ResolvedPath, name: str) -> int | None:
    """Return the FileId under exactly this name in this very directory, or None.

    Another letter case or an 8.3 alias does not count.
    """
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
    """Return a small file's content. None if it is no longer the file that was seen."""
    now, read = await files.read_start(tree, path, seen.info.size)
    if (now.info.file_id, now.descriptor) != (seen.info.file_id, seen.descriptor):
        return None
    return bytes(requests.read_data(read.check()))


def require_same(directory: ResolvedPath, seen: InfoAndDescriptor) -> None:
    """Raise CHANGED unless this is the directory that was checked.

    A new one may well have the FileId of a deleted one, so its descriptor counts too.
    """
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
