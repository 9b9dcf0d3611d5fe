"""POSIX ACLs, read from and written as the descriptors that Samba makes of them."""

import functools
import operator
from collections.abc import Set
from dataclasses import dataclass, field, replace

from gateway.acl import descriptor as nt
from gateway.acl import rights
from gateway.acl.check import posix_owner_entry
from gateway.acl.descriptor import Ace, Descriptor
from gateway.acl.inheritance import PASSED_ON
from gateway.acl.sid import CREATOR_GROUP, CREATOR_OWNER, EVERYONE, Sid


@dataclass(frozen=True, slots=True)
class PosixAcl:
    """A POSIX ACL, each value of which is three bits, rwx.

    SMB shows no mask, only entries with the mask applied.
    """

    owner: int = 0
    group: int = 0
    other: int = 0
    named: dict[Sid, int] = field(default_factory=dict)

    @property
    def mode(self) -> int:
        group_class = self.group
        for bits in self.named.values():
            group_class |= bits
        return self.owner << 6 | group_class << 3 | self.other

    def limited_to(self, mode: int) -> "PosixAcl":
        """Return the access ACL that a file created with this mode gets from this default ACL."""
        named = {sid: bits & mode >> 3 for sid, bits in self.named.items()}
        return PosixAcl(self.owner & mode >> 6, self.group & mode >> 3, self.other & mode, named)

    def executable_for(self, classes: int) -> "PosixAcl":
        """Return the ACL in which those may execute who may read, and whose bit is in `classes`."""

        def widened(bits: int, bit: int) -> int:
            return bits | 1 if classes & bit and bits & 4 else bits

        named = {sid: widened(bits, 0o010) for sid, bits in self.named.items()}
        group, other = widened(self.group, 0o010), widened(self.other, 0o001)
        return PosixAcl(widened(self.owner, 0o100), group, other, named)

    def with_mode(self, mode: int) -> "PosixAcl":
        """Return the ACL after a chmod.

        The group bits limit the named entries. Those that no entry holds go to the owning group.
        """
        limited = self.limited_to(mode)
        group = limited.group | (mode & ~limited.mode) >> 3 & 0o7
        return PosixAcl(mode >> 6 & 0o7, group, mode & 0o7, limited.named)


def always_kept(is_directory: bool) -> int:
    """Return the mode bits that Samba leaves an owner, whatever ACL is set."""
    return 0o700 if is_directory else 0o400


def access_acl(descriptor: Descriptor) -> PosixAcl:
    bits = _bits_by_sid([ace for ace in descriptor.dacl or () if ace.applies_here])
    # Samba repeats the owner and the owning group as named entries whenever it sets an ACL.
    owner = posix_owner_entry(descriptor)
    named = {
        s: b for s, b in bits.items() if s not in (descriptor.owner, descriptor.group, EVERYONE)
    }
    return PosixAcl(
        rights.to_mode_bits(owner.mask) if owner else 0,
        bits.get(descriptor.group, 0) if descriptor.group else 0,
        bits.get(EVERYONE, 0),
        named,
    )


def default_acl(descriptor: Descriptor) -> PosixAcl | None:
    bits = _bits_by_sid([ace for ace in descriptor.dacl or () if ace.flags & PASSED_ON])
    if not bits:
        return None
    return PosixAcl(
        bits.pop(CREATOR_OWNER, 0), bits.pop(CREATOR_GROUP, 0), bits.pop(EVERYONE, 0), bits
    )


def describe(owner: Sid, group: Sid, access: PosixAcl, default: PosixAcl | None) -> Descriptor:
    entries = _entries(access, owner, group)
    if default:
        inheritable = _entries(default, CREATOR_OWNER, CREATOR_GROUP)
        entries += [replace(ace, flags=PASSED_ON | nt.INHERIT_ONLY) for ace in inheritable]
    return Descriptor(owner, group, tuple(entries), nt.DACL_PRESENT | nt.DACL_PROTECTED)


def is_same(one: Descriptor, other: Descriptor) -> bool:
    def meaning(descriptor: Descriptor) -> tuple[object, ...]:
        return descriptor.owner, descriptor.group, access_acl(descriptor), default_acl(descriptor)

    return meaning(one) == meaning(other)


def with_owners_pinned(descriptor: Descriptor, token: Set[Sid], is_setgid: bool) -> Descriptor:
    """Name a directory's owner and group in its default ACL, with the rights they have anyway.

    Otherwise Samba names them itself, and gives them the rights of each new file's own owner and
    group.
    """
    default = default_acl(descriptor)
    owner = descriptor.owner
    group = descriptor.group
    if not (default and owner and group):
        return descriptor
    groups = dict(default.named)
    if is_setgid:
        groups[group] = groups.get(group, 0) | default.group
    held = [bits for sid, bits in groups.items() if sid in token]
    own = functools.reduce(operator.or_, held) if held else default.other
    named = {owner: own, group: groups.get(group, default.other), **default.named}
    return describe(owner, group, access_acl(descriptor), replace(default, named=named))


def _bits_by_sid(entries: list[Ace]) -> dict[Sid, int]:
    bits: dict[Sid, int] = {}
    for ace in entries:
        bits[ace.sid] = bits.get(ace.sid, 0) | rights.to_mode_bits(ace.mask)
    return bits


def _entries(acl: PosixAcl, owner: Sid, group: Sid) -> list[Ace]:
    bits = {**acl.named, owner: acl.owner, group: acl.group | acl.named.get(group, 0)}
    bits[EVERYONE] = acl.other
    return [Ace(nt.ALLOW, 0, rights.of_mode_bits(rwx), sid) for sid, rwx in bits.items()]
