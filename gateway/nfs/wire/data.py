"""Messages about the contents of files (RFC 8881 18.3, 18.22 and 18.32; RFC 7862 15)."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Final

from gateway.nfs.wire.basics import StateId, Verifier
from gateway.rpc.xdr import U32, U64, AtMost

UNSTABLE: Final = 0
FILE_SYNC: Final = 2


@dataclass(slots=True)
class ReadArgs:
    """READ4args and READ_PLUS4args"""

    stateid: StateId
    offset: U64
    count: U32


@dataclass(slots=True)
class ReadResult:
    """READ4resok"""

    eof: bool
    data: memoryview


@dataclass(slots=True)
class WriteArgs:
    """WRITE4args"""

    stateid: StateId
    offset: U64
    stable: U32
    data: memoryview


@dataclass(slots=True)
class WriteResult:
    """WRITE4resok"""

    count: U32
    committed: U32
    verifier: Verifier


@dataclass(slots=True)
class CommitArgs:
    """COMMIT4args"""

    offset: U64
    count: U32


@dataclass(slots=True)
class CommitResult:
    """COMMIT4resok"""

    verifier: Verifier


@dataclass(slots=True)
class Data:
    """data4, as NFS4_CONTENT_DATA"""

    TAG: ClassVar[int] = 0
    offset: U64
    data: memoryview


@dataclass(slots=True)
class Hole:
    """data_info4, as NFS4_CONTENT_HOLE"""

    TAG: ClassVar[int] = 1
    offset: U64
    length: U64


@dataclass(slots=True)
class ReadPlusResult:
    """read_plus_res4"""

    eof: bool
    contents: list[Data | Hole]


@dataclass(slots=True)
class SeekArgs:
    """SEEK4args"""

    stateid: StateId
    offset: U64
    what: U32


@dataclass(slots=True)
class SeekResult:
    """seek_res4"""

    eof: bool
    offset: U64


@dataclass(slots=True)
class RangeArgs:
    """ALLOCATE4args and DEALLOCATE4args"""

    stateid: StateId
    offset: U64
    length: U64


@dataclass(slots=True)
class CloneArgs:
    """CLONE4args"""

    source: StateId
    target: StateId
    source_offset: U64
    target_offset: U64
    count: U64


@dataclass(slots=True)
class CopyArgs:
    """COPY4args, up to the count of source servers, since a copy between servers is refused."""

    extent: CloneArgs
    consecutive: bool
    synchronous: bool
    source_servers: U32


@dataclass(slots=True)
class CopyResult:
    """COPY4resok"""

    callback: Annotated[list[StateId], AtMost(1)]
    count: U64
    committed: U32
    verifier: Verifier
    consecutive: bool
    synchronous: bool
