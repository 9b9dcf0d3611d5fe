"""What chmod may do to a Windows ACL: add entries of its own, and take just those away again."""

from dataclasses import replace

from gateway.acl import descriptor as nt
from gateway.acl import rights
from gateway.acl.check import windows_rights
from gateway.acl.descriptor import Ace, Descriptor
from gateway.acl.inheritance import is_private
from gateway.acl.sid import EVERYONE, Sid
from gateway.acl.token import TokenSids

_NOBODY_ELSE = Ace(nt.DENY, 0, rights.ALL, EVERYONE)
_EVERYTHING = (Ace(nt.ALLOW, 0, rights.ALL, EVERYONE),)


def is_owner_only(descriptor: Descriptor) -> bool:
    match descriptor.dacl:
        case (Ace(nt.ALLOW, 0, _, descriptor.owner), second, _, *_):
            return second == _NOBODY_ELSE
    return False


def owner_only(descriptor: Descriptor, owners_token: TokenSids) -> Descriptor:
    """Shut out all but the owner with two entries in front, so that no other entry is lost."""
    if is_private(descriptor) or is_owner_only(descriptor) or not descriptor.owner:
        return descriptor
    own = Ace(nt.ALLOW, 0, windows_rights(descriptor, owners_token), descriptor.owner)
    rest = _EVERYTHING if descriptor.dacl is None else descriptor.dacl
    return replace(descriptor, dacl=(own, _NOBODY_ELSE, *rest))


def without_owner_only(descriptor: Descriptor) -> Descriptor:
    if descriptor.dacl and is_owner_only(descriptor):
        return replace(descriptor, dacl=descriptor.dacl[2:])
    return descriptor


def execute_grant(owner: Sid) -> Ace:
    return Ace(nt.ALLOW, 0, rights.EXECUTE, owner)


def with_owner_execute(descriptor: Descriptor, owners_token: TokenSids) -> Descriptor:
    """Give the owner the right to execute, unless they have it or an entry denies it."""
    dacl = descriptor.dacl
    if dacl is None or not descriptor.owner:
        return descriptor
    for ace in dacl:
        if ace.applies_here and owners_token.meets(ace) and ace.mask & rights.EXECUTE:
            return descriptor
    at = next((index for index, ace in enumerate(dacl) if not ace.denies), len(dacl))
    grant = execute_grant(descriptor.owner)
    return replace(descriptor, dacl=(*dacl[:at], grant, *dacl[at:]))
