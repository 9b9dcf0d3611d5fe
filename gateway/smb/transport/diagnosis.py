"""Why a share cannot be reached, in words for an administrator."""

from gateway.auth.errors import NoKdcError
from gateway.common.errors import OutageError, SetupError
from gateway.smb.status import DisconnectedError, NtStatus, SmbError, StatusError
from gateway.smb.transport.session_setup import NoTicketError
from gateway.smb.transport.tree import DfsRedirectError, NoEncryptionError, Target

_ACCOUNT_FAULTS = (
    NtStatus.ACCOUNT_DISABLED,
    NtStatus.ACCOUNT_EXPIRED,
    NtStatus.ACCOUNT_LOCKED_OUT,
    NtStatus.PASSWORD_EXPIRED,
    NtStatus.PASSWORD_MUST_CHANGE,
)
_DOMAIN_FAULTS = (
    NtStatus.CANT_ACCESS_DOMAIN_INFO,
    NtStatus.DOMAIN_CONTROLLER_NOT_FOUND,
    NtStatus.NETLOGON_NOT_STARTED,
    NtStatus.NO_LOGON_SERVERS,
    NtStatus.NO_SUCH_DOMAIN,
    NtStatus.TRUSTED_DOMAIN_FAILURE,
    NtStatus.TRUSTED_RELATIONSHIP_FAILURE,
)


def diagnose(target: Target, error: SmbError) -> SetupError:
    """Return the cause of a failed connection to a share, with its remedy."""
    server = target.server
    account = target.credentials.account
    status = error.status if isinstance(error, StatusError) else None
    if isinstance(error, NoTicketError):
        return (OutageError if isinstance(error.__cause__, NoKdcError) else SetupError)(*error.args)
    if isinstance(error, DfsRedirectError):
        return SetupError(
            f"smb://{server}/{target.share} is a DFS link, which the gateway does not follow",
            f"export {error} instead",
        )
    if status in _DOMAIN_FAULTS:
        return OutageError(
            f"{server} cannot reach a domain controller to sign {account} in ({error})",
            "check that one is running, and that the server is still joined to the domain",
        )
    if status == NtStatus.TIME_DIFFERENCE_AT_DC:
        return SetupError(
            f"the clock of {server} is too far from the domain's", "synchronise the clocks"
        )
    if (
        status in (NtStatus.NTLM_BLOCKED, NtStatus.ACCOUNT_RESTRICTION)
        and not target.credentials.keytab
    ):
        return SetupError(
            f"{server} does not let {account} sign in with NTLM, which a password needs ({error})",
            "put keytab=… in place of the password in the credentials file, to use Kerberos",
        )
    if status == NtStatus.LOGON_FAILURE and target.credentials.keytab:
        return SetupError(
            f"{server} refused the Kerberos ticket of {account}",
            f"check that it is the domain's {server.host}, that its clock is right, "
            "and that it knows the account",
        )
    if status == NtStatus.LOGON_FAILURE:
        return SetupError(
            f"{server} refused the user name or password of {account}",
            target.credentials.hint or "correct them in the credentials file",
        )
    if status in _ACCOUNT_FAULTS:
        return SetupError(
            f"{server} does not let {account} sign in ({error})",
            "enable the account or renew its password",
        )
    if status == NtStatus.BAD_NETWORK_NAME:
        return SetupError(
            f"{server} has no share named {target.share}",
            "correct the export's share, or see that the share's folder exists on the server",
        )
    if status == NtStatus.ACCESS_DENIED:
        return SetupError(
            f"{server} does not let {account} use the share {target.share}",
            "allow that account in the share's `valid users` and its share ACL",
        )
    if isinstance(error, NoEncryptionError):
        return SetupError(
            f"{server} offers no encryption",
            "enable SMB 3 encryption there, or remove `encrypt` from the export",
        )
    return (OutageError if isinstance(error, DisconnectedError) else SetupError)(
        f"cannot use {server} as an SMB server: {error}",
        "check the host and port in the export's share, and that the server is running",
    )
