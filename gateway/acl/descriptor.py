"""Self-relative security descriptors (MS-DTYP 2.4.6), without their SACL."""

import struct
from dataclasses import dataclass
from typing import Final

from gateway.acl.sid import EVERYONE, Sid, pack_sid, unpack_sid
from gateway.common.errors import Fault, FileError

ALLOW: Final = 0
DENY: Final = 1

OBJECT_INHERIT: Final = 0x1
CONTAINER_INHERIT: Final = 0x2
NO_PROPAGATE: Final = 0x4
INHERIT_ONLY: Final = 0x8
INHERITED: Final = 0x10

DACL_PRESENT: Final = 0x4
DACL_DEFAULTED: Final = 0x8
DACL_AUTO_INHERITED: Final = 0x400
DACL_PROTECTED: Final = 0x1000
SELF_RELATIVE: Final = 0x8000

# MS-DTYP 2.4.5: its length, header included, is a 16-bit field.
MAX_ACL_BYTES: Final = 0xFFFF

_HEADER = struct.Struct("<BxHIIII")
_ACL = struct.Struct("<BxHH2x")
_ACE = struct.Struct("<BBHI")

# MS-DTYP 2.4.4.1 lists the types. Those without a condition or an object come first.
_LAST_KNOWN_TYPE = 0x13
_DENYING_TYPES = frozenset({DENY, 0x6, 0xA, 0xC})
_OBJECT_TYPES = frozenset({0x5, 0x6, 0x7, 0x8, 0xB, 0xC, 0xF, 0x10})
_COMPOUND_TYPE = 0x4


@dataclass(frozen=True, slots=True)
class Ace:
    """An access control entry (MS-DTYP 2.4.4)."""

    type: int
    flags: int
    mask: int
    sid: Sid
    # The whole entry, for types that carry more than the fields above.
    original: bytes = b""

    @property
    def allows(self) -> bool:
        """Whether it grants rights.

        An allow entry with a condition or an object type never does.
        """
        return self.type == ALLOW

    @property
    def denies(self) -> bool:
        """Whether it denies rights, as every deny entry and every entry of an unknown type does."""
        return self.type in _DENYING_TYPES or self.type > _LAST_KNOWN_TYPE

    @property
    def applies_here(self) -> bool:
        return not self.flags & INHERIT_ONLY

    def pack(self) -> bytes:
        if self.original:
            return bytes([self.type, self.flags]) + self.original[2:]
        sid = pack_sid(self.sid)
        return _ACE.pack(self.type, self.flags, _ACE.size + len(sid), self.mask) + sid


@dataclass(frozen=True, slots=True)
class Descriptor:
    """A security descriptor's owner, group and DACL. None for the DACL allows everything."""

    owner: Sid | None
    group: Sid | None
    # None is the NULL DACL, which allows everything; an empty one allows nothing.
    dacl: tuple[Ace, ...] | None
    control: int = DACL_PRESENT

    @classmethod
    def unpack(cls, data: bytes) -> "Descriptor":
        """Parse a self-relative descriptor. Raises ValueError on anything malformed."""
        try:
            revision, control, owner, group, _, dacl = _HEADER.unpack_from(data)
            if revision != 1 or not control & SELF_RELATIVE:
                raise ValueError("not a self-relative security descriptor")
            return cls(
                owner=unpack_sid(data, owner) if owner else None,
                group=unpack_sid(data, group) if group else None,
                dacl=_unpack_acl(data, dacl) if dacl else _absent_dacl(control),
                control=control & ~SELF_RELATIVE,
            )
        except struct.error as error:
            raise ValueError("a security descriptor is cut short") from error

    def pack(self) -> bytes:
        parts = [
            pack_sid(self.owner) if self.owner else b"",
            pack_sid(self.group) if self.group else b"",
            b"",
            b"" if self.dacl is None else _pack_acl(self.dacl),
        ]
        offsets = []
        end = _HEADER.size
        for part in parts:
            offsets.append(end if part else 0)
            end += len(part)
        return _HEADER.pack(1, self.control | SELF_RELATIVE, *offsets) + b"".join(parts)


# Stands in for a descriptor that could not be read: it grants nobody anything.
CLOSED: Final = Descriptor(owner=None, group=None, dacl=())


def _absent_dacl(control: int) -> tuple[Ace, ...] | None:
    # Without DACL_PRESENT Windows allows everything and Samba nothing. Take the narrower.
    return None if control & DACL_PRESENT else ()


def _unpack_acl(data: bytes, start: int) -> tuple[Ace, ...]:
    _, size, count = _ACL.unpack_from(data, start)
    acl = data[start : start + size]
    aces = []
    offset = _ACL.size
    for _ in range(count):
        ace_type, flags, length, mask = _ACE.unpack_from(acl, offset)
        if length < _ACE.size or offset + length > len(acl):
            raise ValueError("an ACL entry overruns its ACL")
        entry = acl[offset : offset + length]
        original = b"" if ace_type in (ALLOW, DENY) else entry
        aces.append(Ace(ace_type, flags, mask, _trustee(ace_type, entry), original))
        offset += length
    return tuple(aces)


def _trustee(ace_type: int, entry: bytes) -> Sid:
    if ace_type > _LAST_KNOWN_TYPE or ace_type == _COMPOUND_TYPE:
        return EVERYONE  # The layout is unknown, so it could be meant for anyone.
    offset = _ACE.size
    if ace_type in _OBJECT_TYPES:
        (guids,) = struct.unpack_from("<I", entry, offset)
        offset += 4 + 16 * (guids & 3).bit_count()
    return unpack_sid(entry, offset)


def _pack_acl(aces: tuple[Ace, ...]) -> bytes:
    body = b"".join(ace.pack() for ace in aces)
    if _ACL.size + len(body) > MAX_ACL_BYTES:  # Inheritance and chmod add entries.
        raise FileError(Fault.NO_SPACE, f"an ACL of {len(aces)} entries is too large to store")
    revision = 4 if any(ace.type in _OBJECT_TYPES for ace in aces) else 2
    return _ACL.pack(revision, _ACL.size + len(body), len(aces)) + body
