"""The table of attributes that a client can read, and encoding them as fattr4."""

import functools
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

from gateway.common import dos
from gateway.nfs import limits
from gateway.nfs.wire.basics import Ace, Acl41, Bitmap, bitmap_of, bits_of, numbers_in
from gateway.nfs.wire.numbers import Attr, FileType, Status
from gateway.rpc import xdr
from gateway.rpc.xdr import word
from gateway.view.interface.node import (
    MAX_NAME,
    PRIVATE_FILE_SYSTEM,
    Kind,
    Nfs4Ace,
    Nfs4Acl,
    Node,
    SpaceUsage,
    Stat,
)

_hyper = struct.Struct(">Q").pack
_two_hypers = struct.Struct(">QQ").pack
_seconds_and_nanoseconds = struct.Struct(">qI").pack

_TYPES = {
    Kind.FILE: FileType.REG,
    Kind.DIRECTORY: FileType.DIR,
    Kind.SYMLINK: FileType.LNK,
    Kind.FIFO: FileType.FIFO,
    Kind.SOCKET: FileType.SOCK,
}
_PERSISTENT_HANDLES = 0
_ALLOW_AND_DENY_ACES = 0x3
_ONLY_UTF8_NAMES = 0x2
# A directory's change attribute moves for reasons that have no order.
_CHANGE_IS_UNORDERED = 4

WRITE_ONLY = bits_of((Attr.TIME_ACCESS_SET, Attr.TIME_MODIFY_SET, Attr.MODE_UMASK))
# The verifier is kept in the database and not in the timestamps, so those can be set too.
_AT_EXCLUSIVE_CREATE = WRITE_ONLY | bits_of(
    (Attr.SIZE, Attr.ACL, Attr.DACL, Attr.MODE, Attr.OWNER, Attr.OWNER_GROUP, Attr.ARCHIVE,
     Attr.HIDDEN, Attr.SYSTEM, Attr.TIME_CREATE, Attr.UNCACHEABLE_FILE_DATA)
)  # fmt: skip

NO_ACL, _NO_USAGE = Nfs4Acl(0, ()), SpaceUsage(0, 0, 0)


@dataclass(slots=True)
class AttributeValues:
    """All that one file's attributes are made from.

    `acl` and `usage` are fetched only if they are asked for.
    """

    stat: Stat
    minor_version: int
    lease_seconds: int
    # RFC 8881 5.9. Under AUTH_SYS owners are numbers, which need no id mapping on the client.
    by_name: bool
    acl: Nfs4Acl = NO_ACL
    usage: SpaceUsage = _NO_USAGE


class Attribute(NamedTuple):
    """A row of the table: an attribute's encoder, and the minor version that brought it."""

    encode: Callable[[AttributeValues], bytes]
    since: int = 1


def _fixed(value: bytes, since: int = 1) -> Attribute:
    return Attribute(lambda _: value, since)


def _dos_bit(bit: int, since: int = 1) -> Attribute:
    return Attribute(lambda s: word(bool(s.stat.dos_attributes & bit)), since)


def _uncacheable(kind: Kind) -> Attribute:
    return Attribute(lambda s: word(s.stat.uncacheable and s.stat.kind is kind), since=2)


def _time(nanoseconds: int) -> bytes:
    return _seconds_and_nanoseconds(nanoseconds // 10**9, nanoseconds % 10**9)


def _aces(entries: tuple[Nfs4Ace, ...], by_name: bool) -> list[Ace]:
    return [Ace(a.type, a.flags, a.mask, ((by_name and a.name) or a.who).encode()) for a in entries]


def _acl(acl: Nfs4Acl, by_name: bool) -> bytes:
    return xdr.encode(_aces(acl.without_inherited_marks(), by_name), list[Ace])


def _dacl(acl: Nfs4Acl, by_name: bool) -> bytes:
    return xdr.encode(Acl41(acl.flags, _aces(acl.entries, by_name)))


def _of_acl(encode: Callable[[Nfs4Acl, bool], bytes]) -> Attribute:
    """Return the row of an ACL attribute, which caches its encoded forms.

    A large directory has only a handful of ACLs. Each form lasts while the view keeps the ACL.
    """
    forms = {by_name: WeakKeyDictionary[Nfs4Acl, bytes]() for by_name in (False, True)}

    def encoded(attrs: AttributeValues) -> bytes:
        known = forms[attrs.by_name]
        acl = attrs.acl
        return known.get(acl) or known.setdefault(acl, encode(acl, attrs.by_name))

    return Attribute(encoded)


@functools.lru_cache(maxsize=1024)
def _who(who: int | str) -> bytes:
    return xdr.opaque(str(who).encode())


def _bitmap(bits: int) -> bytes:
    return xdr.encode(bitmap_of(bits), Bitmap)


@functools.cache
def supported(minor_version: int) -> int:
    """Return supported_attrs, as bits."""
    readable = bits_of(n for n, attribute in ATTRIBUTES.items() if attribute.since <= minor_version)
    if minor_version < 2:
        return readable | WRITE_ONLY & ~(1 << Attr.MODE_UMASK)
    return readable | WRITE_ONLY


ATTRIBUTES: dict[int, Attribute] = {
    Attr.SUPPORTED_ATTRS: Attribute(lambda s: _bitmap(supported(s.minor_version))),
    Attr.TYPE: Attribute(lambda s: word(_TYPES[s.stat.kind])),
    Attr.FH_EXPIRE_TYPE: _fixed(word(_PERSISTENT_HANDLES)),
    Attr.CHANGE: Attribute(lambda s: _hyper(s.stat.change)),
    Attr.SIZE: Attribute(lambda s: _hyper(s.stat.size)),
    Attr.LINK_SUPPORT: _fixed(word(True)),
    Attr.SYMLINK_SUPPORT: _fixed(word(True)),
    Attr.NAMED_ATTR: _fixed(word(False)),
    Attr.FSID: Attribute(lambda s: _two_hypers(s.stat.file_system, 0)),
    Attr.UNIQUE_HANDLES: Attribute(lambda s: word(s.stat.file_system != PRIVATE_FILE_SYSTEM)),
    Attr.LEASE_TIME: Attribute(lambda s: word(s.lease_seconds)),
    Attr.RDATTR_ERROR: _fixed(word(Status.OK)),
    Attr.ACL: _of_acl(_acl),
    Attr.ACLSUPPORT: _fixed(word(_ALLOW_AND_DENY_ACES)),
    Attr.ARCHIVE: _dos_bit(dos.ARCHIVE),
    Attr.CANSETTIME: _fixed(word(True)),
    Attr.CASE_INSENSITIVE: _fixed(word(False)),
    Attr.CASE_PRESERVING: _fixed(word(True)),
    Attr.CHOWN_RESTRICTED: _fixed(word(True)),
    Attr.FILEHANDLE: Attribute(lambda s: xdr.opaque(s.stat.filehandle)),
    Attr.FILEID: Attribute(lambda s: _hyper(s.stat.number)),
    # SMB does not count inodes. Zeros are how `df -i` is told so.
    Attr.FILES_AVAIL: _fixed(_hyper(0)),
    Attr.FILES_FREE: _fixed(_hyper(0)),
    Attr.FILES_TOTAL: _fixed(_hyper(0)),
    Attr.HIDDEN: _dos_bit(dos.HIDDEN),
    Attr.HOMOGENEOUS: _fixed(word(True)),
    Attr.MAXFILESIZE: _fixed(_hyper(limits.MAX_FILE_SIZE)),
    Attr.MAXLINK: _fixed(word(1023)),
    Attr.MAXNAME: _fixed(word(MAX_NAME)),
    Attr.MAXREAD: _fixed(_hyper(limits.MAX_IO)),
    Attr.MAXWRITE: _fixed(_hyper(limits.MAX_IO)),
    Attr.MODE: Attribute(lambda s: word(s.stat.mode)),
    Attr.NO_TRUNC: _fixed(word(True)),
    Attr.NUMLINKS: Attribute(lambda s: word(s.stat.links)),
    Attr.OWNER: Attribute(lambda s: _who((s.by_name and s.stat.owner) or s.stat.uid)),
    Attr.OWNER_GROUP: Attribute(lambda s: _who((s.by_name and s.stat.group) or s.stat.gid)),
    Attr.RAWDEV: _fixed(word(0) + word(0)),
    Attr.SPACE_AVAIL: Attribute(lambda s: _hyper(s.usage.available)),
    Attr.SPACE_FREE: Attribute(lambda s: _hyper(s.usage.free)),
    Attr.SPACE_TOTAL: Attribute(lambda s: _hyper(s.usage.total)),
    Attr.SPACE_USED: Attribute(lambda s: _hyper(s.stat.used)),
    Attr.SYSTEM: _dos_bit(dos.SYSTEM),
    Attr.TIME_ACCESS: Attribute(lambda s: _time(s.stat.accessed)),
    Attr.TIME_CREATE: Attribute(lambda s: _time(s.stat.created)),
    Attr.TIME_DELTA: _fixed(_time(100)),
    Attr.TIME_METADATA: Attribute(lambda s: _time(s.stat.changed)),
    Attr.TIME_MODIFY: Attribute(lambda s: _time(s.stat.modified)),
    Attr.MOUNTED_ON_FILEID: Attribute(lambda s: _hyper(s.stat.mounted_on)),
    Attr.DACL: _of_acl(_dacl),
    Attr.SUPPATTR_EXCLCREAT: Attribute(
        lambda s: _bitmap(_AT_EXCLUSIVE_CREATE & supported(s.minor_version))
    ),
    Attr.FS_CHARSET_CAP: _fixed(word(_ONLY_UTF8_NAMES)),
    Attr.CHANGE_ATTR_TYPE: _fixed(word(_CHANGE_IS_UNORDERED), since=2),
    Attr.XATTR_SUPPORT: _fixed(word(True), since=2),
    Attr.OFFLINE: _dos_bit(dos.OFFLINE, since=2),
    Attr.UNCACHEABLE_FILE_DATA: _uncacheable(Kind.FILE),
    Attr.UNCACHEABLE_DIRENT_METADATA: _uncacheable(Kind.DIRECTORY),
}

_FROM_ACL = bits_of((Attr.ACL, Attr.DACL))
_FROM_USAGE = bits_of((Attr.SPACE_AVAIL, Attr.SPACE_FREE, Attr.SPACE_TOTAL))


class AttributeEncoder:
    """Encodes the supported part of a requested attribute mask, for any number of files."""

    def __init__(self, wanted: int, minor_version: int) -> None:
        self.bits = wanted & supported(minor_version)
        self.needs_acl = bool(self.bits & _FROM_ACL)
        self.needs_usage = bool(self.bits & _FROM_USAGE)
        self._mask = _bitmap(self.bits)
        self._encoders = [ATTRIBUTES[number].encode for number in numbers_in(self.bits)]

    async def complete(self, attrs: AttributeValues, node: Node) -> None:
        """Fetch the ACL and the space usage into `attrs`, if the mask needs them."""
        if self.needs_acl:
            attrs.acl = await node.acl()
        if self.needs_usage:
            attrs.usage = await node.statfs()

    def values(self, attrs: AttributeValues) -> bytes:
        return b"".join([encode(attrs) for encode in self._encoders])

    def encode(self, attrs: AttributeValues) -> bytes:
        values = self.values(attrs)
        return self._mask + word(len(values)) + values


cached_encoder = functools.lru_cache(maxsize=256)(AttributeEncoder)


def encode_failure(status: Status) -> bytes:
    """Return the rdattr_error that READDIR sends for unreadable attributes (RFC 8881 5.8.1.12)."""
    return _bitmap(1 << Attr.RDATTR_ERROR) + xdr.opaque(word(status))
