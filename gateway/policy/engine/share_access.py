"""What a share lets a user do at most, before any file is looked at. Pure."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.acl.sid import Sid
from gateway.policy.model.values import UserToken

_READ_ONLY = rights.ALL & ~rights.CHANGES


class MaskOrigin(Enum):
    """The setting or ACL that a `RightsMask` comes from."""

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
    # Bits that the server cannot store, and the gateway remembers.
    MODE = auto()


class RightsMask(NamedTuple):
    """The rights that one setting or ACL allows. A user holds those that every mask allows."""

    allowed: int
    origin: MaskOrigin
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
class ShareInfo:
    """What the SMB server says of a share."""

    descriptor: Descriptor
    # The most that the share allows anyone; less than everything if it is read-only.
    ceiling: int
    has_abe: bool
    # Major and minor. None for another server, and (0, 0) for a Samba that does not say.
    samba_version: tuple[int, int] | None
    lists: UserLists


def allowed_by(masks: Iterable[RightsMask]) -> int:
    allowed = rights.ALL
    for mask in masks:
        allowed &= mask.allowed
    return allowed


def share_masks(user_token: UserToken, share: ShareInfo, by_acl: int) -> list[RightsMask]:
    """Return the masks that the share puts on a user's rights. Its ACL gives them `by_acl`.

    They allow nothing to someone whom the server would not let connect.
    """
    token, lists = user_token.sids, share.lists
    if user_token.is_anonymous:
        return [RightsMask(0, MaskOrigin.NO_ACCOUNT)]
    if user_token.is_administrator:
        is_read_only = not share.ceiling & rights.WRITE_DATA or (
            lists.read_only and not lists.write
        )
        return [RightsMask(_READ_ONLY if is_read_only else share.ceiling, MaskOrigin.SHARE_SETTING)]
    if caught := token.restricted_by(lists.invalid):
        return [RightsMask(0, MaskOrigin.INVALID_USERS, min(caught))]
    if lists.valid is not None and not token & lists.valid:
        return [RightsMask(0, MaskOrigin.VALID_USERS)]

    masks = [
        RightsMask(by_acl, MaskOrigin.SHARE_ACL),
        RightsMask(share.ceiling, MaskOrigin.SHARE_SETTING),
    ]
    if not by_acl & rights.WRITE_DATA:
        masks.append(RightsMask(_READ_ONLY, MaskOrigin.SHARE_ACL_READ_ONLY))
    if not share.ceiling & rights.WRITE_DATA:
        masks.append(RightsMask(_READ_ONLY, MaskOrigin.SHARE_SETTING))
    if not token & lists.write:
        if caught := token.restricted_by(lists.read):
            masks.append(RightsMask(_READ_ONLY, MaskOrigin.READ_LIST, min(caught)))
        elif lists.read_only:
            masks.append(RightsMask(_READ_ONLY, MaskOrigin.READ_ONLY_OPTION))
    if not allowed_by(masks) & (rights.READ_DATA | rights.WRITE_DATA):
        masks.append(RightsMask(0, MaskOrigin.SHARE_ACL_CLOSED))
    return masks
