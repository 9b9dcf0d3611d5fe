"""Mapping between a server's accounts and Unix ids, as winbind's idmap does."""

import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from gateway.acl.principal import Principal
from gateway.acl.sid import Sid, rid_in
from gateway.common.text import RateLimitedLog
from gateway.config.schema import IdentityConfig
from gateway.policy.accounts.idmap_backends import IdMapBackend
from gateway.policy.accounts.lookup import AccountLookup
from gateway.smb.dcerpc.lsa import TranslatedName

_warnings = RateLimitedLog(logging.getLogger(__name__))


@dataclass(frozen=True, slots=True)
class IdMap:
    """A server's accounts, with the configured backends that give them uids and gids."""

    lookup: AccountLookup
    # The first that has an id for an account decides.
    backends: Sequence[IdMapBackend]
    config: IdentityConfig

    def ids(self, accounts: Iterable[TranslatedName]) -> dict[Sid, int]:
        """Return the uid or gid of each account that has one."""
        found = dict[Sid, int]()
        left = list(accounts)
        for backend in self.backends:
            if left := [account for account in left if account.sid not in found]:
                found |= backend.ids(self.lookup, left)
        return found

    def holders(self, wanted: Collection[Principal]) -> dict[Principal, TranslatedName]:
        """Return the account of each uid or gid that has exactly one.

        The account must map back to the id. Account names ignore case and Unix names do not, and
        nothing keeps uidNumbers unique.
        """
        found: dict[Principal, TranslatedName] = {}
        left = set(wanted)
        for backend in self.backends:
            accounts = self.lookup.by_sid(backend.candidates(self.lookup, left) if left else ())
            claimants: dict[Principal, list[TranslatedName]] = {}
            for sid, number in self.ids(accounts.values()).items():
                claimants.setdefault(Principal(accounts[sid].is_group, number), []).append(
                    accounts[sid]
                )
            for one in left & claimants.keys():
                left.remove(one)
                if len(claimants[one]) == 1:
                    found[one] = claimants[one][0]
                else:
                    names = " and ".join(sorted(named.qualified for named in claimants[one]))
                    _warnings.warn(f"{names} have the same id {one.unix_id}, so it is neither's")
        return found

    def principals(self, sids: Collection[Sid]) -> dict[Sid, Principal]:
        """Return the Unix id and NFS name of each SID.

        Those that the server does not know are left out.
        """
        unix = {sid: one for sid in sids if (one := Principal.of_unix_sid(sid))}
        accounts = self.lookup.by_sid(sids)
        ids = self.ids(named for named in accounts.values() if named.sid not in unix)
        found = unix | {
            sid: Principal(named.is_group, ids.get(sid))
            for sid, named in accounts.items()
            if sid not in unix
        }
        return {
            sid: Principal(one.is_group, one.unix_id, self._nfs_name(accounts.get(sid)))
            for sid, one in found.items()
        }

    def sids(self, wanted: Collection[Principal]) -> dict[Sid, Principal]:
        """Return each id's SID: its account's, or else Samba's S-1-22 SID for it."""
        holders = self.holders(wanted)
        return {holders[one].sid if one in holders else one.unix_sid: one for one in wanted}

    def by_nfs_name(self, name: str, is_group: bool) -> Sid | None:
        """Return the SID behind a `Principal.name`, which the home domain's DNS name may follow."""
        home = self.lookup.home
        bare, at, domain = name.rpartition("@")
        if at and home.dns_name and home.is_called(domain):
            name = bare
        on_unix = "Unix Group" if is_group else "Unix User"
        for domain in (home.name,) if home.dns_name else (home.name, on_unix):
            found = self.lookup.by_name(domain, [name]).get(name) if name.isprintable() else None
            if found and found.is_group == is_group:
                return found.sid
        return None

    def _nfs_name(self, account: TranslatedName | None) -> str:
        """Return an account's name for NFS.

        Empty outside the one domain of names that clients know.
        """
        home = self.lookup.home
        if account is None or not account.is_real:
            return ""
        is_at_home = rid_in(home.sid, account.sid) is not None
        if home.dns_name:
            return account.name.lower() if is_at_home else ""  # As winbind and SSSD show it.
        return account.name if is_at_home or Principal.of_unix_sid(account.sid) else ""
