"""Asking for a directory lease, and reading its breaks (MS-SMB2 2.2.13.2.10 and 2.2.23.2)."""

import struct
from typing import Final

from gateway.smb.wire.header import HEADER, Reply, pad8, unpack

OPLOCK_LEVEL: Final = 0xFF
NONE: Final = 0
READ_CACHING: Final = 0x1
HANDLE_CACHING: Final = 0x2

_NAME = b"RqLs"
# Next, then the offset and length of the name and of the data.
_CONTEXT = struct.Struct("<IHH2xHI")
_LEASE = struct.Struct("<16sI32x")
_CREATED = struct.Struct("<2xB77xII")
_GRANTED = struct.Struct("<16xI")
_BREAK = struct.Struct("<H6x16s4xI12x")


def context(key: bytes) -> bytes:
    """Return the create context that asks for read and handle caching.

    Handle caching is not granted alone.
    """
    name = pad8(_NAME)
    head = _CONTEXT.pack(0, _CONTEXT.size, len(_NAME), _CONTEXT.size + len(name), _LEASE.size)
    return head + name + _LEASE.pack(key, READ_CACHING | HANDLE_CACHING)


def granted_state(created: Reply) -> int:
    """Return the lease state from the reply to a CREATE whose only context was a lease."""
    level, offset, length = created.check().fields(_CREATED)
    if level != OPLOCK_LEVEL:
        return NONE
    found = created.buffer(offset, length)
    *_, data_offset, _ = unpack(_CONTEXT, found)
    return int(unpack(_GRANTED, found, data_offset)[0])


def parse_break(message: memoryview) -> tuple[bytes, int] | None:
    """Return a lease break's key and new state. None for any other notification."""
    if len(message) < HEADER.size + _BREAK.size:
        return None
    size, key, state = unpack(_BREAK, message, HEADER.size)
    return (key, state) if size == _BREAK.size else None
