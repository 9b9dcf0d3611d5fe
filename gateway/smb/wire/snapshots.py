"""Previous versions: their list, and opening a file in one (MS-SMB2 2.2.32.2 and 2.2.13.2.7)."""

import struct
from contextlib import suppress
from datetime import UTC, datetime
from typing import Final

from gateway.smb.wire.header import decode_name, pad8
from gateway.smb.wire.info import filetime

# A path whose first part is this and a snapshot's name lies in that snapshot. No name has a star.
MARK: Final = "*"
ENUMERATE: Final = 0x144064

_FORMAT = "@GMT-%Y.%m.%d-%H.%M.%S"
_NAME = b"TWrp"
_CONTEXT = struct.Struct("<IHH2xHI")
_COUNTS_SIZE = 12


def time_of(name: str) -> int | None:
    """Return a snapshot's time in nanoseconds since 1970. None if that is no snapshot's name."""
    with suppress(ValueError):
        moment = datetime.strptime(name, _FORMAT).replace(tzinfo=UTC)
        if moment.strftime(_FORMAT) == name:
            return int(moment.timestamp()) * 10**9
    return None


def context(marked_name: str) -> bytes:
    """Return the create context SMB2_CREATE_TIMEWARP_TOKEN."""
    moment = time_of(marked_name.removeprefix(MARK))
    assert moment is not None
    name = pad8(_NAME)
    head = _CONTEXT.pack(0, _CONTEXT.size, len(_NAME), _CONTEXT.size + len(name), 8)
    return head + name + struct.pack("<q", filetime(moment))


def parse_names(data: memoryview) -> list[str]:
    """Return the names in a SRV_SNAPSHOT_ARRAY, the oldest first."""
    names = decode_name(data[_COUNTS_SIZE : len(data) - len(data) % 2]).split("\0")
    return sorted({name for name in names if time_of(name) is not None})
