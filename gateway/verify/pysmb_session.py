"""A session through pysmb, which speaks SMB 2.0.2 and cannot encrypt."""

import contextlib
from collections.abc import Iterator
from typing import Any

from nmb.nmb_structs import NMBError
from smb import smb2_structs, smb_constants
from smb.base import NotConnectedError, SMBTimeout, _PendingRequest
from smb.smb_structs import OperationFailure, ProtocolError
from smb.SMBConnection import SMBConnection

from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.smb.status import DisconnectedError, NtStatus, StatusError
from gateway.verify.session import (
    SHARE_EVERYTHING,
    TIMEOUT_SECONDS,
    TRIAL_OPTIONS,
    SmbEntry,
    UnsupportedError,
)

_EVERY_KIND_OF_ENTRY = 0x1_FFFF
_HARMLESS = (NtStatus.SUCCESS, NtStatus.PENDING, NtStatus.NO_MORE_FILES)


class _Connection(SMBConnection):  # type: ignore[misc]
    """A pysmb connection that shows how its sign-in ended, and can send single requests."""

    sent_password = False
    sign_in_reply: Any = None

    def exchange(self, request: Any, tree: int = 0) -> Any:
        message = smb2_structs.SMB2Message(request)
        message.tid = tree
        replies: list[Any] = []
        self._sendSMBMessage(message)
        self.pending_requests[message.mid] = _PendingRequest(message.mid, 0, replies.append, None)
        while not replies:
            self._pollForNetBIOSPacket(TIMEOUT_SECONDS)
        if replies[0].status:
            raise StatusError(replies[0].status)
        return replies[0]

    def _handleNegotiateResponse_SMB1(self, message: Any) -> None:
        raise UnsupportedError("it does not offer SMB 2.0.2")

    def _handleSessionChallenge_SMB2(self, message: Any, token: bytes) -> None:
        self.sent_password = True
        super()._handleSessionChallenge_SMB2(message, token)

    def _updateState_SMB2(self, message: Any) -> Any:
        if message.command == smb2_structs.SMB2_COM_SESSION_SETUP:
            if message.status not in (*_HARMLESS, NtStatus.MORE_PROCESSING_REQUIRED):
                raise StatusError(message.status)
            self.sign_in_reply = message.payload
        return super()._updateState_SMB2(message)


class PysmbSession:
    """The `Session` through pysmb."""

    library = "pysmb"

    def __init__(self, server: Endpoint, user: Credentials) -> None:
        self._server = server
        self._connection = _Connection(
            user.username, user.password, "abegate", server.host, user.domain, is_direct_tcp=True
        )
        self._share, self._tree = "", 0

    def sign_in(self) -> bool:
        connection = self._connection
        try:
            with _translated():
                connection.connect(self._server.host, self._server.port, timeout=TIMEOUT_SECONDS)
        except StatusError as error:
            # MS-SMB2 3.3.5.5: ACCESS_DENIED is the answer to a client that cannot encrypt.
            if connection.sent_password and error.status != NtStatus.ACCESS_DENIED:
                raise
            raise UnsupportedError(str(error)) from None
        except DisconnectedError as error:
            if connection.sent_password or connection.sock is None:
                raise
            raise UnsupportedError(str(error)) from None
        reply = connection.sign_in_reply
        return not (reply.isGuestSession or reply.isAnonymousSession)

    def connect_share(self, name: str) -> None:
        request = smb2_structs.SMB2TreeConnectRequest(f"\\\\{self._server.host}\\{name}")
        with _translated():
            self._share, self._tree = name, self._connection.exchange(request).tid
        self._connection.connected_trees[name] = self._tree

    def entries(self, path: str) -> list[SmbEntry]:
        with _translated():
            found = self._connection.listPath(
                self._share, path, search=_EVERY_KIND_OF_ENTRY, timeout=TIMEOUT_SECONDS
            )
        return [SmbEntry(e.filename, e.file_attributes, e.file_size, e.file_id) for e in found]

    def try_open(self, path: str, access: int) -> None:
        request = smb2_structs.SMB2CreateRequest(
            path,
            access_mask=access,
            share_access=SHARE_EVERYTHING,
            create_disp=smb_constants.FILE_OPEN,
            create_options=TRIAL_OPTIONS,
            impersonation=smb_constants.SEC_IMPERSONATE,
        )
        with _translated():
            handle = self._connection.exchange(request, self._tree).payload.fid
            self._connection.exchange(smb2_structs.SMB2CloseRequest(handle), self._tree)

    def close(self) -> None:
        self._connection.close()


@contextlib.contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except OperationFailure as failure:
        statuses = (message.status for message in failure.smb_messages)
        raise StatusError(next(status for status in statuses if status not in _HARMLESS)) from None
    except OSError as error:
        raise DisconnectedError(error.strerror or str(error)) from None
    except SMBTimeout:
        raise DisconnectedError("timed out") from None
    except NotConnectedError:
        raise DisconnectedError("it closed the connection") from None
    except (ProtocolError, NMBError):
        raise DisconnectedError("its reply makes no sense") from None
