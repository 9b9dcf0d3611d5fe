"""Requests that change a file (MS-FSCC 2.3 and 2.4), and the replies that need reading."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Final

from gateway.acl.descriptor import DACL_AUTO_INHERITED, DACL_PRESENT, Descriptor
from gateway.common.ranges import Range
from gateway.smb import requests
from gateway.smb.header import HEADER, Command, Reply, Request, encode_name, unpack
from gateway.smb.info import filetime, records
from gateway.smb.requests import Handle, InfoType
from gateway.smb.status import ProtocolError, Status

# What every server takes in one request.
COPY_CHUNK: Final = 2**20
COPY_CHUNKS: Final = 16

_BASIC, _RENAME, _LINK, _DISPOSITION, _FULL_EA, _END_OF_FILE = 4, 10, 11, 13, 15, 20
_EA_SIZE = 7
_OWNER, _GROUP, _DACL = 1, 2, 4
_AUTO_INHERIT_REQUESTED = 0x100
_SHARED, _EXCLUSIVE, _UNLOCK, _FAIL_IMMEDIATELY = 0x1, 0x2, 0x4, 0x10
_SET_SPARSE, _SET_ZERO_DATA, _QUERY_ALLOCATED_RANGES = 0x900C4, 0x980C8, 0x940CF
_REQUEST_RESUME_KEY, _COPYCHUNK_WRITE, _DUPLICATE_EXTENTS = 0x140078, 0x1480F2, 0x98344

_SET_INFO = struct.Struct("<HBBIH2xI16s")
_PAIR = struct.Struct("<QQ")
_EA = struct.Struct("<IxBH")
_WRITTEN = struct.Struct("<4xI")
_COPIED = struct.Struct("<8xI")


def flush(handle: Handle) -> Request:
    return Request(Command.FLUSH, struct.pack("<H6x16s", 24, handle))


def bytes_written(reply: Reply) -> int:
    return int(reply.check().fields(_WRITTEN)[0])


def lock(handle: Handle, ranges: Sequence[Range]) -> Request:
    """Takes all of the ranges or none, and never waits."""
    flags = [_FAIL_IMMEDIATELY | (_EXCLUSIVE if one.exclusive else _SHARED) for one in ranges]
    return _locking(handle, ranges, flags)


def unlock(handle: Handle, ranges: Sequence[Range]) -> Request:
    return _locking(handle, ranges, [_UNLOCK] * len(ranges))


def set_basics(
    handle: Handle,
    created: int | None = None,
    accessed: int | None = None,
    modified: int | None = None,
    attributes: int = 0,
) -> Request:
    """None and 0 leave a value alone."""
    times = (0 if time is None else filetime(time) for time in (created, accessed, modified))
    return _set(handle, _BASIC, struct.pack("<qqq8xI4x", *times, attributes))


def set_size(handle: Handle, size: int) -> Request:
    return _set(handle, _END_OF_FILE, struct.pack("<Q", size))


def delete_on_close(handle: Handle, delete: bool = True) -> Request:
    return _set(handle, _DISPOSITION, bytes([delete]))


def rename(handle: Handle, path: str, replace_target: bool) -> Request:
    return _set(handle, _RENAME, _new_name(path, replace_target))


def link(handle: Handle, path: str) -> Request:
    return _set(handle, _LINK, _new_name(path, False))


def set_security(handle: Handle, descriptor: Descriptor) -> Request:
    """Sets the parts that the descriptor has."""
    if descriptor.control & DACL_AUTO_INHERITED:  # The server keeps it only with this one.
        descriptor = replace(descriptor, control=descriptor.control | _AUTO_INHERIT_REQUESTED)
    parts = (
        _OWNER * bool(descriptor.owner)
        | _GROUP * bool(descriptor.group)
        | _DACL * bool(descriptor.control & DACL_PRESENT)
    )
    return _set(handle, 0, descriptor.pack(), InfoType.SECURITY, parts)


def query_ea_size(handle: Handle) -> Request:
    return requests.query_info(handle, InfoType.FILE, _EA_SIZE, 4)


def parse_ea_size(reply: Reply) -> int:
    return int.from_bytes(requests.output(reply), "little")


def query_eas(handle: Handle) -> Request:
    return requests.query_info(handle, InfoType.FILE, _FULL_EA, 65536)


def parse_eas(reply: Reply) -> dict[bytes, bytes]:
    if reply.status in (Status.NO_EAS_ON_FILE, Status.NO_MORE_EAS):
        return {}
    eas = {}
    for record in records(requests.output(reply)):
        _, name_size, value_size = unpack(_EA, record)
        value = _EA.size + name_size + 1
        if value + value_size > len(record):
            raise ProtocolError("an extended attribute overruns its record")
        if value_size:
            eas[bytes(record[_EA.size : value - 1])] = bytes(record[value : value + value_size])
    return eas


def set_eas(handle: Handle, eas: Mapping[bytes, bytes]) -> Request:
    """An empty value removes."""
    data = b""
    for index, (name, value) in enumerate(eas.items(), start=1):
        body = name + b"\0" + value
        body += bytes(-len(body) % 4 if index < len(eas) else 0)
        following = _EA.size + len(body) if index < len(eas) else 0
        data += _EA.pack(following, len(name), len(value)) + body
    return _set(handle, _FULL_EA, data)


def set_sparse(handle: Handle) -> Request:
    return requests.ioctl(handle, _SET_SPARSE, b"\1", 0)


def zero(handle: Handle, start: int, end: int) -> Request:
    return requests.ioctl(handle, _SET_ZERO_DATA, _PAIR.pack(start, end), 0)


def query_data_ranges(handle: Handle, start: int, end: int) -> Request:
    return requests.ioctl(handle, _QUERY_ALLOCATED_RANGES, _PAIR.pack(start, end - start), 65536)


def parse_data_ranges(reply: Reply) -> list[tuple[int, int]] | None:
    """Starts and ends. None if there were too many to tell."""
    if reply.status == Status.BUFFER_OVERFLOW:
        return None
    data = requests.ioctl_output(reply)
    pairs = _PAIR.iter_unpack(data[: len(data) - len(data) % _PAIR.size])
    return [(start, start + length) for start, length in pairs]


def request_copy_key(handle: Handle) -> Request:
    return requests.ioctl(handle, _REQUEST_RESUME_KEY, b"", 32)


def copy(handle: Handle, key_reply: Reply, source: int, target: int, count: int) -> Request:
    steps = range(0, min(count, COPY_CHUNK * COPY_CHUNKS), COPY_CHUNK)
    data = struct.pack("<24sI4x", bytes(requests.ioctl_output(key_reply)), len(steps))
    for step in steps:
        data += struct.pack("<QQI4x", source + step, target + step, min(COPY_CHUNK, count - step))
    return requests.ioctl(handle, _COPYCHUNK_WRITE, data, _COPIED.size)


def bytes_copied(reply: Reply) -> int:
    return int(unpack(_COPIED, requests.ioctl_output(reply))[0])


def clone(handle: Handle, origin: Handle, source: int, target: int, count: int) -> Request:
    data = struct.pack("<16sQQQ", origin, source, target, count)
    return requests.ioctl(handle, _DUPLICATE_EXTENTS, data, 0)


def _set(
    handle: Handle, info_class: int, data: bytes, kind: InfoType = InfoType.FILE, parts: int = 0
) -> Request:
    offset = HEADER.size + _SET_INFO.size
    body = _SET_INFO.pack(33, kind, info_class, len(data), offset, parts, handle)
    return Request(Command.SET_INFO, body + data, len(data))


def _new_name(path: str, replace_target: bool) -> bytes:
    name = encode_name(path)
    # Some servers refuse a structure of under 24 bytes.
    return struct.pack("<?15xI", replace_target, len(name)) + name.ljust(4, b"\0")


def _locking(handle: Handle, ranges: Sequence[Range], flags: Sequence[int]) -> Request:
    body = struct.pack("<HH4x16s", 48, len(ranges), handle)
    for one, flag in zip(ranges, flags, strict=True):
        body += struct.pack("<QQI4x", one.start, one.end - one.start, flag)
    return Request(Command.LOCK, body)
