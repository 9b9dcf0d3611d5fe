"""A user's own SMB session, through a library that shares no code with the gateway's client."""

from typing import NamedTuple, Protocol

from smb import smb_constants

from gateway.acl import rights

TIMEOUT_SECONDS = 60
TO_LIST = rights.LIST | rights.READ_ATTRIBUTES | rights.SYNCHRONIZE
# A trial open must keep nobody else out, and fetch nothing from slower storage.
SHARE_EVERYTHING: int = (
    smb_constants.FILE_SHARE_READ | smb_constants.FILE_SHARE_WRITE | smb_constants.FILE_SHARE_DELETE
)
TRIAL_OPTIONS: int = smb_constants.FILE_NON_DIRECTORY_FILE | smb_constants.FILE_OPEN_NO_RECALL


class SmbEntry(NamedTuple):
    """One entry of an SMB listing."""

    name: str
    attributes: int
    size: int
    file_id: int


class UnsupportedError(Exception):
    """The library and the server cannot agree. No password has been refused."""


class Session(Protocol):
    """One user's SMB session.

    Methods raise StatusError for a refusal, and DisconnectedError when there is no answer.
    """

    library: str

    def sign_in(self) -> bool:
        """Sign in. Returns False if the server took the user for a guest."""

    def connect_share(self, name: str) -> None: ...

    def entries(self, path: str) -> list[SmbEntry]:
        """List a directory, with `.` and `..`. Paths are within the share, with backslashes."""

    def try_open(self, path: str, access: int) -> None:
        """Open a file that exists, and close it untouched."""

    def close(self) -> None: ...
