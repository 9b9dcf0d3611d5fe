"""Who a uid is, and what a SID is on the Unix side, by the word of the SMB server.

Blocking: run these on a PipeWorker.
"""

import grp
import os
import pwd
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from gateway.acl.principal import Principal
from gateway.acl.sid import SIGNED_IN, UNIX_GROUPS, UNIX_USERS, Sid, member, rid_in
from gateway.policy.values import ANONYMOUS, Identity
from gateway.smb.lsa import Lsa, Use, open_lsa
from gateway.smb.pipes import Pipes
from gateway.smb.samr import open_samr


@dataclass(frozen=True, slots=True)
class _Domain:
    name: str
    sid: Sid


def resolve_identity(pipes: Pipes, uid: int, gids: Collection[int], unix_groups: str) -> Identity:
    """`unix_groups` says where to learn of the Unix groups that SAMR does not report."""
    with open_lsa(pipes) as lsa:
        domain = _Domain(*lsa.account_domain())
        account = _account_of(lsa, domain, uid)
        if account is None:
            return ANONYMOUS
        name, rid = account
        user_sids = (member(domain.sid, rid), member(UNIX_USERS, uid))
        with open_samr(pipes, domain.sid) as samr:
            groups = samr.groups_of(rid)
            if groups is None:
                return ANONYMOUS
            groups |= SIGNED_IN
            groups |= samr.aliases_of({*user_sids, *groups})
        unix_gids = _unix_gids(lsa, domain, groups, _Claims(uid, name, gids, unix_groups))
    groups |= {member(UNIX_GROUPS, gid) for gid in unix_gids}
    return Identity(f"{domain.name}\\{name}", user_sids, frozenset(groups))


def resolve_sids(pipes: Pipes, sids: Sequence[Sid]) -> dict[Sid, Principal]:
    with open_lsa(pipes) as lsa:
        return principals_of(lsa, sids)


def resolve_unix_ids(
    pipes: Pipes, uids: Sequence[int], gids: Sequence[int]
) -> dict[Sid, Principal]:
    wanted = {member(UNIX_USERS, uid): Principal(False, uid) for uid in uids}
    wanted |= {member(UNIX_GROUPS, gid): Principal(True, gid) for gid in gids}
    with open_lsa(pipes) as lsa:
        names = sorted({named.name for named in lsa.by_sid(list(wanted)).values()})
        accounts = lsa.by_name(lsa.account_domain()[0], names).values()
        twins = {p: sid for sid, p in principals_of(lsa, [a.sid for a in accounts]).items()}
    return {twins.get(principal, sid): principal for sid, principal in wanted.items()}


def _account_of(lsa: Lsa, domain: _Domain, uid: int) -> tuple[str, int] | None:
    """The name and RID of the account that Samba would run as this uid."""
    unix_sid = member(UNIX_USERS, uid)
    unix_user = lsa.by_sid([unix_sid]).get(unix_sid)
    if unix_user is None or "\\" in unix_user.name:
        return None
    account = lsa.by_name(domain.name, [unix_user.name]).get(unix_user.name)
    if account is None or account.use is not Use.USER:
        return None
    rid = rid_in(domain.sid, account.sid)
    # Account names ignore case and Unix names do not, so the way back must lead here too.
    if rid is None or principals_of(lsa, [account.sid]).get(account.sid) != Principal(False, uid):
        return None
    return unix_user.name, rid


def _unix_gids(lsa: Lsa, domain: _Domain, groups: Collection[Sid], claims: "_Claims") -> set[int]:
    """Of a group that is mapped, SAMR has said who is in it. Of the others it says nothing."""
    twins = {
        principal.unix_id
        for principal in principals_of(lsa, sorted(groups)).values()
        if principal.is_group and principal.unix_id is not None
    }
    sids = {member(UNIX_GROUPS, gid): gid for gid in {*twins, *claims.gids}}
    # A gid that the server does not know comes back as its own digits, and has no members there.
    names = {
        sids[sid]: named.name
        for sid, named in lsa.by_sid(list(sids)).items()
        if named.name != str(sids[sid])
    }
    mapped = {
        name
        for name, named in lsa.by_name(domain.name, sorted(set(names.values()))).items()
        if named.use is not Use.USER and rid_in(UNIX_GROUPS, named.sid) is None
    }
    return {
        gid
        for gid, name in names.items()
        if (
            not claims.denies(gid, name)
            if gid in twins
            else name not in mapped and claims.holds(gid, name)
        )
    }


class _Claims:
    """What this machine, or else the caller, says of a user's Unix groups."""

    def __init__(self, uid: int, name: str, by_caller: Collection[int], source: str) -> None:
        try:
            user = pwd.getpwuid(uid)
            self._is_hosts = source != "caller" and user.pw_name == name
        except KeyError:
            self._is_hosts = False
        self.gids = () if source == "host" else by_caller
        if self._is_hosts:
            self.gids = os.getgrouplist(name, user.pw_gid)

    def holds(self, gid: int, name: str) -> bool:
        """The same number may well mean another group here than on the server."""
        return gid in self.gids and (not self._is_hosts or _host_group_name(gid) == name)

    def denies(self, gid: int, name: str) -> bool:
        """A mapped group may bear the name of a Unix group that it does not stand for."""
        return self._is_hosts and gid not in self.gids and _host_group_name(gid) == name


def _host_group_name(gid: int) -> str | None:
    try:
        return grp.getgrgid(gid).gr_name
    except KeyError:
        return None


def principals_of(lsa: Lsa, sids: Sequence[Sid]) -> dict[Sid, Principal]:
    found = {}
    for sid in sids:
        for is_group, unix_domain in ((False, UNIX_USERS), (True, UNIX_GROUPS)):
            if (unix_id := rid_in(unix_domain, sid)) is not None:
                found[sid] = Principal(is_group, unix_id)
    named = lsa.by_sid([sid for sid in sids if sid not in found]).values()
    _, home = lsa.account_domain()
    for is_group, label, unix_domain in (
        (False, "Unix User", UNIX_USERS),
        (True, "Unix Group", UNIX_GROUPS),
    ):
        accounts = [account for account in named if (account.use is not Use.USER) == is_group]
        # Only the server's own accounts stand for the Unix user or group of the same name.
        own = {a.sid: a.name for a in accounts if rid_in(home, a.sid) is not None}
        twins = lsa.by_name(label, sorted(set(own.values())))
        for account in accounts:
            twin = twins.get(account.name) if account.sid in own else None
            unix_id = rid_in(unix_domain, twin.sid) if twin else None
            found[account.sid] = Principal(is_group, unix_id)
    return found
