"""The service account's side of a sign-in, to SMB and to LDAP."""

import spnego

from gateway.config.credentials import Credentials


class SignInError(Exception):
    """The service account has nothing to sign in with, as when no KDC gives it a ticket."""


def new_context(credentials: Credentials, service: str, host: str) -> spnego.ContextProxy:
    """It speaks SPNEGO. Making it and its first step may block on the KDC."""
    return spnego.client(
        credentials.account,
        credentials.password,
        hostname=host,
        service=service,
        options=spnego.NegotiateOptions.use_negotiate | spnego.NegotiateOptions.use_ntlm,
    )
