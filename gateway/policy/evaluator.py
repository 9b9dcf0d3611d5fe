"""The one place where visibility and rights are decided. Pure: all it needs is passed in."""

from dataclasses import dataclass, replace

from gateway.acl import rights
from gateway.acl.check import posix_rights, windows_rights
from gateway.acl.descriptor import Descriptor
from gateway.acl.posix import access_acl
from gateway.common import dos
from gateway.policy.values import Decision, Identity, Removal, Subject

# What Samba asks of an entry before it lists it under ABE. Windows asks for SYNCHRONIZE too.
_SAMBA_LISTS = rights.READ & ~rights.SYNCHRONIZE
# What SMB clients ask for when they open a file to read, or a directory to list. Samba grants
# READ_ATTRIBUTES to everyone, and Windows to whoever may list the parent.
_TO_READ = rights.READ & ~rights.READ_ATTRIBUTES
_TO_LIST = rights.LIST | rights.SYNCHRONIZE
_WRITES_DATA = rights.WRITE_DATA | rights.APPEND_DATA


@dataclass(frozen=True, slots=True)
class ShareFacts:
    """What the SMB server says of a share."""

    descriptor: Descriptor
    # The most that the share allows anyone; less than everything if it is read-only.
    ceiling: int
    has_abe: bool
    is_samba: bool


@dataclass(frozen=True, slots=True)
class Rules:
    """What the administrator says of an export."""

    is_posix: bool
    # Entries with any of these DOS attributes are left out of listings.
    hidden_attributes: int = 0
    recalls_offline: bool = True


def share_rights(identity: Identity, share: ShareFacts) -> int:
    """Zero for someone whom the server would not let connect."""
    if identity.is_anonymous:
        return 0
    granted = windows_rights(share.descriptor, identity.token) & share.ceiling
    if not granted & (rights.READ_DATA | rights.WRITE_DATA):
        return 0
    return granted if granted & rights.WRITE_DATA else granted & ~rights.CHANGES


def evaluate(identity: Identity, subject: Subject, share: ShareFacts, rules: Rules) -> Decision:
    is_directory = subject.is_directory
    recallable = rules.recalls_offline or is_directory or not subject.attributes & dos.OFFLINE
    by_share = share_rights(identity, share)
    if not by_share:
        return Decision(recallable=recallable)

    # Samba decides what to list by the Windows check, even where its kernel decides the rest.
    by_acl = windows_rights(subject.descriptor, identity.token)
    to_be_listed = _SAMBA_LISTS if share.is_samba else rights.READ
    passes_abe = not share.has_abe or _holds(by_acl & by_share, to_be_listed)

    own = by_acl
    if rules.is_posix:
        own = posix_rights(subject.descriptor, identity.token, frozenset(identity.user_sids))
    passable = is_directory and (not rules.is_posix or _holds(own, rights.TRAVERSE))
    held = own & by_share
    if is_directory and share.is_samba:
        # Samba decides who may add to a folder by its DACL alone, so OWNER RIGHTS adds nothing.
        held &= (
            windows_rights(replace(subject.descriptor, owner=None), identity.token) | ~_WRITES_DATA
        )
    if subject.attributes & dos.READ_ONLY and not is_directory:
        held &= ~_WRITES_DATA  # MS-FSA 2.1.5.1.2.1
    readable = _holds(held, _TO_LIST if is_directory else _TO_READ)
    writable = (
        passable and _holds(held, rights.WRITE_DATA) if is_directory else _holds(held, _WRITES_DATA)
    )
    owned = subject.descriptor.owner in identity.user_sids
    return Decision(
        rights=held,
        listed=passes_abe and not subject.attributes & rules.hidden_attributes,
        visible=is_directory or by_acl != 0,
        readable=readable and recallable,
        passable=passable,
        recallable=recallable,
        writable=writable and recallable,
        owned=owned,
        removal=_removal(subject, held, by_share, owned, rules) if passable else Removal.NONE,
    )


def _removal(directory: Subject, held: int, by_share: int, owned: bool, rules: Rules) -> Removal:
    if not by_share & rights.DELETE or (rules.is_posix and not held & rights.WRITE_DATA):
        return Removal.NONE
    if not held & rights.DELETE_CHILD:  # MS-FSA 2.1.5.1.2.1
        return Removal.NONE if _is_sticky(directory, owned, rules) else Removal.BY_ENTRY
    return Removal.OWNED if _is_sticky(directory, owned, rules) else Removal.ALL


def _is_sticky(directory: Subject, owned: bool, rules: Rules) -> bool:
    """SMB does not show the bit, so a world-writable folder is taken to have it."""
    return rules.is_posix and not owned and bool(access_acl(directory.descriptor).other & 0o2)


def _holds(granted: int, wanted: int) -> bool:
    return granted & wanted == wanted
