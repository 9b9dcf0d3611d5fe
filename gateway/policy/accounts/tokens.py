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


def of_user(books: IdMap, user: User) -> UserToken:
    if isinstance(user, KerberosUser):
        sid = principals.account_of(books, user)
        may_be_machine = user.principal in books.config.principals
        return of_account(books, sid, (), may_be_machine) if sid else ANONYMOUS
    for account in books.holders([Principal(False, user.uid)]).values():
        return _user_token(books, account, user.uid, user.gids, may_be_machine=False)
    if books.registry.directory:
        # winbind and SSSD also say "no such uid" when they cannot reach a controller.
        books.registry.directory.require_answer()
    return ANONYMOUS


def of_account(
    books: IdMap, sid: Sid, gids: Collection[int], may_be_machine: bool = False
) -> UserToken:
    account = books.registry.by_sid([sid]).get(sid)
    if account is None or account.is_group:
        return ANONYMOUS
    return _user_token(books, account, books.ids([account]).get(sid), gids, may_be_machine)


def _user_token(
    books: IdMap,
    account: TranslatedName,
    uid: int | None,
    gids: Collection[int],
    may_be_machine: bool,
) -> UserToken:
    registry = books.registry
    if registry.directory and registry.is_in_directory(account.sid):
        membership = registry.directory.membership(account.sid, may_be_machine)
        if membership is None:
            return ANONYMOUS
        primary: Sid | None = membership.primary_group
        user_sids = _with_history(books, registry.directory, [account.sid])
        groups = set(_with_history(books, registry.directory, membership.groups))
        names = [account.name.lower(), *registry.home.spellings(account.name.lower())]
    else:
        rid = rid_in(registry.local.sid, account.sid)
        own_groups = None if rid is None else registry.samr.groups_of(rid)
        if own_groups is None:
            return ANONYMOUS
        user_sids, groups, primary, names = [account.sid], own_groups, None, [account.name]
    # The uid that Samba runs the account as, whichever one NFS clients know it by.
    on_server = OnServer().ids(registry, [account]).get(account.sid)
    if on_server is not None:
        user_sids.append(member(UNIX_USERS, on_server))
    elif registry.shows_unix_ids and registry.is_in_directory(account.sid):
        return ANONYMOUS  # Samba lets nobody sign in whom it has no uid for.
    claims = Claims(on_server, names, gids, books.config.unix_groups)
    groups |= SIGNED_IN
    groups |= registry.samr.aliases_of({*user_sids, *groups})
    groups |= unix_groups(registry, groups, claims)
    if primary is None and claims.primary is not None:
        primary = member(UNIX_GROUPS, claims.primary)
    primary = primary if primary in groups else None
    deny_only = _deny_only(books, account.sid, groups)
    return UserToken(
        account.qualified, tuple(user_sids), frozenset(groups), uid, primary, deny_only
    )


def _deny_only(books: IdMap, account: Sid, groups: set[Sid]) -> frozenset[Sid]:
    """What a sign-in might add to the token, with the local groups that hold any of it."""
    sids = set(BY_SIGN_IN)
    if not books.registry.is_in_directory(account):
        sids.add(LOCAL_ACCOUNT)
        if ADMINISTRATORS in groups:
            sids.add(LOCAL_ADMINISTRATOR)
    return frozenset((sids | books.registry.samr.aliases_of(sids)) - groups)


def _with_history(books: IdMap, directory: Directory, sids: Iterable[Sid]) -> list[Sid]:
    """Samba's controllers store SID history but put none into a token, so it opens nothing."""
    sids, counts = list(sids), books.config.sid_history
    if not counts or (counts == "auto" and directory.is_samba()):
        return sids
    return sids + [old for former in directory.former_sids(sids).values() for old in former]
