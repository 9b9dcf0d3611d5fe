"""The SMB2 requests on files, and what their replies carry (MS-SMB2 2.2.13 to 2.2.40)."""

import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import Final, NewType

from gateway.common.ranges import Range
from gateway.smb.wire import leases, snapshots
from gateway.smb.wire.header import HEADER, Command, Reply, Request, encode_name, pad8, unpack

Handle = NewType("Handle", bytes)

# In a compound: the handle that the first request opened.
PREVIOUS: Final = Handle(b"\xff" * 16)

SHARE_NONE: Final = 0
SHARE_ALL: Final = 0x7

DIRECTORY_FILE: Final = 0x1
NON_DIRECTORY_FILE: Final = 0x40
BACKUP_INTENT: Final = 0x4000
OPEN_REPARSE_POINT: Final = 0x200000
OPEN_NO_RECALL: Final = 0x400000

OWNER_GROUP_DACL: Final = 0x7

_IMPERSONATION = 2
_OPEN_EXISTING, _CREATE_NEW = 1, 2
_IS_FSCTL = 1
_WATCH_TREE = 1
_SHARED, _EXCLUSIVE, _UNLOCK, _FAIL_IMMEDIATELY = 0x1, 0x2, 0x4, 0x10
# Names, attributes, size, write and creation times, extended attributes and security.
_EVERY_CHANGE_BUT_READS = 0x1DF


class InfoType(IntEnum):
    """The InfoType of QUERY_INFO and SET_INFO."""

    FILE = 1
    FILESYSTEM = 2
    SECURITY = 3


_CREATE = struct.Struct("<HxBI16xIIIIIHHII")
_CREATED_ATTRIBUTES = struct.Struct("<56xI")
_CREATED = struct.Struct("<64x16s")
_CLOSE = struct.Struct("<H6x16s")
_READ = struct.Struct("<HBxIQ16s17x")
_READ_REPLY = struct.Struct("<2xBxI")
_WRITE = struct.Struct("<HHIQ16s16x")
_WRITTEN = struct.Struct("<4xI")
_IOCTL = struct.Struct("<H2xI16sIII8xII4x")
_IOCTL_REPLY = struct.Struct("<32xII")
_QUERY_DIRECTORY = struct.Struct("<HBB4x16sHHI")
_NOTIFY = struct.Struct("<HHI16sI4x")
_QUERY_INFO = struct.Struct("<HBBI8xI4x16sx")
_SET_INFO = struct.Struct("<HBBIH2xI16s")
_OUTPUT = struct.Struct("<2xHI")


def open_existing(path: str, access: int, options: int = 0, share: int = SHARE_ALL) -> Request:
    """SMB2 CREATE with FILE_OPEN (MS-SMB2 2.2.13)."""
    return _create(path, access, 0, share, _OPEN_EXISTING, options)


def open_leased(path: str, access: int, options: int, key: bytes) -> Request:
    """SMB2 CREATE with FILE_OPEN, asking for a lease under this key."""
    return _create(path, access, 0, SHARE_ALL, _OPEN_EXISTING, options, leases.context(key))


def create_new(path: str, access: int, options: int, attributes: int) -> Request:
    """SMB2 CREATE with FILE_CREATE, which fails if the name is taken.

    Nobody else can open the new file until it is closed.
    """
    return _create(path, access, attributes, SHARE_NONE, _CREATE_NEW, options)


def _create(
    path: str,
    access: int,
    attributes: int,
    share: int,
    disposition: int,
    options: int,
    lease: bytes = b"",
) -> Request:
    context, level = lease, leases.OPLOCK_LEVEL if lease else 0
    if path.startswith(snapshots.MARK):
        snapshot, _, path = path.partition("\\")
        context, level = snapshots.context(snapshot), 0
    name = encode_name(path)
    offset = HEADER.size + _CREATE.size
    buffer = pad8(name or b"\0") if context else name or b"\0"
    context_offset = offset + len(buffer) if context else 0
    body = _CREATE.pack(
        57, level, _IMPERSONATION, access, attributes, share, disposition, options,
        offset, len(name), context_offset, len(context),
    )  # fmt: skip
    return Request(Command.CREATE, body + buffer + context)


def opened_handle(reply: Reply) -> Handle:
    return Handle(reply.check().fields(_CREATED)[0])


def opened_attributes(reply: Reply) -> int:
    return int(reply.check().fields(_CREATED_ATTRIBUTES)[0])


def close(handle: Handle) -> Request:
    """SMB2 CLOSE (MS-SMB2 2.2.15)."""
    return Request(Command.CLOSE, _CLOSE.pack(24, handle))


def flush(handle: Handle) -> Request:
    """SMB2 FLUSH (MS-SMB2 2.2.17)."""
    return Request(Command.FLUSH, struct.pack("<H6x16s", 24, handle))


def read(handle: Handle, offset: int, length: int) -> Request:
    """SMB2 READ (MS-SMB2 2.2.19)."""
    return Request(Command.READ, _READ.pack(49, 0x50, length, offset, handle), length)


def read_data(reply: Reply) -> memoryview:
    return reply.buffer(*reply.fields(_READ_REPLY))


def write(handle: Handle, offset: int, data: bytes | memoryview) -> Request:
    """SMB2 WRITE (MS-SMB2 2.2.21)."""
    body = _WRITE.pack(49, HEADER.size + _WRITE.size, len(data), offset, handle)
    return Request(Command.WRITE, body, len(data), data)


def bytes_written(reply: Reply) -> int:
    return int(reply.check().fields(_WRITTEN)[0])


def lock(handle: Handle, ranges: Sequence[Range]) -> Request:
    """SMB2 LOCK (MS-SMB2 2.2.26). It takes all of the ranges or none, and never waits."""
    flags = [_FAIL_IMMEDIATELY | (_EXCLUSIVE if one.exclusive else _SHARED) for one in ranges]
    return _locking(handle, ranges, flags)


def unlock(handle: Handle, ranges: Sequence[Range]) -> Request:
    """SMB2 LOCK with SMB2_LOCKFLAG_UNLOCK. Each range must be exactly one that was locked."""
    return _locking(handle, ranges, [_UNLOCK] * len(ranges))


def _locking(handle: Handle, ranges: Sequence[Range], flags: Sequence[int]) -> Request:
    body = struct.pack("<HH4x16s", 48, len(ranges), handle)
    for one, flag in zip(ranges, flags, strict=True):
        body += struct.pack("<QQI4x", one.start, one.end - one.start, flag)
    return Request(Command.LOCK, body)


def ioctl(handle: Handle, code: int, data: bytes, max_output: int) -> Request:
    """SMB2 IOCTL (MS-SMB2 2.2.31)."""
    offset = HEADER.size + _IOCTL.size
    body = _IOCTL.pack(57, code, handle, offset, len(data), 0, max_output, _IS_FSCTL)
    return Request(Command.IOCTL, body + (data or b"\0"), max(len(data), max_output))


def ioctl_output(reply: Reply) -> memoryview:
    return reply.buffer(*reply.check().fields(_IOCTL_REPLY))


def query_directory(handle: Handle, info_class: int, pattern: str, max_output: int) -> Request:
    """SMB2 QUERY_DIRECTORY (MS-SMB2 2.2.33)."""
    name = encode_name(pattern)
    offset = HEADER.size + _QUERY_DIRECTORY.size
    body = _QUERY_DIRECTORY.pack(33, info_class, 0, handle, offset, len(name), max_output)
    return Request(Command.QUERY_DIRECTORY, body + name, max_output)


def change_notify(handle: Handle, whole_tree: bool, max_output: int) -> Request:
    """SMB2 CHANGE_NOTIFY (MS-SMB2 2.2.35)."""
    flags = _WATCH_TREE if whole_tree else 0
    body = _NOTIFY.pack(32, flags, max_output, handle, _EVERY_CHANGE_BUT_READS)
    return Request(Command.CHANGE_NOTIFY, body, max_output)


def query_info(
    handle: Handle, info_type: InfoType, info_class: int, max_output: int, parts: int = 0
) -> Request:
    """SMB2 QUERY_INFO (MS-SMB2 2.2.37)."""
    body = _QUERY_INFO.pack(41, info_type, info_class, max_output, parts, handle)
    return Request(Command.QUERY_INFO, body, max_output)


def output(reply: Reply) -> memoryview:
    """What QUERY_INFO, QUERY_DIRECTORY or CHANGE_NOTIFY returned."""
    offset, length = unpack(_OUTPUT, reply.check().message, HEADER.size)
    return reply.buffer(offset, length)


def set_info(
    handle: Handle, info_class: int, data: bytes, kind: InfoType = InfoType.FILE, parts: int = 0
) -> Request:
    """SMB2 SET_INFO (MS-SMB2 2.2.39)."""
    offset = HEADER.size + _SET_INFO.size
    body = _SET_INFO.pack(33, kind, info_class, len(data), offset, parts, handle)
    return Request(Command.SET_INFO, body + data, len(data))
