"""The ACLs of new files on a share with Windows ACLs."""

from dataclasses import replace

from gateway.acl import descriptor as nt
from gateway.acl import rights
from gateway.acl.descriptor import Ace, Descriptor
from gateway.acl.sid import (
    ADMINISTRATORS,
    CREATOR_GROUP,
    CREATOR_OWNER,
    OWNER_RIGHTS,
    ROOT,
    SIGNED_IN,
    SYSTEM,
    Sid,
)
from gateway.acl.token import TokenSids

PASSED_ON = nt.OBJECT_INHERIT | nt.CONTAINER_INHERIT


def inherit(parent: Descriptor, owner: Sid, group: Sid, is_directory: bool) -> Descriptor:
    """Return the descriptor that a new file inherits (MS-DTYP 2.5.3.4.4).

    As in Samba, entries are marked as inherited only under a marked ACL.
    """
    automatic = parent.control & nt.DACL_AUTO_INHERITED
    mark = nt.INHERITED if automatic else 0
    creators = {CREATOR_OWNER: owner, CREATOR_GROUP: group}
    entries = []
    for ace in parent.dacl or ():
        applies = ace.flags & (nt.CONTAINER_INHERIT if is_directory else nt.OBJECT_INHERIT)
        passed_on = ace.flags & PASSED_ON if is_directory and not ace.flags & nt.NO_PROPAGATE else 0
        here = replace(ace, flags=mark)
        if not ace.original:
            mask = rights.expand_generic(ace.mask)
            here = replace(here, sid=creators.get(ace.sid, ace.sid), mask=mask)
        if applies and (here.sid, here.mask) == (ace.sid, ace.mask):
            entries.append(replace(here, flags=mark | passed_on))
            continue
        if applies:
            entries.append(here)
        if passed_on:
            entries.append(replace(ace, flags=mark | passed_on | nt.INHERIT_ONLY))
    return Descriptor(owner, group, tuple(dict.fromkeys(entries)), nt.DACL_PRESENT | automatic)


def without_inheritance(parent: Descriptor, child: Descriptor, mode: int) -> Descriptor:
    """Return the descriptor of a new file in a directory that passes nothing on.

    Samba would let everybody write. Here the creator gets everything, and whoever has rights on the
    directory keeps those that the mode allows.
    """
    assert child.owner
    entries = [Ace(nt.ALLOW, 0, rights.ALL, child.owner)]
    for ace in parent.dacl or ():
        if ace.applies_here and ace.sid not in (child.owner, OWNER_RIGHTS) and not ace.original:
            allowed = rights.of_mode_bits(mode if ace.sid in SIGNED_IN else mode >> 3 | mode)
            is_limited = ace.allows and ace.sid not in (SYSTEM, ADMINISTRATORS)
            entries.append(
                replace(ace, flags=0, mask=ace.mask & allowed if is_limited else ace.mask)
            )
    return replace(child, dacl=tuple(sorted(entries, key=lambda ace: not ace.denies)))


def made_private(inherited: Descriptor, token: TokenSids, is_directory: bool) -> Descriptor:
    """Return a descriptor that gives the creator what they would inherit, and others nothing."""
    assert inherited.owner
    entries = []
    if inherited.owner == ROOT:  # It is for whomever root gives the file to.
        entries.append(Ace(nt.ALLOW, PASSED_ON if is_directory else 0, rights.ALL, ROOT))
    for ace in inherited.dacl or ():
        flags = ace.flags & ~nt.INHERITED
        if ace.sid in (CREATOR_OWNER, OWNER_RIGHTS):
            entries.append(replace(ace, flags=flags))
        elif (token.meets(ace) or ace.sid == CREATOR_GROUP) and (ace.allows or ace.denies):
            entries.append(
                Ace(nt.ALLOW if ace.allows else nt.DENY, flags, ace.mask, inherited.owner)
            )
    control = inherited.control | nt.DACL_PROTECTED
    return replace(inherited, dacl=tuple(dict.fromkeys(entries)), control=control)


def is_private(descriptor: Descriptor) -> bool:
    own = (descriptor.owner, CREATOR_OWNER, OWNER_RIGHTS)
    return descriptor.dacl is not None and all(ace.sid in own for ace in descriptor.dacl)
