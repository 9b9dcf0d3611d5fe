"""The SMB2 header (MS-SMB2 2.2.1), and requests and replies as the connection sees them."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Final

from gateway.smb.status import ProtocolError, StatusError

MAGIC: Final = b"\xfeSMB"
# Magic, size, credit charge, status, command, credits, flags, next command, message id,
# reserved, tree id, session id, signature.
HEADER: Final = struct.Struct("<4sHHIHHIIQIIQ16s")
SIGNATURE: Final = slice(48, 64)

FROM_SERVER: Final = 0x1
RELATED: Final = 0x4
SIGNED: Final = 0x8

_BYTES_PER_CREDIT = 65536


class Command(IntEnum):
    """The SMB2 commands that the client uses."""

    NEGOTIATE = 0
    SESSION_SETUP = 1
    LOGOFF = 2
    TREE_CONNECT = 3
    TREE_DISCONNECT = 4
    CREATE = 5
    CLOSE = 6
    FLUSH = 7
    READ = 8
    WRITE = 9
    LOCK = 10
    IOCTL = 11
    ECHO = 13
    QUERY_DIRECTORY = 14
    CHANGE_NOTIFY = 15
    QUERY_INFO = 16
    SET_INFO = 17
    OPLOCK_BREAK = 18


class Request:
    """One SMB2 request, without its header."""

    __slots__ = ("body", "command", "credits", "data")

    def __init__(
        self, command: Command, body: bytes, payload_size: int = 0, data: bytes | memoryview = b""
    ) -> None:
        """`payload_size` is the larger of the data sent and the data expected."""
        self.command = command
        self.body = body
        self.credits = -(-payload_size // _BYTES_PER_CREDIT) or 1
        # What follows the body, kept apart so that it need not be copied.
        self.data = data


@dataclass(slots=True)
class Reply:
    """One SMB2 response."""

    status: int
    tree_id: int
    session_id: int
    # Header and body: offsets in a body count from the start of the header.
    message: memoryview
    # False for an error that anybody on the way could have sent. Conclude nothing from it.
    is_proven: bool = True

    def check(self) -> "Reply":
        """Return the reply, or raise StatusError if its status is not success."""
        if self.status:
            raise StatusError(self.status)
        return self

    def fields(self, layout: struct.Struct) -> tuple[Any, ...]:
        return unpack(layout, self.message, HEADER.size)

    def buffer(self, offset: int, length: int) -> memoryview:
        if length and offset + length > len(self.message):
            raise ProtocolError("a reply points beyond its end")
        return self.message[offset : offset + length]


def unpack(layout: struct.Struct, data: bytes | memoryview, offset: int = 0) -> tuple[Any, ...]:
    try:
        return layout.unpack_from(data, offset)
    except struct.error:
        raise ProtocolError("a reply is cut short") from None


def pad8(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)


def encode_name(name: str) -> bytes:
    # Windows names are any 16-bit units, paired surrogates or not.
    return name.encode("utf-16-le", "surrogatepass")


def decode_name(data: bytes | memoryview) -> str:
    if len(data) % 2:
        raise ProtocolError("a name ends in half a character")
    return str(data, "utf-16-le", "surrogatepass")
