"""Setting the read-only bit aside for a moment, as an SMB user does to delete or write a file."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from gateway.acl import rights
from gateway.common import dos
from gateway.smb import files
from gateway.smb.files import InfoAndDescriptor, SmbOpen
from gateway.smb.status import SmbError
from gateway.smb.wire import set_info


def settable_bits(path: str, attributes: int) -> int:
    """Return those of a file's attributes that may be sent back as they are."""
    if path.rpartition("\\")[2].startswith("."):
        attributes &= ~dos.HIDDEN  # Samba adds it by name; stored, it would outlast a rename.
    return attributes & dos.SETTABLE


def rights_to_lift(attributes: int) -> int:
    return rights.WRITE_ATTRIBUTES if attributes & dos.READ_ONLY else 0


@asynccontextmanager
async def lifted(opened: SmbOpen, path: str, attributes: int) -> AsyncIterator[None]:
    """Clear the bit during a block, if the file has it.

    It is put back even on a deleted file, for the sake of other hard links and of recycle bins.
    """
    if not attributes & dos.READ_ONLY or opened.target:
        yield
        return
    bits = settable_bits(path, attributes)
    writable = bits & ~dos.READ_ONLY or dos.NORMAL
    await opened.call_checked(set_info.basic(opened.handle, attributes=writable))
    try:
        yield
    finally:
        with suppress(SmbError):
            await opened.call(set_info.basic(opened.handle, attributes=bits))


async def delete(opened: SmbOpen, path: str, attributes: int) -> InfoAndDescriptor:
    """Delete a file, read-only or not, and close it."""
    last = set_info.delete_on_close(opened.handle)
    if attributes & dos.READ_ONLY:
        async with lifted(opened, path, attributes):
            await opened.call_checked(last)
        last = files.query_file_all(opened.handle)
    return await opened.call_and_close(last)
