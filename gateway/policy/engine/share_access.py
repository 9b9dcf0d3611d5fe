"""What a share lets a user do at most, before any file is looked at. Pure."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from gateway.acl import rights
from gateway.acl.check import windows_rights
from gateway.acl.descriptor import Descriptor
from gateway.acl.sid import Sid
from gateway.policy.model.values import Identity

_READ_ONLY = rights.ALL & ~rights.CHANGES


class Source(Enum):
    NO_ACCOUNT = auto()
    INVALID_USERS = auto()
    VALID_USERS = auto()
    READ_LIST = auto()
    READ_ONLY_OPTION = auto()
    SHARE_ACL = auto()
    # The share's ACL grants something, but not enough to connect or to change anything.
    SHARE_ACL_CLOSED = auto()
    SHARE_ACL_READ_ONLY = auto()
    SHARE_SETTING = auto()
    WINDOWS_ACL = auto()
    POSIX_ACL = auto()
    SPLIT_GROUPS = auto()
    OWNER_RIGHTS_IGNORED = auto()
    READ_ONLY_ATTRIBUTE = auto()


class Limit(NamedTuple):
    """A user holds the rights that every limit allows."""

    allowed: int
    source: Source
    # The user or group by which a list caught them.
    member: Sid | None = None


@dataclass(frozen=True, slots=True)
class UserLists:
    """Samba's lists, as the export repeats them."""

    # None lets everybody in. A list of names that match nobody lets nobody in.
    valid: frozenset[Sid] | None = None
    invalid: frozenset[Sid] = frozenset()
    read: frozenset[Sid] = frozenset()
    write: frozenset[Sid] = frozenset()
    read_only: bool = False


@dataclass(frozen=True, slots=True)
class ShareFacts:
    """What the SMB server says of a share."""

    descriptor: Descriptor
    # The most that the share allows anyone; less than everything if it is read-only.
    ceiling: int
    has_abe: bool
    # Major and minor. None for another server, and (0, 0) for a Samba that does not say.
    samba_version: tuple[int, int] | None
    lists: UserLists


def allowed_by(limits: Iterable[Limit]) -> int:
    allowed = rights.ALL
    for limit in limits:
        allowed &= limit.allowed
    return allowed


def share_limits(identity: Identity, share: ShareFacts) -> list[Limit]:
    """They allow nothing to someone whom the server would not let connect."""
    token, lists = identity.token, share.lists
    if identity.is_anonymous:
        return [Limit(0, Source.NO_ACCOUNT)]
    if caught := token.restricted_by(lists.invalid):
        return [Limit(0, Source.INVALID_USERS, min(caught))]
    if lists.valid is not None and not token & lists.valid:
        return [Limit(0, Source.VALID_USERS)]

    by_acl = windows_rights(share.descriptor, token)
    limits = [Limit(by_acl, Source.SHARE_ACL), Limit(share.ceiling, Source.SHARE_SETTING)]
    if not by_acl & rights.WRITE_DATA:
        limits.append(Limit(_READ_ONLY, Source.SHARE_ACL_READ_ONLY))
    if not share.ceiling & rights.WRITE_DATA:
        limits.append(Limit(_READ_ONLY, Source.SHARE_SETTING))
    if not token & lists.write:
        if caught := token.restricted_by(lists.read):
            limits.append(Limit(_READ_ONLY, Source.READ_LIST, min(caught)))
        elif lists.read_only:
            limits.append(Limit(_READ_ONLY, Source.READ_ONLY_OPTION))
    if not allowed_by(limits) & (rights.READ_DATA | rights.WRITE_DATA):
        limits.append(Limit(0, Source.SHARE_ACL_CLOSED))
    return limits
