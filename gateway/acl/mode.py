"""The mode bits that stand for a Windows ACL."""

from collections.abc import Callable, Set

from gateway.acl import rights
from gateway.acl.check import most_rights
from gateway.acl.descriptor import Descriptor
from gateway.acl.principal import Principals
from gateway.acl.sid import (
    ADMINISTRATORS,
    BY_SIGN_IN,
    CREATOR_GROUP,
    CREATOR_OWNER,
    LOCAL_ACCOUNT,
    OWNER_RIGHTS,
    SIGNED_IN,
    SYSTEM,
    USERS,
    Sid,
)

_NOBODY_IN_PARTICULAR = frozenset({SYSTEM, ADMINISTRATORS, CREATOR_OWNER, CREATOR_GROUP})
_EVERYONES_KIN = BY_SIGN_IN | {USERS, LOCAL_ACCOUNT}

# The SIDs that every member of a class holds, and a test for those that some member might.
_Class = tuple[Set[Sid], Callable[[Sid], bool]]


def windows_mode(
    descriptor: Descriptor, principals: Principals, is_directory: bool, is_cautious: bool = False
) -> int:
    """Return the mode for a Windows ACL. Each class shows every right that a member might hold.

    As with a POSIX ACL, named users and groups count in the group class. With `is_cautious` they
    count among the others too. SYSTEM and Administrators count nowhere, or all would be 777.
    """
    owner = {sid for sid in (descriptor.owner, OWNER_RIGHTS) if sid}
    group = {descriptor.group} if descriptor.group else set()

    def is_user(sid: Sid) -> bool:
        return sid in principals and not principals[sid].is_group

    def is_somebody_else(sid: Sid) -> bool:
        return sid not in owner and sid not in _NOBODY_IN_PARTICULAR

    def is_named(sid: Sid) -> bool:
        return is_somebody_else(sid) and sid not in group

    # Somebody who is named need not be in the group, nor meet its deny entries.
    has_named = any(is_named(ace.sid) and ace.sid not in SIGNED_IN for ace in descriptor.dacl or ())
    in_group = set() if has_named and not is_cautious else group - _NOBODY_IN_PARTICULAR
    classes: tuple[_Class, ...] = (
        (owner, lambda sid: is_somebody_else(sid) and not is_user(sid)),
        (in_group, is_somebody_else),
        (set(), is_named if is_cautious else _EVERYONES_KIN.__contains__),
    )
    mode = 0
    for held, maybe_held in classes:
        mask = most_rights(descriptor, held | SIGNED_IN, maybe_held)
        # Windows ACLs do not check traversal, so whoever may use a directory may pass it.
        if is_directory and mask & (rights.LIST | rights.WRITE_DATA):
            mask |= rights.TRAVERSE
        mode = mode << 3 | rights.to_mode_bits(mask)
    return mode


def as_remembered(remembered: int, derived: int, is_directory: bool) -> int:
    """Return the mode that chmod gave, with those bits of the ACL's that it must not hide.

    A class that can read shows it. Only a private file shows no group or other bits, and only one
    that cannot be written no write bits.
    """
    reads = derived & 0o444 & ~remembered
    mode = remembered | reads | (reads >> 2 if is_directory else 0)
    if not mode & 0o077:
        mode |= derived & 0o077
    if not (mode & 0o222 or is_directory):
        mode |= derived & 0o222
    return mode
