"""The idmap backends that look for a Unix user or group of the same name, like idmap_nss."""

import grp
import pwd
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from contextlib import suppress

from gateway.acl.principal import Principal
from gateway.acl.sid import Sid, rid_in
from gateway.policy.accounts.lookup import AccountLookup
from gateway.smb.dcerpc.lsa import TranslatedName


class _ByName(ABC):
    """An `IdMapBackend` that tries each spelling of an account's name in a user database."""

    def ids(self, lookup: AccountLookup, accounts: Collection[TranslatedName]) -> dict[Sid, int]:
        found: dict[Sid, int] = {}
        for is_group in (False, True):
            untried = {
                a.sid: self._spellings(lookup, a) for a in accounts if a.is_group == is_group
            }
            while names := {sid: left.pop(0) for sid, left in untried.items() if left}:
                ids = self._ids_of(lookup, set(names.values()), is_group)
                for sid in (sid for sid, name in names.items() if name in ids):
                    found[sid] = ids[names[sid]]
                    del untried[sid]
        return found

    def candidates(self, lookup: AccountLookup, wanted: Collection[Principal]) -> Iterable[Sid]:
        names = self._names_of(lookup, wanted)
        yield from (named.sid for named in lookup.by_name(lookup.local.name, names).values())
        if lookup.directory:
            # winbind's separator can be any character.
            domain_marks = rf"^{re.escape(lookup.home.name)}\W|@{re.escape(lookup.home.dns_name)}$"
            names |= {re.sub(domain_marks, "", name, flags=re.IGNORECASE) for name in names}
            yield from (named.sid for named in lookup.by_name(lookup.home.name, names).values())

    def _spellings(self, lookup: AccountLookup, account: TranslatedName) -> list[str]:
        if lookup.is_in_directory(account.sid):
            return lookup.home.spellings(account.name)
        return [account.name] if rid_in(lookup.local.sid, account.sid) is not None else []

    @abstractmethod
    def _ids_of(self, lookup: AccountLookup, names: set[str], is_group: bool) -> dict[str, int]: ...

    @abstractmethod
    def _names_of(self, lookup: AccountLookup, wanted: Collection[Principal]) -> set[str]: ...


class OnServer(_ByName):
    """The SMB server's user database, which Samba shows as the domains S-1-22-1 and S-1-22-2."""

    def _spellings(self, lookup: AccountLookup, account: TranslatedName) -> list[str]:
        return super()._spellings(lookup, account) if lookup.shows_unix_ids else []

    def _ids_of(self, lookup: AccountLookup, names: set[str], is_group: bool) -> dict[str, int]:
        twins = lookup.lsa.by_name("Unix Group" if is_group else "Unix User", sorted(names))
        principals = {name: Principal.of_unix_sid(twin.sid) for name, twin in twins.items()}
        return {name: p.unix_id for name, p in principals.items() if p and p.unix_id is not None}

    def _names_of(self, lookup: AccountLookup, wanted: Collection[Principal]) -> set[str]:
        sids = [one.unix_sid for one in wanted if lookup.shows_unix_ids]
        found = lookup.lsa.by_sid(sids).values()
        return {named.name for named in found if named.is_real}


class OnHost(_ByName):
    """This machine's NSS, whether winbind, SSSD or anything else is behind it."""

    def _spellings(self, lookup: AccountLookup, account: TranslatedName) -> list[str]:
        spellings = super()._spellings(lookup, account)
        if rid_in(lookup.home.sid, account.sid) is None:
            return []
        return list(dict.fromkeys((*spellings, account.name, account.name.lower())))

    def _ids_of(self, lookup: AccountLookup, names: set[str], is_group: bool) -> dict[str, int]:
        found = {}
        for name in names:
            with suppress(KeyError):
                found[name] = grp.getgrnam(name).gr_gid if is_group else pwd.getpwnam(name).pw_uid
        return found

    def _names_of(self, lookup: AccountLookup, wanted: Collection[Principal]) -> set[str]:
        return {name for one in wanted if (name := name_on_host(one))}


def name_on_host(principal: Principal) -> str | None:
    assert principal.unix_id is not None
    try:
        if principal.is_group:
            return grp.getgrgid(principal.unix_id).gr_name
        return pwd.getpwuid(principal.unix_id).pw_name
    except KeyError:
        return None
