"""Users' tickets in Active Directory, by constrained delegation (MS-SFU)."""

from gateway.auth.context import SignInContext, require_nameable
from gateway.auth.initiator import kerberos_context
from gateway.auth.keytab import principal_of
from gateway.auth.tickets import ticket_for
from gateway.config.credentials import Credentials


class Delegation:
    """The `Impersonator` for a server in a domain. The service account must have a keytab.

    No user's ticket is cached, since each new one has the user's present groups.
    """

    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials

    def ticket_name(self, account: str) -> str:
        return f"{account}@{principal_of(self._credentials).rpartition('@')[2]}"

    def new_context(self, account: str, host: str) -> SignInContext:
        require_nameable(account)
        own = ticket_for(self._credentials, "cifs", host, forwardable=True)
        from gateway.auth.kdc import fetch_ticket_as  # The above says so if the extra is missing.

        return kerberos_context(fetch_ticket_as(own, account, "cifs", host), "cifs", host)
