"""SMB2 SET_INFO requests, one for each information class (MS-FSCC 2.4)."""

import struct
from dataclasses import replace

from gateway.acl.descriptor import DACL_AUTO_INHERITED, DACL_PRESENT, Descriptor
from gateway.smb.wire.header import Request, encode_name
from gateway.smb.wire.info import filetime
from gateway.smb.wire.requests import Handle, InfoType, set_info

_BASIC, _RENAME, _LINK, _DISPOSITION, _END_OF_FILE = 4, 10, 11, 13, 20
_OWNER, _GROUP, _DACL = 1, 2, 4
_AUTO_INHERIT_REQUESTED = 0x100


def basic(
    handle: Handle,
    created: int | None = None,
    accessed: int | None = None,
    modified: int | None = None,
    attributes: int = 0,
) -> Request:
    """FileBasicInformation: times and DOS attributes. None and 0 leave a value alone."""
    times = (0 if time is None else filetime(time) for time in (created, accessed, modified))
    return set_info(handle, _BASIC, struct.pack("<qqq8xI4x", *times, attributes))


def end_of_file(handle: Handle, size: int) -> Request:
    """FileEndOfFileInformation: the size."""
    return set_info(handle, _END_OF_FILE, struct.pack("<Q", size))


def delete_on_close(handle: Handle, delete: bool = True) -> Request:
    """FileDispositionInformation."""
    return set_info(handle, _DISPOSITION, bytes([delete]))


def rename(handle: Handle, path: str, replace_target: bool) -> Request:
    """FileRenameInformation."""
    return set_info(handle, _RENAME, _new_name(path, replace_target))


def link(handle: Handle, path: str) -> Request:
    """FileLinkInformation."""
    return set_info(handle, _LINK, _new_name(path, False))


def security(handle: Handle, descriptor: Descriptor) -> Request:
    """SMB2_0_INFO_SECURITY: sets the parts that the descriptor has."""
    if descriptor.control & DACL_AUTO_INHERITED:  # The server keeps it only with this one.
        descriptor = replace(descriptor, control=descriptor.control | _AUTO_INHERIT_REQUESTED)
    parts = _DACL if descriptor.control & DACL_PRESENT else 0
    if not parts:  # Samba 4.22's fruit module crashes without a DACL, though none is set.
        descriptor = replace(descriptor, dacl=())
    if descriptor.owner:
        parts |= _OWNER
    if descriptor.group:
        parts |= _GROUP
    return set_info(handle, 0, descriptor.pack(), InfoType.SECURITY, parts)


def _new_name(path: str, replace_target: bool) -> bytes:
    name = encode_name(path)
    # Some servers refuse a structure of under 24 bytes.
    return struct.pack("<?15xI", replace_target, len(name)) + name.ljust(4, b"\0")
