"""Descriptors as NFSv4 ACLs (RFC 8881 6.2.1)."""

from dataclasses import dataclass, field, replace
from typing import Final

from gateway.acl import descriptor as nt
from gateway.acl import rights, sid
from gateway.acl.check import posix_owner_entry
from gateway.acl.descriptor import Ace, Descriptor
from gateway.acl.principal import Principals

ALLOW: Final = 0
DENY: Final = 1

IDENTIFIER_GROUP: Final = 0x40
INHERITED: Final = 0x80
# The four inheritance flags have the same values in both models.
INHERITANCE = nt.OBJECT_INHERIT | nt.CONTAINER_INHERIT | nt.NO_PROPAGATE | nt.INHERIT_ONLY

ACL_FLAGS = {nt.DACL_AUTO_INHERITED: 0x1, nt.DACL_PROTECTED: 0x2, nt.DACL_DEFAULTED: 0x4}
SPECIAL = {sid.EVERYONE: "EVERYONE@", sid.AUTHENTICATED_USERS: "AUTHENTICATED@"}
CREATORS = {sid.CREATOR_OWNER: "OWNER@", sid.CREATOR_GROUP: "GROUP@"}
_MODE_RIGHTS = rights.READ_DATA | rights.WRITE_DATA | rights.APPEND_DATA | rights.EXECUTE


@dataclass(frozen=True, slots=True)
class Nfs4Ace:
    """One entry of an NFSv4 ACL."""

    type: int
    flags: int
    mask: int
    who: str
    # What takes the place of `who` under Kerberos, if anything does.
    name: str = field(default="", compare=False)


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class Nfs4Acl:
    """An NFSv4 ACL. It is compared by identity, so that its encoded form is quick to find."""

    flags: int
    entries: tuple[Nfs4Ace, ...]

    def without_inherited_marks(self) -> tuple[Nfs4Ace, ...]:
        """Return the entries for `acl`, which has no inherited flag (RFC 8881 6.4.3.2)."""
        return tuple(replace(ace, flags=ace.flags & ~INHERITED) for ace in self.entries)


def from_windows(descriptor: Descriptor, principals: Principals) -> Nfs4Acl:
    """Convert a Windows ACL entry for entry.

    A SID without a Unix id is named by its string form.
    """
    dacl = descriptor.dacl
    if dacl is None:
        dacl = (Ace(nt.ALLOW, 0, rights.ALL, sid.EVERYONE),)
    entries = tuple(convert(ace, principals) for ace in dacl if ace.allows or ace.denies)
    flags = sum(ours for theirs, ours in ACL_FLAGS.items() if descriptor.control & theirs)
    return Nfs4Acl(flags, entries)


def from_posix(descriptor: Descriptor, principals: Principals) -> Nfs4Acl:
    """Convert a POSIX ACL class by class, with deny entries where a later class gives more."""
    users: list[Nfs4Ace] = []
    groups: list[Nfs4Ace] = []
    others: list[Nfs4Ace] = []
    defaults: list[Nfs4Ace] = []
    owner = posix_owner_entry(descriptor)
    for ace in descriptor.dacl or ():
        entry = convert(ace, principals)
        if ace.flags & (nt.OBJECT_INHERIT | nt.CONTAINER_INHERIT):
            defaults.append(replace(entry, flags=entry.flags | nt.INHERIT_ONLY))
        is_repeat = ace.sid == descriptor.owner and ace is not owner
        if not ace.applies_here or is_repeat:
            continue
        mask = entry.mask & ~(rights.WRITE_DAC | rights.WRITE_OWNER)
        entry = replace(entry, flags=entry.flags & IDENTIFIER_GROUP, mask=mask)
        if ace is owner:
            users.insert(0, Nfs4Ace(ALLOW, 0, mask | rights.WRITE_DAC, "OWNER@"))
        elif ace.sid == descriptor.group:
            groups.insert(0, Nfs4Ace(ALLOW, IDENTIFIER_GROUP, mask, "GROUP@"))
        elif ace.sid == sid.EVERYONE:
            others.append(entry)
        else:
            (groups if entry.flags & IDENTIFIER_GROUP else users).append(entry)
    entries = [
        *(ace for user in users for ace in (user, *_denials([user], groups + others))),
        *groups,
        *_denials(groups, others),
        *others,
        *defaults,
    ]
    return Nfs4Acl(ACL_FLAGS[nt.DACL_PROTECTED], tuple(dict.fromkeys(entries)))


def _denials(earlier: list[Nfs4Ace], later: list[Nfs4Ace]) -> list[Nfs4Ace]:
    offered = 0
    for ace in later:
        offered |= ace.mask & _MODE_RIGHTS
    return [replace(a, type=DENY, mask=offered & ~a.mask) for a in earlier if offered & ~a.mask]


def convert(ace: Ace, principals: Principals) -> Nfs4Ace:
    flags = ace.flags & INHERITANCE | (INHERITED if ace.flags & nt.INHERITED else 0)
    principal = principals.get(ace.sid)
    name = ""
    if ace.sid in SPECIAL:
        who = SPECIAL[ace.sid]
    elif ace.sid in CREATORS and not ace.applies_here:
        who = CREATORS[ace.sid]
    else:
        who = ace.sid if principal is None or principal.unix_id is None else str(principal.unix_id)
        flags |= IDENTIFIER_GROUP if principal and principal.is_group else 0
        name = principal.name if principal else ""
    return Nfs4Ace(ALLOW if ace.allows else DENY, flags, rights.expand_generic(ace.mask), who, name)
