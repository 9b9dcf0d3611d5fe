"""Messages that add, remove and move names (RFC 8881 18.4, 18.9 and 18.24 to 18.26)."""

from dataclasses import dataclass
from typing import ClassVar

from gateway.nfs.wire.basics import Bitmap, ChangeInfo, Fattr
from gateway.rpc.xdr import U32


@dataclass(slots=True)
class Regular:
    """createtype4 for NF4REG"""

    TAG: ClassVar[int] = 1


@dataclass(slots=True)
class Directory:
    """createtype4 for NF4DIR"""

    TAG: ClassVar[int] = 2


@dataclass(slots=True)
class BlockDevice:
    """createtype4 for NF4BLK"""

    TAG: ClassVar[int] = 3
    major: U32
    minor: U32


@dataclass(slots=True)
class CharacterDevice:
    """createtype4 for NF4CHR"""

    TAG: ClassVar[int] = 4
    major: U32
    minor: U32


@dataclass(slots=True)
class Symlink:
    """createtype4 for NF4LNK"""

    TAG: ClassVar[int] = 5
    target: bytes


@dataclass(slots=True)
class Socket:
    """createtype4 for NF4SOCK"""

    TAG: ClassVar[int] = 6


@dataclass(slots=True)
class Fifo:
    """createtype4 for NF4FIFO"""

    TAG: ClassVar[int] = 7


@dataclass(slots=True)
class CreateArgs:
    """CREATE4args"""

    what: Regular | Directory | BlockDevice | CharacterDevice | Symlink | Socket | Fifo
    name: bytes
    attributes: Fattr


@dataclass(slots=True)
class CreateResult:
    """CREATE4resok"""

    change: ChangeInfo
    attributes_set: Bitmap


@dataclass(slots=True)
class RenameArgs:
    """RENAME4args"""

    old: bytes
    new: bytes


@dataclass(slots=True)
class RenameResult:
    """RENAME4resok"""

    source: ChangeInfo
    target: ChangeInfo


@dataclass(slots=True)
class LinkTarget:
    """READLINK4resok"""

    target: bytes
