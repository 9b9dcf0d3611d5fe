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
    """PUTFH4args and GETFH4resok"""

    handle: Filehandle


@dataclass(slots=True)
class Name:
    """The arguments of LOOKUP, LINK, REMOVE, SECINFO, GETXATTR and REMOVEXATTR."""

    name: bytes


@dataclass(slots=True)
class AccessArgs:
    """ACCESS4args"""

    wanted: U32


@dataclass(slots=True)
class AccessResult:
    """ACCESS4resok"""

    supported: U32
    allowed: U32


@dataclass(slots=True)
class AttributeMask:
    """GETATTR4args, and the attrsset of SETATTR4res"""

    mask: Bitmap


@dataclass(slots=True)
class SetAttrArgs:
    """SETATTR4args"""

    stateid: StateId
    attributes: Fattr


@dataclass(slots=True)
class ReadDirArgs:
    """READDIR4args"""

    cookie: U64
    verifier: Verifier
    dircount: U32
    maxcount: U32
    mask: Bitmap


@dataclass(slots=True)
class DirectoryEntry:
    """entry4. In a reply each follows a TRUE, and a FALSE follows the last."""

    cookie: U64
    name: bytes
    attributes: Fattr


@dataclass(slots=True)
class SecinfoNoNameArgs:
    """SECINFO_NO_NAME4args"""

    style: U32


@dataclass(slots=True)
class SysFlavor:
    """secinfo4 for AUTH_SYS"""

    TAG: ClassVar[int] = AUTH_SYS


@dataclass(slots=True)
class GssFlavor:
    """secinfo4 for RPCSEC_GSS"""

    TAG: ClassVar[int] = RPCSEC_GSS
    mechanism: bytes
    quality: U32
    service: U32


@dataclass(slots=True)
class SecinfoResult:
    """SECINFO4resok"""

    flavors: list[SysFlavor | GssFlavor]
