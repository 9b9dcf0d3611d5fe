"""Signing in with the first library that the server accepts."""

import contextlib
from collections.abc import Iterator

from gateway.common.errors import SetupError
from gateway.config.addresses import ShareAddress
from gateway.config.credentials import Credentials
from gateway.smb.status import DisconnectedError, NtStatus, StatusError
from gateway.verify.pysmb_session import PysmbSession
from gateway.verify.session import Session, UnsupportedError
from gateway.verify.smb_side import SmbSide

_CHECK_ADDRESS = "check that it runs, or give its address with --server"


@contextlib.contextmanager
def signed_in(share: ShareAddress, user: Credentials, must_encrypt: bool) -> Iterator[SmbSide]:
    """Sign in as the user.

    A refused password is not tried again, as that counts towards a lockout.
    """
    if not must_encrypt:
        with contextlib.closing(PysmbSession(share.server, user)) as first:
            try:
                admitted = _enter(first, share, user)
            except UnsupportedError:
                admitted = False
            # A share that demands encryption refuses pysmb just as one that refuses the user.
            if admitted:
                yield SmbSide(first, share, admitted)
                return
    from gateway.verify.impacket_session import ImpacketSession  # It is slow to load.

    with contextlib.closing(ImpacketSession(share.server, user, must_encrypt)) as second:
        try:
            admitted = _enter(second, share, user)
        except UnsupportedError as error:
            raise SetupError(
                f"cannot sign in to {share.server}: {error}",
                "check the address, and the server's protocol and encryption settings",
            ) from None
        yield SmbSide(second, share, admitted)


def _enter(session: Session, share: ShareAddress, user: Credentials) -> bool:
    """Sign in and connect. Returns whether the share lets the user in."""
    try:
        _sign_in(session, share, user)
        session.connect_share(share.name)
    except DisconnectedError as error:
        raise SetupError(f"cannot reach {share.server}: {error}", _CHECK_ADDRESS) from None
    except StatusError as error:
        if error.status == NtStatus.ACCESS_DENIED:
            return False
        raise SetupError(
            f"{share.server} does not serve the share {share.name}: {error}",
            "check that it is the export's server",
        ) from None
    return True


def _sign_in(session: Session, share: ShareAddress, user: Credentials) -> None:
    remedy = user.hint or "check the password, and that the account is enabled"
    try:
        is_user = session.sign_in()
    except StatusError as error:
        if error.status == NtStatus.NTLM_BLOCKED:
            remedy = "allow NTLM there for as long as the comparison takes"
        raise SetupError(
            f"{share.server} did not let {user.account} sign in: {error}", remedy
        ) from None
    if not is_user:
        raise SetupError(f"{share.server} took {user.account} for a guest", remedy)
