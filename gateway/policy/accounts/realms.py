"""Which account a Kerberos principal is."""

import logging

from gateway.acl.sid import Sid
from gateway.common.text import Complaints
from gateway.common.users import KerberosUser
from gateway.policy.accounts.books import Books
from gateway.policy.accounts.registry import Registry
from gateway.smb.lsa import Domain

_complaints = Complaints(logging.getLogger(__name__))

# An instance follows the slash. The others are there only if something is escaped.
_NOT_IN_A_PERSONS_NAME = frozenset("/\\@")


def account_of(books: Books, user: KerberosUser) -> Sid | None:
    if text := books.config.principals.get(user.principal):
        sid = books.registry.find(text, is_group=False)
        if sid is None:
            _complaints.warn(f"{user.principal} is anonymous: the server knows no user {text}")
        return sid
    name, _, realm = user.principal.rpartition("@")
    if name.endswith("$") or _NOT_IN_A_PERSONS_NAME.intersection(name) or not name.isprintable():
        return None
    domain = _domain_of(books, realm, user.is_of_own_realm)
    return _namesake(books.registry, domain, name, realm) if domain else None


def _domain_of(books: Books, realm: str, is_own: bool) -> Domain | None:
    registry, named = books.registry, books.config.realms.get(realm)
    if named is None and is_own:
        return registry.home
    for domain in (registry.home, registry.local):
        if named and domain.is_called(named):
            return domain
    cause = (
        f"the server has no accounts of {named}"
        if named
        else "[identity.realms] gives it no domain"
    )
    _complaints.warn(f"the principals of {realm} are anonymous: {cause}")
    return None


def _namesake(registry: Registry, domain: Domain, name: str, realm: str) -> Sid | None:
    sids = {named.sid for named in registry.by_name(domain.name, [name]).values()}
    if realm.casefold() == domain.dns_name.casefold():
        # A controller gives tickets under either name, whatever its case. If the two are
        # different people's, the ticket's name does not say whose it is.
        sids |= {named.sid for named in registry.search("userPrincipalName", [f"{name}@{realm}"])}
    else:  # To any other KDC, Alice is not alice.
        accounts = registry.by_sid(sids).values()
        sids = {one.sid for one in accounts if name in (one.name, one.name.lower())}
    return sids.pop() if len(sids) == 1 else None
