"""Messages about the contents of files (RFC 8881 18.3, 18.22 and 18.32; RFC 7862 15)."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Final

from gateway.nfs.wire.basics import StateId, Verifier
from gateway.rpc.xdr import U32, U64, AtMost

UNSTABLE: Final = 0
FILE_SYNC: Final = 2


@dataclass(slots=True)
class ReadArgs:
    stateid: StateId
    offset: U64
    count: U32


@dataclass(slots=True)
class ReadResult:
    eof: bool
    data: memoryview


@dataclass(slots=True)
class WriteArgs:
    stateid: StateId
    offset: U64
    stable: U32
    data: memoryview


@dataclass(slots=True)
class WriteResult:
    count: U32
    committed: U32
    verifier: Verifier


@dataclass(slots=True)
class CommitArgs:
    offset: U64
    count: U32


@dataclass(slots=True)
class CommitResult:
    verifier: Verifier


@dataclass(slots=True)
class Data:
    TAG: ClassVar[int] = 0
    offset: U64
    data: memoryview


@dataclass(slots=True)
class Hole:
    TAG: ClassVar[int] = 1
    offset: U64
    length: U64


@dataclass(slots=True)
class ReadPlusResult:
    eof: bool
    contents: list[Data | Hole]


@dataclass(slots=True)
class SeekArgs:
    stateid: StateId
    offset: U64
    what: U32


@dataclass(slots=True)
class SeekResult:
    eof: bool
    offset: U64


@dataclass(slots=True)
class RangeArgs:
    """Of ALLOCATE and DEALLOCATE."""

    stateid: StateId
    offset: U64
    length: U64


@dataclass(slots=True)
class CloneArgs:
    source: StateId
    target: StateId
    source_offset: U64
    target_offset: U64
    count: U64


@dataclass(slots=True)
class CopyArgs:
    """The source servers would follow, but a copy between servers is refused."""

    extent: CloneArgs
    consecutive: bool
    synchronous: bool
    source_servers: U32


@dataclass(slots=True)
class CopyResult:
    callback: Annotated[list[StateId], AtMost(1)]
    count: U64
    committed: U32
    verifier: Verifier
    consecutive: bool
    synchronous: bool
