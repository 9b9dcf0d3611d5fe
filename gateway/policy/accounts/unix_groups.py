"""The Unix groups of a Samba server that a user is in. Samba counts them, but does not tell."""

import os
import pwd
import re
from collections.abc import Collection, Mapping

from gateway.acl.principal import Principal
from gateway.acl.sid import UNIX_GROUPS, Sid, member, rid_in
from gateway.policy.accounts.idmap_nss import OnServer, name_on_host
from gateway.policy.accounts.lookup import AccountLookup


class Claims:
    """What this machine, or else the caller, says of a user's Unix groups."""

    def __init__(
        self, uid: int | None, names: Collection[str], by_caller: Collection[int], source: str
    ) -> None:
        """`names` are those that the user may have on this machine."""
        name = None if uid is None else name_on_host(Principal(False, uid))
        self.is_hosts = source != "caller" and name in names
        self.gids = () if source == "host" else by_caller
        self.primary: int | None = None
        if self.is_hosts and name:
            self.primary = pwd.getpwnam(name).pw_gid
            self.gids = os.getgrouplist(name, self.primary)

    def holds(self, gid: int, name: str) -> bool:
        """Return whether the user is said to be in the server's group of this gid and name.

        The same number may well mean another group on this machine.
        """
        return gid in self.gids and (not self.is_hosts or _host_name(gid) == name)

    def denies(self, gid: int, name: str) -> bool:
        """Return whether this machine knows the group, and says that the user is not in it.

        A mapped group may bear the name of a Unix group that it does not stand for.
        """
        return self.is_hosts and gid not in self.gids and _host_name(gid) == name


def unix_groups(lookup: AccountLookup, groups: Collection[Sid], claims: Claims) -> set[Sid]:
    """Return the S-1-22-2 SIDs of a user's Unix groups on the server.

    SAMR has said who is in a group that is mapped. For the others `claims` must do.
    """
    if not lookup.shows_unix_ids:
        return set()
    lsa, local = lookup.lsa, lookup.local
    own = [sid for sid in groups if rid_in(local.sid, sid)]
    of_domain = lookup.by_sid(sid for sid in groups if lookup.is_in_directory(sid)).values()
    twins = lookup.shared(
        ("gids", frozenset(own)),
        lambda: set(OnServer().ids(lookup, lsa.by_sid(own).values()).values()),
    )
    sids = {member(UNIX_GROUPS, gid): gid for gid in {*twins, *claims.gids}}
    # A gid that the server does not know has no members there.
    names = {
        sids[sid]: named.name for sid, named in lsa.by_sid(list(sids)).items() if named.is_real
    }
    mapped = {
        name
        for name, named in lsa.by_name(local.name, sorted(set(names.values()))).items()
        if named.is_group and rid_in(UNIX_GROUPS, named.sid) is None
    }
    winbinds = _made_by_winbind(lookup, names)
    gids = {
        gid
        for gid, name in names.items()
        if (
            not claims.denies(gid, name)
            if gid in twins
            else name not in mapped and gid not in winbinds and claims.holds(gid, name)
        )
    }
    return {
        member(UNIX_GROUPS, gid) for gid in (*gids, *OnServer().ids(lookup, of_domain).values())
    }


def _made_by_winbind(lookup: AccountLookup, names: Mapping[int, str]) -> set[int]:
    """Return the gids that winbind made up. Only the controller and SAMR know their members."""
    if not lookup.home.dns_name:
        return set()
    prefixes = "|".join(map(re.escape, ("BUILTIN", lookup.local.name, lookup.home.name)))
    marked = {
        gid for gid, name in names.items() if re.match(rf"({prefixes})[^\w -]|.*[\\@]", name, re.I)
    }
    bare = lookup.by_name(lookup.home.name, [names[gid] for gid in names.keys() - marked])
    ids = OnServer().ids(lookup, bare.values())
    # A Unix group may be called like one of the domain, which then has another gid.
    return marked | {
        gid for gid, name in names.items() if name in bare and ids.get(bare[name].sid, gid) == gid
    }


def _host_name(gid: int) -> str | None:
    return name_on_host(Principal(True, gid))
