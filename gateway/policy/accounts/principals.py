"""Which account a Kerberos principal is."""

import logging

from gateway.acl.sid import Sid
from gateway.common.text import RateLimitedLog
from gateway.common.users import KerberosUser
from gateway.policy.accounts.idmap import IdMap
from gateway.policy.accounts.lookup import AccountLookup
from gateway.smb.dcerpc.lsa import Domain

_warnings = RateLimitedLog(logging.getLogger(__name__))

# An instance follows the slash. The others are there only if something is escaped.
_NOT_IN_A_PERSONS_NAME = frozenset("/\\@")


def account_of(idmap: IdMap, user: KerberosUser) -> Sid | None:
    """Return the SID of a principal's account. None if the principal is anonymous."""
    if text := idmap.config.principals.get(user.principal):
        sid = idmap.lookup.find(text, is_group=False)
        if sid is None:
            _warnings.warn(f"{user.principal} is anonymous: the server knows no user {text}")
        return sid
    name, _, realm = user.principal.rpartition("@")
    account = user.account_name or name
    if account.endswith("$") or _NOT_IN_A_PERSONS_NAME.intersection(name) or not name.isprintable():
        return None
    lookup = idmap.lookup
    domain = _domain_of(idmap, realm, user.is_of_own_realm)
    if domain is None:
        return None
    is_homes_realm = realm.casefold() == lookup.home.dns_name.casefold()
    # Without a PAC only the directory can tell a person's ticket from a computer's.
    if not user.account_sid and (
        idmap.config.require_pac or (is_homes_realm and domain != lookup.home)
    ):
        _warnings.warn(f"{user.principal} is anonymous: the ticket has no PAC")
        return None
    if domain == lookup.home and lookup.is_in_directory(Sid(user.account_sid)):
        return Sid(user.account_sid)
    return _account_by_name(lookup, domain, account, realm)


def _domain_of(idmap: IdMap, realm: str, is_own: bool) -> Domain | None:
    lookup = idmap.lookup
    named = idmap.config.realms.get(realm)
    if named is None and is_own:
        return lookup.home
    for domain in (lookup.home, lookup.local):
        if named and domain.is_called(named):
            return domain
    cause = (
        f"the server has no accounts of {named}"
        if named
        else "[identity.realms] gives it no domain"
    )
    _warnings.warn(f"the principals of {realm} are anonymous: {cause}")
    return None


def _account_by_name(lookup: AccountLookup, domain: Domain, name: str, realm: str) -> Sid | None:
    sids = {named.sid for named in lookup.by_name(domain.name, [name]).values()}
    if realm.casefold() == domain.dns_name.casefold():
        # A controller gives tickets under either name, whatever its case. If the two are
        # different people's, the ticket's name does not say whose it is.
        sids |= {named.sid for named in lookup.search("userPrincipalName", [f"{name}@{realm}"])}
    else:  # To any other KDC, Alice is not alice.
        accounts = lookup.by_sid(sids).values()
        sids = {one.sid for one in accounts if name in (one.name, one.name.lower())}
    return sids.pop() if len(sids) == 1 else None
