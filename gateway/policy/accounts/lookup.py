"""The accounts that one SMB server knows: its own, and those of the domain that it is in."""

from collections.abc import Callable, Hashable, Iterable, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from gateway.acl.sid import Sid, is_sid, rid_in
from gateway.ldap.directory import Account, Directory
from gateway.smb.dcerpc.lsa import Domain, Lsa, SidNameUse, TranslatedName
from gateway.smb.dcerpc.samr import Samr

T = TypeVar("T")

_MAX_NAME = 512


@dataclass(frozen=True, slots=True)
class AccountLookup:
    """Finds accounts by SID or name: the server's own by LSA, and the domain's by LDAP.

    A server that cannot reach its controller says that it knows no such account. Taken for an
    answer, that would empty `invalid_users`. So the domain's are never asked of the server.
    """

    lsa: Lsa
    samr: Samr
    local: Domain
    # Where its users are: the domain that it is in, or else `local`.
    home: Domain
    # Of `home`, if that is an Active Directory domain which the service account belongs to.
    directory: Directory | None
    # Whether the server tells of its Unix users and groups, as any Samba but a controller does.
    shows_unix_ids: bool
    # See `shared`.
    recent: MutableMapping[Hashable, Any]

    def shared(self, key: Hashable, question: Callable[[], T]) -> T:
        """Return an answer that is the same for many users, from the last few seconds if it can."""
        if (answer := self.recent.get(key)) is None:
            answer = self.recent[key] = question()
        return answer

    def is_in_directory(self, sid: Sid) -> bool:
        return self.directory is not None and rid_in(self.home.sid, sid) is not None

    def by_sid(self, sids: Iterable[Sid]) -> dict[Sid, TranslatedName]:
        wanted = sorted(set(sids))
        found = self.lsa.by_sid([sid for sid in wanted if not self.is_in_directory(sid)])
        own = self.search("objectSid", [sid for sid in wanted if self.is_in_directory(sid)])
        return found | {named.sid: named for named in own}

    def by_name(self, domain: str, names: Iterable[str]) -> dict[str, TranslatedName]:
        wanted = sorted({name for name in names if 0 < len(name) <= _MAX_NAME})
        if not (self.directory and self.home.is_called(domain)):
            return self.lsa.by_name(domain, wanted)
        # A controller's own comparison passes over accents and spaces.
        found = {named.name.casefold(): named for named in self.search("sAMAccountName", wanted)}
        return {name: found[name.casefold()] for name in wanted if name.casefold() in found}

    def search(self, attribute: str, values: Iterable[object]) -> list[TranslatedName]:
        accounts = self.directory.accounts(attribute, values) if self.directory else ()
        return list(map(self._named, accounts))

    def find(self, text: str, is_group: bool | None) -> Sid | None:
        r"""Return the SID for a SID, a name, DOMAIN\name or name@domain.

        None for `is_group` takes either kind.
        """
        if is_sid(text):
            return Sid(text)
        for domain, name in self._readings(text) if text.isprintable() else ():
            found = self.by_name(domain, [name]).get(name)
            if found and is_group in (None, found.is_group):
                return found.sid
        by_sign_in_name = self.search("userPrincipalName", [text]) if "@" in text else ()
        return next((named.sid for named in by_sign_in_name if not is_group), None)

    def users(self) -> list[TranslatedName]:
        """Return every user, disabled ones included."""
        found = list(map(self._named, self.directory.people())) if self.directory else []
        if not (self.directory and self.local.sid == self.home.sid):
            found += self.lsa.by_name(self.local.name, self.samr.users()).values()
        return sorted(found, key=lambda named: named.qualified.casefold())

    def _readings(self, text: str) -> Sequence[tuple[str, str]]:
        if "\\" in text:
            domain, _, name = text.partition("\\")
            return [(domain, name)]
        if "@" in text:
            name, _, domain = text.rpartition("@")
            # In a domain, the same first label under another suffix is another domain.
            short = domain if self.home.dns_name else domain.partition(".")[0]
            return [(domain, name), (short, name)]
        domains = dict.fromkeys((self.home.name, self.local.name, "", "Unix Group"))
        return [(domain, text) for domain in domains]

    def _named(self, account: Account) -> TranslatedName:
        use = SidNameUse.GROUP if account.is_group else SidNameUse.USER
        return TranslatedName(account.sid, account.name, use, self.home.name)
