"""Messages about filehandles, names and attributes."""

from dataclasses import dataclass
from typing import ClassVar, Final

from gateway.nfs.wire.basics import Bitmap, Fattr, Filehandle, StateId, Verifier
from gateway.rpc.message import AUTH_SYS, RPCSEC_GSS
from gateway.rpc.xdr import U32, U64

ACCESS_READ: Final = 0x1
ACCESS_LOOKUP: Final = 0x2
ACCESS_MODIFY: Final = 0x4
ACCESS_EXTEND: Final = 0x8
ACCESS_DELETE: Final = 0x10
ACCESS_EXECUTE: Final = 0x20
ACCESS_XATTR_READ: Final = 0x40
ACCESS_XATTR_WRITE: Final = 0x80
ACCESS_XATTR_LIST: Final = 0x100

SECINFO_CURRENT: Final = 0
SECINFO_PARENT: Final = 1


@dataclass(slots=True)
class Handle:
    handle: Filehandle


@dataclass(slots=True)
class Name:
    name: bytes


@dataclass(slots=True)
class AccessArgs:
    wanted: U32


@dataclass(slots=True)
class AccessResult:
    supported: U32
    allowed: U32


@dataclass(slots=True)
class AttributeMask:
    mask: Bitmap


@dataclass(slots=True)
class SetAttrArgs:
    stateid: StateId
    attributes: Fattr


@dataclass(slots=True)
class ReadDirArgs:
    cookie: U64
    verifier: Verifier
    dircount: U32
    maxcount: U32
    mask: Bitmap


@dataclass(slots=True)
class DirectoryEntry:
    """In a reply each follows a TRUE, and a FALSE follows the last."""

    cookie: U64
    name: bytes
    attributes: Fattr


@dataclass(slots=True)
class SecinfoNoNameArgs:
    style: U32


@dataclass(slots=True)
class SysFlavor:
    TAG: ClassVar[int] = AUTH_SYS


@dataclass(slots=True)
class GssFlavor:
    TAG: ClassVar[int] = RPCSEC_GSS
    mechanism: bytes
    quality: U32
    service: U32


@dataclass(slots=True)
class SecinfoResult:
    flavors: list[SysFlavor | GssFlavor]
