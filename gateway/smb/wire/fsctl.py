"""The FSCTLs for sparse files and copies, which SMB2 IOCTL carries (MS-SMB2 2.2.31)."""

import struct
from typing import Final

from gateway.smb.status import NtStatus
from gateway.smb.wire import requests
from gateway.smb.wire.header import Reply, Request, unpack
from gateway.smb.wire.requests import Handle

# What every server takes in one request.
COPY_CHUNK: Final = 2**20
COPY_CHUNKS: Final = 16
_SET_SPARSE, _SET_ZERO_DATA, _QUERY_ALLOCATED_RANGES = 0x900C4, 0x980C8, 0x940CF
_REQUEST_RESUME_KEY, _COPYCHUNK_WRITE, _DUPLICATE_EXTENTS = 0x140078, 0x1480F2, 0x98344
_PAIR = struct.Struct("<QQ")
_COPIED = struct.Struct("<8xI")


def set_sparse(handle: Handle) -> Request:
    """FSCTL_SET_SPARSE."""
    return requests.ioctl(handle, _SET_SPARSE, b"\1", 0)


def set_zero_data(handle: Handle, start: int, end: int) -> Request:
    """FSCTL_SET_ZERO_DATA."""
    return requests.ioctl(handle, _SET_ZERO_DATA, _PAIR.pack(start, end), 0)


def query_allocated_ranges(handle: Handle, start: int, end: int) -> Request:
    """FSCTL_QUERY_ALLOCATED_RANGES."""
    return requests.ioctl(handle, _QUERY_ALLOCATED_RANGES, _PAIR.pack(start, end - start), 65536)


def parse_allocated_ranges(reply: Reply) -> list[tuple[int, int]] | None:
    """Return each range's start and end. None if there were too many for one reply."""
    if reply.status == NtStatus.BUFFER_OVERFLOW:
        return None
    data = requests.ioctl_output(reply)
    pairs = _PAIR.iter_unpack(data[: len(data) - len(data) % _PAIR.size])
    return [(start, start + length) for start, length in pairs]


def request_resume_key(handle: Handle) -> Request:
    """FSCTL_SRV_REQUEST_RESUME_KEY, which names the source of a copy."""
    return requests.ioctl(handle, _REQUEST_RESUME_KEY, b"", 32)


def copychunk_write(
    handle: Handle, key_reply: Reply, source: int, target: int, count: int
) -> Request:
    """FSCTL_SRV_COPYCHUNK_WRITE, for as much as one request takes."""
    steps = range(0, min(count, COPY_CHUNK * COPY_CHUNKS), COPY_CHUNK)
    data = struct.pack("<24sI4x", bytes(requests.ioctl_output(key_reply)), len(steps))
    for step in steps:
        data += struct.pack("<QQI4x", source + step, target + step, min(COPY_CHUNK, count - step))
    return requests.ioctl(handle, _COPYCHUNK_WRITE, data, _COPIED.size)


def bytes_copied(reply: Reply) -> int:
    return int(unpack(_COPIED, requests.ioctl_output(reply))[0])


def duplicate_extents(
    handle: Handle, origin: Handle, source: int, target: int, count: int
) -> Request:
    """FSCTL_DUPLICATE_EXTENTS_TO_FILE."""
    data = struct.pack("<16sQQQ", origin, source, target, count)
    return requests.ioctl(handle, _DUPLICATE_EXTENTS, data, 0)
