"""A server's accounts, together with their Unix ids."""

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
    lookup: AccountLookup
    # The first that has an id for an account decides.
    backends: Sequence[IdMapBackend]
    config: IdentityConfig

    def ids(self, accounts: Iterable[TranslatedName]) -> dict[Sid, int]:
        found = dict[Sid, int]()
        left = list(accounts)
        for backend in self.backends:
            if left := [account for account in left if account.sid not in found]:
                found |= backend.ids(self.lookup, left)
        return found

    def holders(self, wanted: Collection[Principal]) -> dict[Principal, TranslatedName]:
        """An id is an account's only if the way back leads to it, and to no other account.

        Account names ignore case and Unix names do not, and nothing keeps uidNumbers unique.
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
        """SIDs that the server does not know are left out."""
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
        holders = self.holders(wanted)
        return {holders[one].sid if one in holders else one.unix_sid: one for one in wanted}

    def by_nfs_name(self, name: str, is_group: bool) -> Sid | None:
        """The way back from `Principal.name`. The home domain's DNS name may follow it."""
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
        """NFS clients know one domain of names. Anyone outside it goes by number."""
        home = self.lookup.home
        if account is None or not account.is_real:
            return ""
        is_at_home = rid_in(home.sid, account.sid) is not None
        if home.dns_name:
            return account.name.lower() if is_at_home else ""  # As winbind and SSSD show it.
        return account.name if is_at_home or Principal.of_unix_sid(account.sid) else ""
