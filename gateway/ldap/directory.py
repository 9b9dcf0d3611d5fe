"""The users and groups of an Active Directory domain. Blocking."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gateway.acl.sid import BUILTIN, Sid, member, rid_in, unpack_sid
from gateway.ldap.connection import DirectoryError, Entry, equals
from gateway.ldap.controllers import Controllers

_BATCH = 100
# Values of sAMAccountType (MS-SAMR 2.2.1.9). Groups have lower ones.
_PERSON, _MACHINE = 0x3000_0000, 0x3000_0001
_DISABLED, _LOCKED_OUT = 0x2, 0x10
_SECONDS_FROM_1601_TO_1970 = 11_644_473_600

_OF_ACCOUNT = ("objectSid", "sAMAccountName", "sAMAccountType", "uidNumber", "gidNumber")
_COMPUTED_CONTROL = "msDS-User-Account-Control-Computed"
_OF_TOKEN = ("tokenGroups", "primaryGroupID", "userAccountControl", _COMPUTED_CONTROL)


@dataclass(frozen=True, slots=True)
class Account:
    """A user or group, with its uidNumber or gidNumber."""

    sid: Sid
    name: str
    is_group: bool
    # A user's uidNumber or a group's gidNumber (RFC 2307).
    unix_id: int | None


@dataclass(frozen=True, slots=True)
class Membership:
    """A user's primary group, and all groups that they are in."""

    primary_group: Sid
    # However deeply nested; the primary group is among them.
    groups: frozenset[Sid]


class Directory:
    """The LDAP queries about one domain's accounts."""

    def __init__(self, controllers: Controllers, domain: Sid) -> None:
        self._controllers = controllers
        self._domain = domain

    def close(self) -> None:
        self._controllers.close()

    def accounts(self, attribute: str, values: Iterable[object]) -> list[Account]:
        """Return the accounts in which an attribute has any of these values."""
        return self._accounts(self._having(attribute, values, _OF_ACCOUNT))

    def people(self) -> list[Account]:
        return self.accounts("sAMAccountType", [_PERSON])

    def membership(self, user: Sid, may_be_machine: bool) -> Membership | None:
        """Return a user's groups. None unless the account could sign in right now."""
        wanted = (*_OF_TOKEN, "sAMAccountType", "accountExpires")
        entry = self._controllers.ask(lambda ldap: ldap.read(f"<SID={user}>", wanted))
        if _number(entry, "sAMAccountType") not in (
            _PERSON,
            _MACHINE if may_be_machine else _PERSON,
        ):
            return None
        # What may not be read is just left out, and a missing group could be one that denies.
        if unread := [name for name in wanted if not entry[name]]:
            raise DirectoryError(
                f"the service account may not read {unread[0]} of {user}; add it to the group "
                "Pre-Windows 2000 Compatible Access"
            )
        expiry = int(entry["accountExpires"][0])
        if (
            int(entry["userAccountControl"][0]) & _DISABLED
            or int(entry[_COMPUTED_CONTROL][0]) & _LOCKED_OUT
            or 0 < expiry < (time.time() + _SECONDS_FROM_1601_TO_1970) * 10**7
        ):
            return None
        primary = member(self._domain, int(entry["primaryGroupID"][0]))
        # The controllers' built-in groups count on no other machine.
        groups = {sid for sid in _sids(entry["tokenGroups"]) if rid_in(BUILTIN, sid) is None}
        return Membership(primary, frozenset({primary, *groups}))

    def former_sids(self, sids: Iterable[Sid]) -> dict[Sid, list[Sid]]:
        """Return the SID history of each account."""
        entries = self._having("objectSid", sids, ("objectSid", "sIDHistory"))
        return {_sids(entry["objectSid"])[0]: _sids(entry["sIDHistory"]) for entry in entries}

    def require_answer(self) -> None:
        self._controllers.ask(lambda ldap: ldap.read(self._controllers.base, ["objectSid"]))

    def is_samba(self) -> bool:
        root = self._controllers.ask(lambda ldap: ldap.read("", ["vendorName"]))
        return any(b"Samba" in vendor for vendor in root["vendorName"])

    def _having(
        self, attribute: str, values: Iterable[object], wanted: Sequence[str]
    ) -> list[Entry]:
        terms = [equals(attribute, value) for value in values]
        found = []
        for start in range(0, len(terms), _BATCH):
            found += self._search(f"(|{''.join(terms[start : start + _BATCH])})", wanted)
        return found

    def _search(self, condition: str, wanted: Sequence[str]) -> list[Entry]:
        base = self._controllers.base
        return self._controllers.ask(lambda ldap: ldap.search(base, condition, wanted))

    def _accounts(self, entries: Iterable[Entry]) -> list[Account]:
        found = []
        for entry in entries:
            kind = _number(entry, "sAMAccountType")
            sids = _sids(entry["objectSid"])
            if kind and sids and entry["sAMAccountName"] and rid_in(self._domain, sids[0]):
                is_group = kind < _PERSON
                unix_id = _number(entry, "gidNumber" if is_group else "uidNumber")
                found.append(
                    Account(sids[0], entry["sAMAccountName"][0].decode(), is_group, unix_id)
                )
        return found


def _number(entry: Entry, attribute: str) -> int | None:
    return int(entry[attribute][0]) if entry[attribute] else None


def _sids(values: Iterable[bytes]) -> list[Sid]:
    return [unpack_sid(value, 0) for value in values]
