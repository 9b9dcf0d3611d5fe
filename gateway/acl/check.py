"""The two kinds of access check. Each gives every right that a token holds on an object."""

from collections.abc import Set

from gateway.acl import rights
from gateway.acl.descriptor import INHERITED, Ace, Descriptor
from gateway.acl.sid import EVERYONE, OWNER_RIGHTS, Sid

_OWNER_IMPLIED = rights.READ_CONTROL | rights.WRITE_DAC
_NEEDS_NO_MODE_BIT = rights.READ_CONTROL | rights.READ_ATTRIBUTES | rights.SYNCHRONIZE


def windows_rights(descriptor: Descriptor, token: Set[Sid]) -> int:
    """MS-DTYP 2.5.3.2: for each right, the first entry that mentions it decides."""
    if descriptor.dacl is None:
        return rights.ALL
    entries = [ace for ace in descriptor.dacl if ace.applies_here]
    is_owner = descriptor.owner in token
    granted = denied = 0
    if is_owner and not any(ace.sid == OWNER_RIGHTS for ace in entries):
        granted = _OWNER_IMPLIED
    for ace in entries:
        if ace.sid in token or (is_owner and ace.sid == OWNER_RIGHTS):
            if ace.allows:
                granted |= ace.mask & ~denied
            elif ace.denies:
                denied |= ace.mask
    return granted & rights.ALL


def posix_rights(descriptor: Descriptor, token: Set[Sid], user: Set[Sid]) -> int:
    """What Samba and then its kernel allow, on a descriptor that Samba made up from a mode.

    `user` holds the SIDs of the account itself, which `token` holds beside its groups'.
    """
    by_samba = windows_rights(descriptor, token)
    by_kernel = _first_matching_class(descriptor, token, user) | _NEEDS_NO_MODE_BIT
    # Samba shows rwx as Full Control, yet the kernel lets only the owner change a mode or ACL.
    by_kernel &= ~(rights.WRITE_DAC | rights.WRITE_OWNER)
    if descriptor.owner in user:
        by_kernel |= rights.WRITE_DAC
    return by_samba & by_kernel


def posix_owner_entry(descriptor: Descriptor) -> Ace | None:
    """The owner may have a named entry too, which the kernel ignores.

    Samba puts the owner's own entry first, but then moves inheritable entries ahead of it.
    """
    entries = [ace for ace in descriptor.dacl or () if ace.applies_here and ace.allows]
    first_plain = [ace for ace in entries if not ace.flags & ~INHERITED][:1]
    return next((ace for ace in first_plain + entries if ace.sid == descriptor.owner), None)


def _first_matching_class(descriptor: Descriptor, token: Set[Sid], user: Set[Sid]) -> int:
    entries = [ace for ace in descriptor.dacl or () if ace.applies_here and ace.allows]
    if descriptor.owner in user and (owner := posix_owner_entry(descriptor)):
        return owner.mask
    if named := [ace for ace in entries if ace.sid in user]:
        return named[0].mask
    groups = [ace.mask for ace in entries if ace.sid in token and ace.sid != EVERYONE]
    mask = 0
    for entry in groups or [ace.mask for ace in entries if ace.sid == EVERYONE]:
        mask |= entry
    return mask
