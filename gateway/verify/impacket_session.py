"""A session through impacket, which is slower but speaks SMB 3 and encrypts wherever it can."""

import contextlib
from collections.abc import Iterator
from typing import Any

from impacket import nmb, smb, smb3, smb3structs

from gateway.config.addresses import Endpoint
from gateway.config.credentials import Credentials
from gateway.smb.status import DisconnectedError, NtStatus, StatusError
from gateway.verify.session import (
    SHARE_EVERYTHING,
    TIMEOUT_SECONDS,
    TO_LIST,
    TRIAL_OPTIONS,
    SmbEntry,
    UnsupportedError,
)

_BATCH_BYTES = 0xFFFF


class ImpacketSession:
    """The `Session` through impacket."""

    library = "impacket"

    def __init__(self, server: Endpoint, user: Credentials, must_encrypt: bool) -> None:
        self._server = server
        self._user = user
        self._must_encrypt = must_encrypt
        self._client: Any = None
        self._tree = 0

    def sign_in(self) -> bool:
        host, port = self._server.host, self._server.port
        with _translated():
            try:
                self._client = smb3.SMB3(host, host, sess_port=port, timeout=TIMEOUT_SECONDS)
            except OSError:
                raise
            except Exception as error:  # It has no one error for a reply that is not SMB 2.
                raise UnsupportedError("it does not answer in SMB 2 or 3") from error
            if self._must_encrypt and not self._client._Connection["SupportsEncryption"]:
                raise UnsupportedError("the export requires encryption, and AES-CCM is not offered")
            self._client.login(self._user.username, self._user.password, self._user.domain)
        return not self._client.isGuestSession()

    def connect_share(self, name: str) -> None:
        with _translated():
            self._tree = self._client.connectTree(name)

    def entries(self, path: str) -> list[SmbEntry]:
        found: list[SmbEntry] = []
        with self._opened(path, TO_LIST, smb3structs.FILE_DIRECTORY_FILE) as handle:
            while batch := self._next_batch(handle):
                found += _decoded(batch)
        return found

    def try_open(self, path: str, access: int) -> None:
        with self._opened(path, access, TRIAL_OPTIONS):
            pass

    def close(self) -> None:
        if self._client:
            self._client.close_session()

    @contextlib.contextmanager
    def _opened(self, path: str, access: int, options: int) -> Iterator[bytes]:
        with _translated():
            handle = self._client.create(
                self._tree, path, access, SHARE_EVERYTHING, options, smb3structs.FILE_OPEN, 0
            )
            try:
                yield handle
            finally:
                self._client.close(self._tree, handle)

    def _next_batch(self, handle: bytes) -> bytes:
        try:
            batch = self._client.queryDirectory(
                self._tree,
                handle,
                informationClass=smb3structs.FILEID_FULL_DIRECTORY_INFORMATION,
                maxBufferSize=_BATCH_BYTES,
            )
        except smb3.SessionError as error:
            if error.get_error_code() not in (NtStatus.NO_MORE_FILES, NtStatus.NO_SUCH_FILE):
                raise
            return b""
        return bytes(batch)


def _decoded(batch: bytes) -> Iterator[SmbEntry]:
    while batch:
        info = smb.SMBFindFileIdFullDirectoryInfo(smb.SMB.FLAGS2_UNICODE, data=batch)
        name = info["FileName"].decode("utf-16-le", "surrogatepass")
        yield SmbEntry(name, info["ExtFileAttributes"], info["EndOfFile"], info["FileID"])
        batch = batch[info["NextEntryOffset"] or len(batch) :]


@contextlib.contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except smb3.SessionError as error:
        raise StatusError(error.get_error_code()) from None
    except OSError as error:
        raise DisconnectedError(str(error.strerror or error)) from None
    except nmb.NetBIOSTimeout:
        raise DisconnectedError("timed out") from None
    except nmb.NetBIOSError:
        raise DisconnectedError("it closed the connection") from None
