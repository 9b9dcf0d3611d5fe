"""The token that a share gives a user: under `force user`, `force group`, and for guests."""

from dataclasses import replace

from gateway.acl.principal import Principal
from gateway.acl.sid import (
    AUTHENTICATED_USERS,
    GUESTS,
    SIGNED_IN,
    UNIX_GROUPS,
    UNIX_USERS,
    Sid,
    member,
)
from gateway.config.schema import ExportConfig
from gateway.policy.accounts import tokens
from gateway.policy.accounts.idmap import IdMap
from gateway.policy.accounts.idmap_nss import OnServer
from gateway.policy.accounts.unix_groups import Claims
from gateway.policy.model.values import ANONYMOUS, UserToken

# The RIDs of a server's Guest account, and of its Domain Guests.
_GUEST_RIDS = (501, 514)


def on_share(idmap: IdMap, export: ExportConfig, own: UserToken) -> UserToken:
    """Return what an export makes of a user's own token.

    ANONYMOUS if the server does not know an account that is forced, as it then lets nobody connect.
    """
    if own.is_anonymous and export.guests:
        own = guest(idmap, export.guest_account)
    if own.is_anonymous:
        return own
    forced = guest(idmap, export.guest_account) if export.guest_only else own
    if export.force_user:
        user = forced_user(idmap, export.force_user)
        forced = _unauthenticated(user) if forced.is_guest else user
    if export.force_group:
        forced = _with_group(idmap, forced, export.force_group)
    if forced.is_anonymous or forced is own:
        return forced
    return replace(forced, signed_in=own)


def guest(idmap: IdMap, account: str) -> UserToken:
    """Return a guest's token. `account` is the Unix user that Samba runs guests as."""
    token = _unauthenticated(_of_unix_user(idmap, account))
    groups = {GUESTS, *(member(idmap.lookup.local.sid, rid) for rid in _GUEST_RIDS)}
    groups |= idmap.lookup.samr.aliases_of({*groups, *token.sids})
    return replace(token, group_sids=token.group_sids | groups, is_guest=True)


def forced_user(idmap: IdMap, name: str) -> UserToken:
    """Return the token of a user who need not be able to sign in, or have an SMB account."""
    sid = idmap.lookup.find(name, is_group=False)
    if sid and Principal.of_unix_sid(sid):
        sid = None
    token = tokens.of_account(idmap, sid, ()) if sid else ANONYMOUS
    if token.is_anonymous and not (token := _of_unix_user(idmap, name)).is_anonymous:
        user_sids = (*filter(None, [sid]), *token.user_sids)
        aliases = idmap.lookup.samr.aliases_of({*user_sids, *token.group_sids})
        token = replace(token, user_sids=user_sids, group_sids=token.group_sids | aliases)
    return replace(token, runs_as_root=member(UNIX_USERS, 0) in token.user_sids)


def _of_unix_user(idmap: IdMap, name: str) -> UserToken:
    """Return the token of one of the server's Unix users. Only this machine can tell the groups."""
    lookup = idmap.lookup
    found = lookup.lsa.by_name("Unix User", [name]).get(name)
    if not (found and (principal := Principal.of_unix_sid(found.sid))):
        return ANONYMOUS
    claims = Claims(principal.unix_id, [name], (), idmap.config.unix_groups)
    named = lookup.lsa.by_sid([member(UNIX_GROUPS, gid) for gid in claims.gids])
    held = [
        Principal(True, gid)
        for gid in claims.gids
        if (group := named.get(member(UNIX_GROUPS, gid))) and claims.holds(gid, group.name)
    ]
    mapped = IdMap(lookup, [OnServer()], idmap.config).sids(held)
    groups = frozenset({*SIGNED_IN, *mapped, *(one.unix_sid for one in held)})
    primary = next((one.unix_sid for one in held if one.unix_id == claims.primary), None)
    return UserToken(
        name, (found.sid,), groups, principal.unix_id, primary, has_hosts_groups=claims.is_hosts
    )


def _unauthenticated(token: UserToken) -> UserToken:
    return replace(token, group_sids=token.group_sids - {AUTHENTICATED_USERS})


def _with_group(idmap: IdMap, token: UserToken, setting: str) -> UserToken:
    """Make a group the primary one. With a + before its name, only for its members."""
    lookup = idmap.lookup
    if not (sid := lookup.find(setting.removeprefix("+"), is_group=True)):
        return ANONYMOUS
    gids = OnServer().ids(lookup, lookup.by_sid([sid]).values()).values()
    sids: set[Sid] = {sid, *(member(UNIX_GROUPS, gid) for gid in gids)}
    if setting.startswith("+") and not sids & token.group_sids:
        return token
    # Samba writes it over the SID of the primary group. The Unix groups stay.
    return replace(
        token, group_sids=token.group_sids - {token.primary_sid} | sids, primary_group=sid
    )
