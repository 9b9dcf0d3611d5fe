"""The owners, groups and trustees that a client gives, by number or by name (RFC 8881 5.9)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from gateway.acl import nfs4
from gateway.acl.nfs4 import Nfs4Ace
from gateway.acl.principal import Principal
from gateway.acl.sid import SIGNED_IN, UNIX_GROUPS, Sid, member
from gateway.acl.token import TokenSids
from gateway.common.errors import Fault, FileError
from gateway.common.users import UnixUser
from gateway.policy.client.cache import PolicyCache
from gateway.policy.model.values import UserToken
from gateway.view.exports.access import FileAccess
from gateway.view.interface.changes import NewAttributes, Who
from gateway.view.interface.node import NOBODY

# What Linux calls the id under which it was shown an owner who has none.
_NOBODY_NAMES = ("nobody", "nogroup")


@dataclass(frozen=True, slots=True)
class _Names:
    """Resolves name@domain through the policy service."""

    policy: PolicyCache
    domain: str

    async def who(self, given: Who, is_group: bool) -> Who:
        if isinstance(given, int):
            return given
        name, _, domain = given.rpartition("@")
        if domain.casefold() != self.domain.casefold():
            name = given
        elif name in _NOBODY_NAMES:
            return NOBODY
        sid = await self.policy.sid_named(name, is_group)
        if sid is None:
            raise FileError(Fault.BAD_OWNER)
        principal = (await self.policy.principals([sid])).get(sid)
        if principal and principal.unix_id is not None:
            is_shared = (await self.policy.sids([principal]))[principal] != sid
            return sid if is_shared else principal.unix_id
        return sid

    async def entries(self, entries: Iterable[Nfs4Ace]) -> list[Nfs4Ace]:
        found = []
        for entry in entries:
            if "@" in entry.who and not entry.who.endswith("@"):
                who = await self.who(entry.who, bool(entry.flags & nfs4.IDENTIFIER_GROUP))
                entry = replace(entry, who=str(who))
            found.append(entry)
        return found


async def without_names(policy: PolicyCache, domain: str, changes: NewAttributes) -> NewAttributes:
    """Return the attributes with each name@domain replaced by its uid or gid.

    An account that has no number of its own is given by its SID.
    """
    names = _Names(policy, domain)
    return replace(
        changes,
        owner=changes.owner and await names.who(changes.owner, is_group=False),
        group=changes.group and await names.who(changes.group, is_group=True),
        acl=changes.acl and await names.entries(changes.acl),
    )


def require_self(user_token: UserToken, owner: Who) -> None:
    if owner not in (user_token.uid, user_token.own.uid, *user_token.user_sids):
        raise FileError(Fault.NOT_PERMITTED)


async def new_owner(policy: PolicyCache, user_token: UserToken, owner: Who) -> Sid:
    """Return the SID of an owner whom the user may name, or raise."""
    if user_token.is_administrator:
        return await _sid_of(policy, owner, is_group=False)
    require_self(user_token, owner)
    return user_token.user_sids[0]


async def own_group(policy: PolicyCache, user_token: UserToken, group: Who) -> Sid | None:
    """Return a group's SID. None unless it is one of the user's groups, or they are root."""
    sid = await _sid_of(policy, group, is_group=True)
    same = {sid} if isinstance(group, str) else {sid, member(UNIX_GROUPS, group)}
    return sid if same & user_token.group_sids or user_token.is_administrator else None


async def token_of(file: FileAccess, user: Sid) -> TokenSids:
    """Return the SIDs of a user who need not be the caller. Without a uid, those of anybody."""
    if user in file.user_token.user_sids:
        return file.user_token.sids
    principal = (await file.policy.principals([user])).get(user)
    if principal and not principal.is_group and principal.unix_id is not None:
        own = (await file.policy.user_token(UnixUser(principal.unix_id, ()))).own
        if user in own.user_sids:
            return own.sids
    return TokenSids({user, *SIGNED_IN})


async def _sid_of(policy: PolicyCache, who: Who, is_group: bool) -> Sid:
    if isinstance(who, str):
        return Sid(who)
    principal = Principal(is_group, who)
    return (await policy.sids([principal]))[principal]
