"""The mode bits that stand for a Windows ACL."""

from collections.abc import Callable

from gateway.acl import rights
from gateway.acl.check import most_rights
from gateway.acl.descriptor import Descriptor
from gateway.acl.principal import Principals
from gateway.acl.sid import (
    ADMINISTRATORS,
    CREATOR_GROUP,
    CREATOR_OWNER,
    OWNER_RIGHTS,
    SIGNED_IN,
    SYSTEM,
    Sid,
)

_NOBODY_IN_PARTICULAR = frozenset({SYSTEM, ADMINISTRATORS, CREATOR_OWNER, CREATOR_GROUP})


def windows_mode(descriptor: Descriptor, principals: Principals, is_directory: bool) -> int:
    """Return the mode for a Windows ACL. Each class shows every right that a member might hold.

    So the mode may overstate who has access, but never makes a file look more private than it is.
    SYSTEM and Administrators are left out, or every file would be 777.
    """
    owner = {sid for sid in (descriptor.owner, OWNER_RIGHTS) if sid}
    group = {descriptor.group} if descriptor.group else set()

    def is_user(sid: Sid) -> bool:
        return sid in principals and not principals[sid].is_group

    def is_somebody_else(sid: Sid) -> bool:
        return sid not in owner and sid not in _NOBODY_IN_PARTICULAR

    classes: tuple[tuple[set[Sid], Callable[[Sid], bool]], ...] = (
        (owner, lambda sid: is_somebody_else(sid) and not is_user(sid)),
        (group - _NOBODY_IN_PARTICULAR, is_somebody_else),
        (set(), lambda sid: is_somebody_else(sid) and sid not in group),
    )
    mode = 0
    for held, maybe_held in classes:
        mask = most_rights(descriptor, held | SIGNED_IN, maybe_held)
        # Windows ACLs do not check traversal, so whoever may use a directory may pass it.
        if is_directory and mask & (rights.LIST | rights.WRITE_DATA):
            mask |= rights.TRAVERSE
        mode = mode << 3 | rights.to_mode_bits(mask)
    return mode
