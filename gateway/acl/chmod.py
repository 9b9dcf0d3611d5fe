"""What chmod may do to a Windows ACL: add entries of its own, and take just those away again.

To *shut* an ACL is to put entries in front that admit one account and then deny Everyone. The
entries behind them count again once those are gone.
"""

from dataclasses import replace
from itertools import takewhile

from gateway.acl import descriptor as nt
from gateway.acl import rights
from gateway.acl.descriptor import Ace, Descriptor
from gateway.acl.inheritance import PASSED_ON
from gateway.acl.sid import (
    CREATOR_GROUP,
    CREATOR_OWNER,
    EVERYONE,
    OWNER_RIGHTS,
    ROOT,
    SUPERUSERS,
    Sid,
)
from gateway.acl.token import TokenSids

_EVERYTHING = (Ace(nt.ALLOW, 0, rights.ALL, EVERYONE),)
_OF_THE_OWNER = (CREATOR_OWNER, OWNER_RIGHTS)


def ends_all_access(ace: Ace) -> bool:
    return (ace.type, ace.mask, ace.sid) == (nt.DENY, rights.ALL, EVERYONE) and ace.applies_here


def live_part(descriptor: Descriptor) -> Descriptor:
    """Return the descriptor with only the entries before any that denies Everyone everything."""
    if descriptor.dacl is None:
        return descriptor
    return replace(
        descriptor, dacl=(*takewhile(lambda a: not ends_all_access(a), descriptor.dacl),)
    )


def sole_user(descriptor: Descriptor) -> Sid | None:
    """Return the only user or group that the ACL admits, superusers aside. None if it has more."""
    if (entries := live_part(descriptor).dacl) is None:
        return None
    if is_shut(descriptor):
        return entries[0].sid
    owner = descriptor.owner
    named = {owner if ace.sid in _OF_THE_OWNER else ace.sid for ace in entries if not ace.denies}
    first, *others = named - SUPERUSERS or named & {ROOT} or {owner}
    return None if others else first


def is_shut(descriptor: Descriptor) -> bool:
    front = live_part(descriptor).dacl or ()
    return len({ace.sid for ace in front}) == 1 and len(descriptor.dacl or ()) > len(front) + 1


def passes_on_past_its_end(descriptor: Descriptor) -> bool:
    """Return whether a shut directory's new files would be open, as under earlier releases."""
    if not (descriptor.dacl and is_shut(descriptor)):
        return False
    end, *rest = descriptor.dacl[len(live_part(descriptor).dacl or ()) :]
    return any(ace.flags & PASSED_ON & ~end.flags for ace in rest)


def shut(descriptor: Descriptor, user: Sid, token: TokenSids) -> Descriptor:
    """Shut out all but one user, who keeps what the ACL gives their token and passes on to it."""
    if sole_user(descriptor) == user:
        if not passes_on_past_its_end(descriptor):
            return descriptor
        descriptor = reopened(descriptor)
    rest = _EVERYTHING if descriptor.dacl is None else descriptor.dacl
    front, passed_on = [], 0
    for ace in rest:
        passed_on |= ace.flags & PASSED_ON
        is_theirs = token.meets(ace) or (ace.sid == OWNER_RIGHTS and descriptor.owner == user)
        is_for_their_files = ace.sid in (*_OF_THE_OWNER, CREATOR_GROUP) and ace.flags & PASSED_ON
        if (is_theirs or is_for_their_files) and (ace.allows or ace.denies):
            flags = ace.flags & ~nt.INHERITED | (0 if is_theirs else nt.INHERIT_ONLY)
            front.append(Ace(nt.ALLOW if ace.allows else nt.DENY, flags, ace.mask, user))
    if not any(ace.allows for ace in front):
        front.append(Ace(nt.ALLOW, 0, 0, user))  # Or it would not say whose it is.
    end = Ace(nt.DENY, passed_on, rights.ALL, EVERYONE)
    return replace(descriptor, dacl=(*dict.fromkeys(front), end, *rest))


def reopened(descriptor: Descriptor, inheritable: tuple[Ace, ...] = ()) -> Descriptor:
    """Undo `shut`. Entries in front that are `inheritable` stay, unless they stand behind too.

    That is for an ACL that was inherited shut, which has only the first of two like entries.
    """
    if not (descriptor.dacl and is_shut(descriptor)):
        return descriptor
    front = live_part(descriptor).dacl or ()
    rest = descriptor.dacl[len(front) + 1 :]
    kept = [ace for ace in front if ace in inheritable and ace not in rest]
    return replace(descriptor, dacl=(*rest, *kept))


def with_owner_read(descriptor: Descriptor, may_read: bool) -> Descriptor:
    """Add or remove a first entry that keeps a private file's owner from reading it."""
    if not (descriptor.owner and descriptor.dacl):
        return descriptor
    denial = Ace(nt.DENY, 0, rights.READ_DATA, descriptor.owner)
    if not may_read:
        return replace(descriptor, dacl=(denial, *descriptor.dacl))
    return replace(descriptor, dacl=descriptor.dacl[descriptor.dacl[0] == denial :])


def execute_grant(owner: Sid) -> Ace:
    return Ace(nt.ALLOW, 0, rights.EXECUTE, owner)


def with_owner_execute(descriptor: Descriptor, owners_token: TokenSids) -> Descriptor:
    """Give the owner the right to execute, unless they have it or an entry denies it."""
    if descriptor.dacl is None or not descriptor.owner:
        return descriptor
    for ace in live_part(descriptor).dacl or ():
        if ace.applies_here and owners_token.meets(ace) and ace.mask & rights.EXECUTE:
            return descriptor
    return with_entry(descriptor, execute_grant(descriptor.owner))


def with_entry(descriptor: Descriptor, grant: Ace) -> Descriptor:
    """Add an allow entry, behind the deny entries that come first."""
    dacl = descriptor.dacl or ()
    at = next((index for index, ace in enumerate(dacl) if not ace.denies), len(dacl))
    return replace(descriptor, dacl=(*dacl[:at], grant, *dacl[at:]))


def handed_over(descriptor: Descriptor, old: Sid, new: Sid) -> Descriptor:
    """Give one user's entries to another."""
    if descriptor.dacl is None:
        return descriptor
    moved = (replace(a, sid=new) if a.sid == old and not a.original else a for a in descriptor.dacl)
    return replace(descriptor, dacl=(*moved,))
