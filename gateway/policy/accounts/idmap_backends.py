"""Which uid or gid an account has. Each class is one way in which sites have settled that."""

import functools
from collections.abc import Collection, Iterable
from typing import Protocol

import mmh3

from gateway.acl.principal import Principal
from gateway.acl.sid import Sid, member, rid_in
from gateway.config.id_table import IdTable
from gateway.policy.accounts.lookup import AccountLookup
from gateway.smb.dcerpc.lsa import TranslatedName

_SSSD_SEED = 0xDEADBEEF
_SSSD_SLICES = 100


class IdMapBackend(Protocol):
    """One way of giving accounts uids and gids."""

    def ids(self, lookup: AccountLookup, accounts: Collection[TranslatedName]) -> dict[Sid, int]:
        """Return the id of each account that has one here."""

    def candidates(self, lookup: AccountLookup, wanted: Collection[Principal]) -> Iterable[Sid]:
        """Return the accounts that might have these ids. `ids` has the last word."""


class Rid:
    """winbind's idmap_rid."""

    def __init__(self, span: range, base_rid: int) -> None:
        self._span = span
        self._offset = span.start - base_rid

    def ids(self, lookup: AccountLookup, accounts: Collection[TranslatedName]) -> dict[Sid, int]:
        ids = {sid: rid + self._offset for sid, rid in _rids(lookup, accounts).items()}
        return {sid: number for sid, number in ids.items() if number in self._span}

    def candidates(self, lookup: AccountLookup, wanted: Collection[Principal]) -> Iterable[Sid]:
        numbers = (number for number in _numbers(wanted) if number in self._span)
        rids = (number - self._offset for number in numbers)
        return [member(lookup.home.sid, rid) for rid in rids if rid < 2**32]


class Sssd:
    """SSSD's ldap_id_mapping: a hash of the domain's SID picks a slice of the range."""

    def __init__(self, span: range, slice_size: int) -> None:
        self._span = span
        self._size = slice_size

    def ids(self, lookup: AccountLookup, accounts: Collection[TranslatedName]) -> dict[Sid, int]:
        starts = _slices(lookup.home.sid, self._span, self._size)
        return {
            sid: starts[rid // self._size] + rid % self._size
            for sid, rid in _rids(lookup, accounts).items()
            if rid // self._size < len(starts)
        }

    def candidates(self, lookup: AccountLookup, wanted: Collection[Principal]) -> Iterable[Sid]:
        for index, start in enumerate(_slices(lookup.home.sid, self._span, self._size)):
            for number in _numbers(wanted):
                rid = index * self._size + number - start
                if start <= number < start + self._size and rid < 2**32:
                    yield member(lookup.home.sid, rid)


@functools.lru_cache(maxsize=16)
def _slices(domain: Sid, span: range, size: int) -> list[int]:
    """The first id for each run of `size` RIDs."""
    count = len(span) // size
    taken = list[int]()
    for index in range(min(_SSSD_SLICES, count)):
        name = f"{domain}-{index * size}" if index else domain
        number = mmh3.hash(name, _SSSD_SEED, signed=False) % count
        while number in taken:
            number = (number + 1) % count
        taken.append(number)
    return [span.start + number * size for number in taken]


class Rfc2307:
    """The attributes uidNumber and gidNumber, as for winbind's idmap_ad."""

    def __init__(self, span: range) -> None:
        self._span = span

    def ids(self, lookup: AccountLookup, accounts: Collection[TranslatedName]) -> dict[Sid, int]:
        sids = _rids(lookup, accounts)
        found = lookup.directory.accounts("objectSid", sids) if lookup.directory else ()
        return {
            a.sid: a.unix_id for a in found if a.unix_id is not None and a.unix_id in self._span
        }

    def candidates(self, lookup: AccountLookup, wanted: Collection[Principal]) -> Iterable[Sid]:
        for is_group, attribute in ((False, "uidNumber"), (True, "gidNumber")):
            numbers = _numbers(one for one in wanted if one.is_group == is_group)
            # Every member of a group may have its gidNumber too.
            yield from (n.sid for n in lookup.search(attribute, numbers) if n.is_group == is_group)


class Static:
    """The administrator's own table of names or SIDs and their ids."""

    def __init__(self, table: IdTable) -> None:
        self._ids = {
            (is_group, name.strip().casefold()): number
            for is_group, ids in ((False, table.users), (True, table.groups))
            for name, number in ids.items()
        }
        self._names = {
            Principal(is_group, number): name.strip()
            for is_group, ids in ((False, table.users), (True, table.groups))
            for name, number in ids.items()
        }

    def ids(self, lookup: AccountLookup, accounts: Collection[TranslatedName]) -> dict[Sid, int]:
        found: dict[Sid, int] = {}
        for account in accounts:
            names = [account.sid, account.qualified]
            if rid_in(lookup.home.sid, account.sid) is not None:
                names += [*lookup.home.spellings(account.name), account.name]
            for key in ((account.is_group, name.casefold()) for name in names):
                if key in self._ids:
                    found.setdefault(account.sid, self._ids[key])
        return found

    def candidates(self, lookup: AccountLookup, wanted: Collection[Principal]) -> Iterable[Sid]:
        named = (one for one in wanted if one in self._names)
        return filter(None, (lookup.find(self._names[one], one.is_group) for one in named))


def _rids(lookup: AccountLookup, accounts: Iterable[TranslatedName]) -> dict[Sid, int]:
    rids = {account.sid: rid_in(lookup.home.sid, account.sid) for account in accounts}
    return {sid: rid for sid, rid in rids.items() if rid is not None}


def _numbers(principals: Iterable[Principal]) -> list[int]:
    return sorted({one.unix_id for one in principals if one.unix_id is not None})
