"""The token that the SMB server would give a user."""

from collections.abc import Collection, Iterable

from gateway.acl.principal import Principal
from gateway.acl.sid import (
    ADMINISTRATORS,
    BY_SIGN_IN,
    LOCAL_ACCOUNT,
    LOCAL_ADMINISTRATOR,
    SIGNED_IN,
    UNIX_GROUPS,
    UNIX_USERS,
    Sid,
    member,
    rid_in,
)
from gateway.common.users import KerberosUser, User
from gateway.ldap.directory import Directory
from gateway.policy.accounts import principals
from gateway.policy.accounts.idmap import IdMap
from gateway.policy.accounts.idmap_nss import OnServer
from gateway.policy.accounts.unix_groups import Claims, unix_groups
from gateway.policy.model.values import ANONYMOUS, UserToken
from gateway.smb.dcerpc.lsa import TranslatedName


def of_user(idmap: IdMap, user: User) -> UserToken:
    """Return the token of a uid or principal. ANONYMOUS if it has no enabled account."""
    if isinstance(user, KerberosUser):
        sid = principals.account_of(idmap, user)
        may_be_machine = user.principal in idmap.config.principals
        return of_account(idmap, sid, (), may_be_machine) if sid else ANONYMOUS
    for account in idmap.holders([Principal(False, user.uid)]).values():
        return _user_token(idmap, account, user.uid, user.gids, may_be_machine=False)
    if idmap.lookup.directory:
        # winbind and SSSD also say "no such uid" when they cannot reach a controller.
        idmap.lookup.directory.require_answer()
    return ANONYMOUS


def of_account(
    idmap: IdMap, sid: Sid, gids: Collection[int], may_be_machine: bool = False
) -> UserToken:
    """Return the token of an account. `gids` are the Unix groups that its client claims."""
    account = idmap.lookup.by_sid([sid]).get(sid)
    if account is None or account.is_group:
        return ANONYMOUS
    return _user_token(idmap, account, idmap.ids([account]).get(sid), gids, may_be_machine)


def _user_token(
    idmap: IdMap,
    account: TranslatedName,
    uid: int | None,
    gids: Collection[int],
    may_be_machine: bool,
) -> UserToken:
    lookup = idmap.lookup
    if lookup.directory and lookup.is_in_directory(account.sid):
        membership = lookup.directory.membership(account.sid, may_be_machine)
        if membership is None:
            return ANONYMOUS
        primary: Sid | None = membership.primary_group
        primary_sid = membership.primary_group
        user_sids = _with_history(idmap, lookup.directory, [account.sid])
        groups = set(_with_history(idmap, lookup.directory, membership.groups))
        names = [account.name.lower(), *lookup.home.spellings(account.name.lower())]
    else:
        rid = rid_in(lookup.local.sid, account.sid)
        own_groups = None if rid is None else lookup.samr.groups_of(rid)
        if own_groups is None:
            return ANONYMOUS
        user_sids = [account.sid]
        groups = set(own_groups)
        primary, primary_sid = None, own_groups[0]
        names = [account.name]
    # The uid that Samba runs the account as, whichever one NFS clients know it by.
    is_servers = idmap.config.mapping == ("server",)
    on_server = uid if is_servers else OnServer().ids(lookup, [account]).get(account.sid)
    if on_server is not None:
        user_sids.append(member(UNIX_USERS, on_server))
    elif lookup.shows_unix_ids and lookup.is_in_directory(account.sid):
        return ANONYMOUS  # Samba lets nobody sign in whom it has no uid for.
    claims = Claims(on_server, names, gids, idmap.config.unix_groups)
    groups |= SIGNED_IN
    groups |= lookup.samr.aliases_of({*user_sids, *groups})
    groups |= unix_groups(lookup, groups, claims)
    if primary is None and claims.primary is not None:
        primary = member(UNIX_GROUPS, claims.primary)
    primary = primary if primary in groups else None
    deny_only = _deny_only(idmap, account.sid, groups)
    return UserToken(
        account.qualified, tuple(user_sids), frozenset(groups), uid, primary, deny_only,
        claims.is_hosts, primary_sid=primary_sid,
    )  # fmt: skip


def _deny_only(idmap: IdMap, account: Sid, groups: set[Sid]) -> frozenset[Sid]:
    """Return the SIDs that a sign-in might add, with the local groups that hold any of them."""
    sids = set(BY_SIGN_IN)
    if not idmap.lookup.is_in_directory(account):
        sids.add(LOCAL_ACCOUNT)
        if ADMINISTRATORS in groups:
            sids.add(LOCAL_ADMINISTRATOR)
    lookup = idmap.lookup
    aliases = lookup.shared(("aliases", frozenset(sids)), lambda: lookup.samr.aliases_of(sids))
    return frozenset((sids | aliases) - groups)


def _with_history(idmap: IdMap, directory: Directory, sids: Iterable[Sid]) -> list[Sid]:
    """Add the accounts' SID history, if it counts.

    Samba's controllers store it but put none into a token, so there it opens nothing.
    """
    sids = list(sids)
    counts = idmap.config.sid_history
    if not counts or (counts == "auto" and directory.is_samba()):
        return sids
    return sids + [old for former in directory.former_sids(sids).values() for old in former]
