"""NFSv4 ACLs that a client sets, as descriptors."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from gateway.acl import descriptor as nt
from gateway.acl import nfs4, posix, rights, sid
from gateway.acl.descriptor import Ace, Descriptor
from gateway.acl.inheritance import PASSED_ON
from gateway.acl.nfs4 import Nfs4Ace
from gateway.acl.principal import Principal, Principals
from gateway.acl.sid import Sid
from gateway.common.errors import Fault, FileError

_SPECIAL = {who: named for named, who in nfs4.SPECIAL.items()}
_CREATORS = {who: named for named, who in nfs4.CREATORS.items()}


def unix_ids_in(entries: Iterable[Nfs4Ace]) -> set[Principal]:
    return {principal for entry in entries if (principal := _unix_id(entry))}


def to_windows(
    entries: Iterable[Nfs4Ace],
    flags: int | None,
    old: Descriptor,
    principals: Principals,
    sids: Mapping[Principal, Sid],
    is_directory: bool,
) -> Descriptor:
    """Return the descriptor for an NFSv4 ACL that a client sets, on a share with Windows ACLs.

    `flags` come with `dacl`, and are None with `acl`, which has no word for inheritance either. An
    entry that comes back as it was shown is kept whole, with all that NFS cannot express.
    """

    def as_a_client_sees(entry: Nfs4Ace) -> Nfs4Ace:
        unseen = 0 if entry.who.isdigit() else nfs4.IDENTIFIER_GROUP
        if flags is None:
            unseen |= nfs4.INHERITED
        if is_directory:
            return replace(entry, flags=entry.flags & ~unseen)
        unseen |= nfs4.INHERITANCE & ~nt.INHERIT_ONLY  # nfs4_setfacl drops these from files.
        return replace(entry, flags=entry.flags & ~unseen, mask=entry.mask & ~rights.DELETE_CHILD)

    unclaimed: dict[Nfs4Ace, list[Ace]] = {}
    unshown = []
    for ace in old.dacl or ():
        if ace.allows or ace.denies:
            unclaimed.setdefault(as_a_client_sees(nfs4.convert(ace, principals)), []).append(ace)
        else:
            unshown.append(ace)
    dacl: list[Ace] = []
    for entry in entries:
        same = unclaimed.get(as_a_client_sees(entry))
        dacl += [same.pop(0)] if same else _aces(entry, old, sids)
    if any(unclaimed.values()):  # Rights are being taken away, and so go those that were not shown.
        unshown = []
    control = old.control | nt.DACL_PRESENT
    for bit, flag in nfs4.ACL_FLAGS.items() if flags is not None else ():
        control = control | bit if flag & (flags or 0) else control & ~bit
    if sum(len(ace.pack()) for ace in dacl + unshown) > nt.MAX_ACL_BYTES - 1024:
        raise FileError(Fault.NO_SPACE)
    return replace(old, dacl=(*dacl, *unshown), control=control)


def to_posix(
    entries: Iterable[Nfs4Ace], old: Descriptor, sids: Mapping[Principal, Sid], is_directory: bool
) -> Descriptor:
    assert old.owner
    assert old.group
    aces = [ace for entry in entries for ace in _aces(entry, old, sids)]
    users = {named for principal, named in sids.items() if not principal.is_group}
    access = _posix_acl([ace for ace in aces if ace.applies_here], old.owner, old.group, users)
    default = None
    if is_directory and (inheritable := [ace for ace in aces if ace.flags & PASSED_ON]):
        default = _posix_acl(inheritable, sid.CREATOR_OWNER, sid.CREATOR_GROUP, users)
    return posix.describe(old.owner, old.group, access, default)


def _posix_acl(aces: list[Ace], owner: Sid, group: Sid, users: set[Sid]) -> posix.PosixAcl:
    def bits(who: Sid, until: int = len(aces)) -> int:
        granted = denied = 0
        for ace in aces[:until]:
            if ace.sid in (who, sid.EVERYONE):
                granted |= ace.mask & ~denied if ace.allows else 0
                denied |= ace.mask & ~granted if ace.denies else 0
        # POSIX has one bit for both rights to write.
        may_write = granted & rights.WRITE_DATA and not denied & rights.APPEND_DATA
        return rights.to_mode_bits(granted) & (0o7 if may_write else 0o5)

    others = {group, *(ace.sid for ace in aces)} - {owner, sid.EVERYONE}
    for index, ace in enumerate(aces):
        # In POSIX no group can take away what a user has by name or through another group.
        if ace.denies and ace.sid in others - users:
            taken = rights.to_mode_bits(ace.mask) & ~bits(ace.sid, index)
            if any(taken & bits(other) & ~bits(other, index) for other in others):
                raise FileError(Fault.INVALID)

    named = {ace.sid: bits(ace.sid) for ace in aces if ace.sid not in (owner, group, sid.EVERYONE)}
    return posix.PosixAcl(bits(owner), bits(group), bits(sid.EVERYONE), named)


def _unix_id(entry: Nfs4Ace) -> Principal | None:
    if (
        entry.who.isascii()
        and entry.who.isdigit()
        and len(entry.who) <= 10
        and int(entry.who) < 2**32
    ):
        return Principal(bool(entry.flags & nfs4.IDENTIFIER_GROUP), int(entry.who))
    return None


def _aces(entry: Nfs4Ace, old: Descriptor, sids: Mapping[Principal, Sid]) -> list[Ace]:
    if entry.type not in (nfs4.ALLOW, nfs4.DENY):
        raise FileError(Fault.BAD_ATTRIBUTE)
    flags = entry.flags & nfs4.INHERITANCE
    if entry.flags & nfs4.INHERITED:
        flags |= nt.INHERITED
    ace = Ace(entry.type, flags, entry.mask & rights.ALL, Sid(entry.who))
    if entry.who in _CREATORS:
        # Windows needs two entries: one for this file's owner, and one for each new file's.
        holder = old.owner if _CREATORS[entry.who] == sid.CREATOR_OWNER else old.group
        aces = []
        if holder and ace.applies_here:
            aces.append(replace(ace, flags=flags & nt.INHERITED, sid=holder))
        if flags & PASSED_ON:
            aces.append(replace(ace, flags=flags | nt.INHERIT_ONLY, sid=_CREATORS[entry.who]))
        return aces
    if principal := _unix_id(entry):
        return [replace(ace, sid=sids[principal])]
    if entry.who in _SPECIAL or sid.is_sid(entry.who):
        return [replace(ace, sid=_SPECIAL.get(entry.who, ace.sid))]
    raise FileError(Fault.BAD_OWNER)
