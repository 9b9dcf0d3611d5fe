"""Messages about extended attributes (RFC 8276 8.4)."""

from dataclasses import dataclass
from typing import Final

from gateway.rpc.xdr import U32, U64

EITHER: Final = 0
CREATE: Final = 1
REPLACE: Final = 2


@dataclass(slots=True)
class Value:
    """The value in GETXATTR4res"""

    value: bytes


@dataclass(slots=True)
class SetArgs:
    """SETXATTR4args"""

    option: U32
    name: bytes
    value: bytes


@dataclass(slots=True)
class ListArgs:
    """LISTXATTRS4args"""

    cookie: U64
    maxcount: U32


@dataclass(slots=True)
class ListResult:
    """LISTXATTRS4resok"""

    cookie: U64
    names: list[bytes]
    eof: bool
