"""The table of attributes that a client can set, and decoding them."""

import time
from collections.abc import Callable
from typing import Any

from gateway.common import dos
from gateway.nfs import limits
from gateway.nfs.attributes import encode
from gateway.nfs.errors import LimitError, NfsError
from gateway.nfs.wire.basics import (
    Ace,
    Acl41,
    Fattr,
    ModeAndUmask,
    Time,
    bits_in,
    bits_of,
    numbers_in,
)
from gateway.nfs.wire.numbers import Attr, Status
from gateway.rpc import xdr
from gateway.view.interface.changes import NewAttributes, Who
from gateway.view.interface.node import Kind, Nfs4Ace

_Store = Callable[[NewAttributes, Any], None]

# Where in an attribute the number of its entries stands.
_ACL_COUNT_AT: dict[int, int] = {Attr.ACL: 0, Attr.DACL: 4}


def _into(name: str, convert: Callable[[Any], object]) -> _Store:
    return lambda changes, value: setattr(changes, name, convert(value))


def _dos_bit(bit: int) -> _Store:
    return lambda changes, value: changes.dos_bits.update({bit: value})


def _uncacheable(kind: Kind) -> _Store:
    return lambda changes, value: changes.uncacheable.update({kind: value})


def _size(size: int) -> int:
    if size > limits.MAX_FILE_SIZE:
        raise NfsError(Status.FBIG)
    return size


def _mode(mode: int) -> int:
    if mode & ~0o7777:
        raise NfsError(Status.INVAL)
    return mode


def _who(who: bytes) -> Who:
    if not who:
        raise NfsError(Status.INVAL)
    if who.isdigit() and len(who) <= 10 and int(who) < 2**32:
        return int(who)
    if b"@" not in who or len(who) > limits.MAX_OWNER:
        raise NfsError(Status.BADOWNER)
    return who.decode(errors="replace")


def _time(given: Time | None) -> int:
    if given is None:
        return time.time_ns()
    if given.nanoseconds >= 10**9:
        raise NfsError(Status.INVAL)
    return given.seconds * 10**9 + given.nanoseconds


def _aces(aces: list[Ace]) -> list[Nfs4Ace]:
    if any(len(ace.who) > limits.MAX_OWNER for ace in aces):
        raise NfsError(Status.BADOWNER)
    return [Nfs4Ace(a.type, a.flags, a.mask, a.who.decode(errors="replace")) for a in aces]


def _dacl(changes: NewAttributes, acl: Acl41) -> None:
    changes.acl = _aces(acl.entries)
    changes.acl_flags = acl.flags


def _mode_and_umask(changes: NewAttributes, given: ModeAndUmask) -> None:
    if given.umask & ~0o777 or changes.mode is not None:
        raise NfsError(Status.INVAL)
    changes.mode = _mode(given.mode)
    changes.umask = given.umask


_SETTABLE: dict[int, tuple[Any, _Store]] = {
    Attr.SIZE: (xdr.U64, _into("size", _size)),
    Attr.ACL: (list[Ace], _into("acl", _aces)),
    Attr.ARCHIVE: (bool, _dos_bit(dos.ARCHIVE)),
    Attr.HIDDEN: (bool, _dos_bit(dos.HIDDEN)),
    Attr.MODE: (xdr.U32, _into("mode", _mode)),
    Attr.OWNER: (bytes, _into("owner", _who)),
    Attr.OWNER_GROUP: (bytes, _into("group", _who)),
    Attr.SYSTEM: (bool, _dos_bit(dos.SYSTEM)),
    Attr.TIME_ACCESS_SET: (Time | None, _into("accessed", _time)),
    Attr.TIME_CREATE: (Time, _into("created", _time)),
    Attr.TIME_MODIFY_SET: (Time | None, _into("modified", _time)),
    Attr.DACL: (Acl41, _dacl),
    Attr.MODE_UMASK: (ModeAndUmask, _mode_and_umask),
    Attr.UNCACHEABLE_FILE_DATA: (bool, _uncacheable(Kind.FILE)),
    Attr.UNCACHEABLE_DIRENT_METADATA: (bool, _uncacheable(Kind.DIRECTORY)),
}


def decode_settable(given: Fattr, minor_version: int, at_create: bool) -> NewAttributes:
    """Decode the fattr4 of a SETATTR, or with `at_create` that of a CREATE or OPEN."""
    bits = bits_in(given.mask)
    if bits & ~encode.supported(minor_version):
        raise NfsError(Status.ATTRNOTSUPP)
    if bits & ~bits_of(_SETTABLE) or (bits >> Attr.MODE_UMASK & 1 and not at_create):
        raise NfsError(Status.INVAL)
    changes = NewAttributes()
    reader = xdr.Reader(given.values)
    for number in numbers_in(bits):
        kind, store = _SETTABLE[number]
        if number in _ACL_COUNT_AT:
            _require_few_entries(reader.data[reader.offset + _ACL_COUNT_AT[number] :])
        store(changes, xdr.codec(kind).read(reader))
    if reader.remaining:
        raise xdr.XdrError("there are more values than attributes")
    return changes


def _require_few_entries(array: memoryview) -> None:
    """Refuse an ACL with too many entries, before any is decoded.

    A count that the data could not hold is left to fail as bad XDR.
    """
    if limits.MAX_ACL_ENTRIES < xdr.Reader(array).word() < len(array):
        raise LimitError(Status.NOSPC, "entries in an ACL")


def is_only_touch(given: Fattr) -> bool:
    """Whether these are just a size, and the server's own time as the time of modification."""
    is_those = bits_in(given.mask) == bits_of((Attr.SIZE, Attr.TIME_MODIFY_SET))
    return is_those and given.values[8:] == xdr.word(False)
