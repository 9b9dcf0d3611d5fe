"""What an SMB sign-in needs of a security context, and of whatever makes those of users."""

from typing import Protocol

from gateway.auth.errors import NotImpersonatedError
from gateway.auth.ticket import Ticket

# What follows or precedes one of these would be taken for a realm, a domain or an instance.
_SEPARATORS = frozenset("@\\/")


class SignInContext(Protocol):
    """The client's side of one SPNEGO exchange."""

    @property
    def ticket(self) -> Ticket | None:
        """The Kerberos ticket that it presents. None under NTLM."""

    @property
    def complete(self) -> bool:
        """Whether the exchange has ended. Under Kerberos the server has then proved itself."""

    @property
    def session_key(self) -> bytes: ...

    def step(self, in_token: bytes | None = None) -> bytes | None:
        """Take the server's token, if there is one yet, and return the next one to send."""


class Impersonator(Protocol):
    """Signs in as a user without their password."""

    def ticket_name(self, account: str) -> str:
        """Return the account's name as the server will read it from a ticket. It may block."""

    def new_context(self, account: str, host: str) -> SignInContext:
        """Return a context with a new ticket of this account's, for the SMB server on a host.

        It may block, and raises SignInError. It does not know whether the account is enabled.
        """


def require_nameable(account: str) -> None:
    """Raise NotImpersonatedError for root, and for a name that a ticket would turn into another."""
    if not account or not account.isprintable() or _SEPARATORS & set(account):
        raise NotImpersonatedError(f"no ticket can name the account {account!r}", "rename it")
    if account.casefold() == "root":
        raise NotImpersonatedError("root gets no ticket", "use an ordinary account")
