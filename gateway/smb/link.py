"""A connection to a share that is made again whenever it is lost."""

import asyncio
import logging
import time

from gateway.common.errors import SetupError
from gateway.smb.signin import NoTicketError
from gateway.smb.status import DisconnectedError, SmbError, Status, StatusError
from gateway.smb.tree import ElsewhereError, NoEncryptionError, Target, Tree, connect

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.5
# Trying a refused password twice a second would soon lock the account.
_RETRY_SIGN_IN_SECONDS = 60
# A refused ticket counts towards no lockout, but each try asks the KDC for another.
_RETRY_TICKET_SECONDS = 2
_ACCOUNT_FAULTS = (
    Status.ACCOUNT_DISABLED,
    Status.ACCOUNT_EXPIRED,
    Status.ACCOUNT_LOCKED_OUT,
    Status.PASSWORD_EXPIRED,
    Status.PASSWORD_MUST_CHANGE,
)
_DOMAIN_FAULTS = (
    Status.CANT_ACCESS_DOMAIN_INFO,
    Status.DOMAIN_CONTROLLER_NOT_FOUND,
    Status.NETLOGON_NOT_STARTED,
    Status.NO_LOGON_SERVERS,
    Status.NO_SUCH_DOMAIN,
    Status.TRUSTED_DOMAIN_FAILURE,
    Status.TRUSTED_RELATIONSHIP_FAILURE,
)


class Link:
    def __init__(self, target: Target) -> None:
        self.target = target
        self._tree: Tree | None = None
        self._connecting = asyncio.Lock()
        self._failure = ""
        self._retry_at = 0.0

    async def start(self) -> Tree:
        """Connect for the first time, when a failure is the administrator's to put right."""
        try:
            self._tree = await connect(self.target)
        except SmbError as error:
            raise diagnose(self.target, error) from error
        return self._tree

    async def tree(self) -> Tree:
        if self._tree and self._tree.connection.is_open:
            return self._tree
        async with self._connecting:
            if self._tree and self._tree.connection.is_open:
                return self._tree
            if time.monotonic() < self._retry_at:
                raise DisconnectedError(self._failure)
            try:
                self._tree = await connect(self.target)
            except SmbError as error:
                self._note_failure(error)
                raise DisconnectedError(self._failure) from error
            if self._failure:
                log.info("connected to %s again", self.target.server)
                self._failure = ""
            return self._tree

    def close(self) -> None:
        self._failure, self._retry_at = "the gateway is stopping", float("inf")
        if self._tree:
            self._tree.connection.close()

    def _note_failure(self, error: SmbError) -> None:
        failure = str(diagnose(self.target, error))
        if failure != self._failure:
            log.warning("%s", failure)
        self._failure = failure
        pause = _RETRY_SECONDS
        if isinstance(error, StatusError) and error.status == Status.LOGON_FAILURE:
            has_keytab = self.target.credentials.keytab
            pause = _RETRY_TICKET_SECONDS if has_keytab else _RETRY_SIGN_IN_SECONDS
        self._retry_at = time.monotonic() + pause


def diagnose(target: Target, error: SmbError) -> SetupError:
    server, account = target.server, target.credentials.account
    status = error.status if isinstance(error, StatusError) else None
    if isinstance(error, NoTicketError):
        return SetupError(*error.args)
    if isinstance(error, ElsewhereError):
        return SetupError(
            f"smb://{server}/{target.share} is a DFS link, which the gateway does not follow",
            f"export {error} instead",
        )
    if status in _DOMAIN_FAULTS:
        return SetupError(
            f"{server} cannot reach a domain controller to sign {account} in ({error})",
            "check that one is running, and that the server is still joined to the domain",
        )
    if status == Status.TIME_DIFFERENCE_AT_DC:
        return SetupError(
            f"the clock of {server} is too far from the domain's", "synchronise the clocks"
        )
    if (
        status in (Status.NTLM_BLOCKED, Status.ACCOUNT_RESTRICTION)
        and not target.credentials.keytab
    ):
        return SetupError(
            f"{server} does not let {account} sign in with NTLM, which a password needs ({error})",
            "put keytab=… in place of the password in the credentials file, to use Kerberos",
        )
    if status == Status.LOGON_FAILURE and target.credentials.keytab:
        return SetupError(
            f"{server} refused the Kerberos ticket of {account}",
            f"check that it is the domain's {server.host}, that its clock is right, "
            "and that it knows the account",
        )
    if status == Status.LOGON_FAILURE:
        return SetupError(
            f"{server} refused the user name or password of {account}",
            "correct them in the credentials file",
        )
    if status in _ACCOUNT_FAULTS:
        return SetupError(
            f"{server} does not let {account} sign in ({error})",
            "enable the account or renew its password",
        )
    if status == Status.BAD_NETWORK_NAME:
        return SetupError(
            f"{server} has no share named {target.share}",
            "correct the export's share, or see that the share's folder exists on the server",
        )
    if status == Status.ACCESS_DENIED:
        return SetupError(
            f"{server} does not let {account} use the share {target.share}",
            "allow that account in the share's `valid users` and its share ACL",
        )
    if isinstance(error, NoEncryptionError):
        return SetupError(
            f"{server} offers no encryption",
            "enable SMB 3 encryption there, or remove `encrypt` from the export",
        )
    return SetupError(
        f"cannot use {server} as an SMB server: {error}",
        "check the host and port in the export's share, and that the server is running",
    )
