"""Why the service account or a user has no ticket, in words for an administrator."""

from gateway.common.errors import SetupError

# The library's codes are those of RFC 4120 7.5.9 and then its own, counted from here.
_FIRST_CODE = -1765328384
_CLIENT_UNKNOWN, _SERVICE_UNKNOWN, _NO_SUCH_CIPHER = 6, 7, 14
_POLICY, _BAD_OPTION = 12, 13
_REVOKED, _KEY_EXPIRED, _PREAUTH_FAILED, _BAD_INTEGRITY = 18, 23, 24, 31
_TICKET_EXPIRED, _NOT_YET_VALID, _SKEW, _REPLY_SKEW = 32, 33, 37, 148
_REALM_UNKNOWN, _UNREACHABLE, _NO_SUCH_KEY, _NO_PREAUTH, _UNRESOLVED = 154, 156, 181, 210, 220


class SignInError(SetupError):
    """The service account has nothing to sign in with, as when no KDC gives it a ticket."""

    def __init__(self, cause: str, remedy: str, is_refusal: bool = False) -> None:
        super().__init__(cause, remedy)
        # Whether trying again could lock the account.
        self.is_refusal = is_refusal


class NoKdcError(SignInError):
    """No KDC answers, which may end at any moment."""


class NotImpersonatedError(SignInError):
    """One user gets no ticket, though others may."""


def no_kdc(realm: str) -> SignInError:
    return NoKdcError(
        f"no KDC of {realm} answers",
        "check that a domain controller is running, and that DNS or krb5.conf names it",
    )


def explain(code: int, text: str, principal: str, service: str) -> SignInError:
    """Return the cause and remedy of a Kerberos error. `text` is the library's own message."""
    number = (code - _FIRST_CODE) % 2**32
    realm = principal.rpartition("@")[2]
    if number in (_UNREACHABLE, _REALM_UNKNOWN, _UNRESOLVED):
        return no_kdc(realm)
    if number in (_PREAUTH_FAILED, _BAD_INTEGRITY):
        return SignInError(
            f"the KDC refused the keytab's key for {principal}, which may be out of date",
            "export the keytab again",
            is_refusal=True,
        )
    if number in (_NO_SUCH_CIPHER, _NO_SUCH_KEY, _NO_PREAUTH):
        return SignInError(
            f"the KDC and the keytab have no kind of key in common for {principal} and {service}",
            "allow AES for both accounts, and export the keytab again",
        )
    if number == _CLIENT_UNKNOWN:
        return SignInError(
            f"the KDC knows no account {principal}",
            "give the name that the account signs in with, which is not a service's name",
        )
    if number in (_REVOKED, _KEY_EXPIRED):
        return SignInError(
            f"the account {principal} is disabled or locked, or it or its password has expired",
            "enable the account, and export the keytab again if it gets a new password",
        )
    if number == _SERVICE_UNKNOWN:
        return SignInError(
            f"the KDC knows no service {service}",
            "name the server by its host name in the domain, not by an address or an alias",
        )
    if number in (_SKEW, _REPLY_SKEW, _NOT_YET_VALID):
        return SignInError(
            f"this machine's clock is too far from that of the KDC of {realm}",
            "synchronise the clocks",
        )
    if number == _TICKET_EXPIRED:
        return SignInError(
            f"a new ticket of {principal} counts as expired",
            "synchronise the clocks, and keep `ticket_lifetime` in krb5.conf above two minutes",
        )
    return SignInError(
        f"{principal} gets no ticket for {service}: {text}", "check krb5.conf and the KDC's log"
    )


def explain_delegation(code: int, text: str, gateway: str, user: str, service: str) -> SignInError:
    """As `explain`, for a ticket that the service account has asked for in a user's name."""
    number = (code - _FIRST_CODE) % 2**32
    if number in (_CLIENT_UNKNOWN, _REVOKED, _KEY_EXPIRED):
        return NotImpersonatedError(
            f"the account {user} is unknown, disabled, locked or expired", "enable the account"
        )
    if number in (_POLICY, _BAD_OPTION):
        return NotImpersonatedError(
            f"the KDC does not let {gateway} act as {user} at {service}",
            "unless the user is disabled or marked sensitive, let that account delegate to this "
            "service with any protocol",
        )
    if number == _SERVICE_UNKNOWN:  # The account has just had a ticket of its own for the server.
        return SignInError(
            f"{gateway} has no service principal name, which delegation needs", "give it any one"
        )
    return explain(code, text, gateway, service)
