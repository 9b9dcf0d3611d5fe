"""The two kinds of access check. Each gives every right that a token holds on an object."""

from collections.abc import Callable, Iterator, Set
from typing import NamedTuple

from gateway.acl import rights
from gateway.acl.descriptor import INHERITED, Ace, Descriptor
from gateway.acl.sid import EVERYONE, OWNER_RIGHTS, Sid
from gateway.acl.token import TokenSids

_OWNER_IMPLIED = rights.READ_CONTROL | rights.WRITE_DAC
NEEDS_NO_MODE_BIT = rights.READ_CONTROL | rights.READ_ATTRIBUTES | rights.SYNCHRONIZE


class Verdict(NamedTuple):
    """What has decided some rights."""

    mask: int
    allows: bool
    # None for what an owner holds without an entry, and for a NULL DACL.
    entry: Ace | None


def windows_verdicts(descriptor: Descriptor, token: TokenSids) -> Iterator[Verdict]:
    """Yield what decides each right: the first entry that mentions it (MS-DTYP 2.5.3.2)."""
    if descriptor.dacl is None:
        yield Verdict(rights.ALL, True, None)
        return
    entries = [ace for ace in descriptor.dacl if ace.applies_here]
    is_owner = descriptor.owner in token
    undecided = rights.ALL
    if is_owner and not any(ace.sid == OWNER_RIGHTS for ace in entries):
        undecided &= ~_OWNER_IMPLIED
        yield Verdict(_OWNER_IMPLIED, True, None)
    for ace in entries:
        is_theirs = token.meets(ace) or (is_owner and ace.sid == OWNER_RIGHTS)
        if is_theirs and (ace.allows or ace.denies):
            yield Verdict(ace.mask & undecided, ace.allows, ace)
            undecided &= ~ace.mask


def windows_rights(descriptor: Descriptor, token: TokenSids) -> int:
    return sum(verdict.mask for verdict in windows_verdicts(descriptor, token) if verdict.allows)


def most_rights(descriptor: Descriptor, held: Set[Sid], maybe_held: Callable[[Sid], bool]) -> int:
    """The rights of someone who meets every allow entry they might, and no deny they need not."""
    if descriptor.dacl is None:
        return rights.ALL
    granted = denied = 0
    for ace in descriptor.dacl:
        if not ace.applies_here:
            continue
        if ace.denies:
            denied |= ace.mask if ace.sid in held and not ace.original else 0
        elif ace.sid in held or maybe_held(ace.sid):
            granted |= ace.mask & ~denied
    return granted


def posix_rights(descriptor: Descriptor, token: TokenSids, user: Set[Sid]) -> int:
    """What Samba and then its kernel allow, on a descriptor that Samba made up from a mode.

    `user` holds the SIDs of the account itself, which `token` holds beside its groups'.
    """
    by_samba = windows_rights(descriptor, token)
    by_kernel = NEEDS_NO_MODE_BIT
    for ace in first_matching_class(descriptor, token, user):
        by_kernel |= ace.mask
    # Samba shows rwx as Full Control, yet the kernel lets only the owner change a mode or ACL.
    by_kernel &= ~(rights.WRITE_DAC | rights.WRITE_OWNER)
    if descriptor.owner in user:
        by_kernel |= rights.WRITE_DAC
    return by_samba & by_kernel


def posix_owner_entry(descriptor: Descriptor) -> Ace | None:
    """Return the entry that stands for the owner's mode bits.

    The owner may have a named entry too, which the kernel ignores. Samba puts the owner's own entry
    first, but then moves inheritable entries ahead of it.
    """
    entries = [ace for ace in descriptor.dacl or () if ace.applies_here and ace.allows]
    first_plain = [ace for ace in entries if not ace.flags & ~INHERITED][:1]
    return next((ace for ace in first_plain + entries if ace.sid == descriptor.owner), None)


def first_matching_class(descriptor: Descriptor, token: TokenSids, user: Set[Sid]) -> list[Ace]:
    """The entries that the kernel goes by: the owner's, the user's, their groups', or others'."""
    entries = [ace for ace in descriptor.dacl or () if ace.applies_here and ace.allows]
    if descriptor.owner in user and (owner := posix_owner_entry(descriptor)):
        return [owner]
    if named := [ace for ace in entries if ace.sid in user]:
        return named[:1]
    groups = [ace for ace in entries if ace.sid in token and ace.sid != EVERYONE]
    return groups or [ace for ace in entries if ace.sid == EVERYONE]


def posix_allows_at_once(
    descriptor: Descriptor, token: TokenSids, user: Set[Sid], wanted: int
) -> bool:
    """Return whether one entry has all these rights, as one system call needs (acl(5))."""
    return any(ace.mask & wanted == wanted for ace in first_matching_class(descriptor, token, user))
