"""Messages that add, remove and move names (RFC 8881 18.4, 18.9 and 18.24 to 18.26)."""

from dataclasses import dataclass
from typing import ClassVar

from gateway.nfs.wire.basics import Bitmap, ChangeInfo, Fattr
from gateway.rpc.xdr import U32


@dataclass(slots=True)
class Regular:
    TAG: ClassVar[int] = 1


@dataclass(slots=True)
class Directory:
    TAG: ClassVar[int] = 2


@dataclass(slots=True)
class BlockDevice:
    TAG: ClassVar[int] = 3
    major: U32
    minor: U32


@dataclass(slots=True)
class CharacterDevice:
    TAG: ClassVar[int] = 4
    major: U32
    minor: U32


@dataclass(slots=True)
class Symlink:
    TAG: ClassVar[int] = 5
    target: bytes


@dataclass(slots=True)
class Socket:
    TAG: ClassVar[int] = 6


@dataclass(slots=True)
class Fifo:
    TAG: ClassVar[int] = 7


@dataclass(slots=True)
class CreateArgs:
    what: Regular | Directory | BlockDevice | CharacterDevice | Symlink | Socket | Fifo
    name: bytes
    attributes: Fattr


@dataclass(slots=True)
class CreateResult:
    change: ChangeInfo
    attributes_set: Bitmap


@dataclass(slots=True)
class RenameArgs:
    old: bytes
    new: bytes


@dataclass(slots=True)
class RenameResult:
    source: ChangeInfo
    target: ChangeInfo


@dataclass(slots=True)
class LinkTarget:
    target: bytes
