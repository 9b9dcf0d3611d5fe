"""The service account's side of a sign-in, to SMB and to LDAP."""

import spnego
from spnego._negotiate import NegotiateProxy

from gateway.auth.errors import SignInError
from gateway.auth.ticket import Ticket
from gateway.auth.tickets import ticket_for
from gateway.config.credentials import Credentials

__all__ = ["SecurityContext", "SignInError", "kerberos_context", "new_context"]


class SecurityContext(NegotiateProxy):
    """A SPNEGO context with one mechanism. pyspnego would offer both, and fall back in silence."""

    ticket: Ticket | None = None


class _Ntlm(SecurityContext):
    """A context that offers only NTLM."""

    @classmethod
    def available_protocols(cls, options: spnego.NegotiateOptions | None = None) -> list[str]:
        return ["ntlm", "negotiate"]


class _Kerberos(SecurityContext):
    """A context that offers only Kerberos, and requires mutual authentication."""

    @classmethod
    def available_protocols(cls, options: spnego.NegotiateOptions | None = None) -> list[str]:
        return ["kerberos", "negotiate"]

    @property
    def complete(self) -> bool:
        """Whether the server has proved that it holds the service's key. Its word is not enough."""
        is_mutual = bool(self.context_attr & spnego.ContextReq.mutual_auth)
        return super().complete and self._context.complete and is_mutual


def new_context(credentials: Credentials, service: str, host: str) -> SecurityContext:
    """Return a SPNEGO context for a service. Making it and its first step may block on the KDC."""
    if credentials.keytab is None:
        options = spnego.NegotiateOptions.use_ntlm
        return _Ntlm(credentials.account, credentials.password, host, service, options=options)
    return kerberos_context(ticket_for(credentials, service, host), service, host)


def kerberos_context(ticket: Ticket, service: str, host: str) -> SecurityContext:
    """Return a SPNEGO context that presents this ticket."""
    context = _Kerberos(spnego.KerberosCCache(ticket.cache), hostname=host, service=service)
    context.ticket = ticket
    return context
