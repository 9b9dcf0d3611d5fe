"""The one place where SMB's errors become the store's."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from gateway.common.errors import (
    Fault,
    FileError,
    IdAndCreationTime,
    UnavailableError,
    UnconfirmedError,
)
from gateway.common.text import RateLimitedLog
from gateway.smb.status import NtStatus, SmbError, StatusError, UnreachableError
from gateway.smb.transport.session_setup import NoTicketError, UserRefusedError
from gateway.smb.wire.header import Reply

_warnings = RateLimitedLog(logging.getLogger(__name__))

_FAULTS: dict[int, Fault] = {
    NtStatus.ACCESS_DENIED: Fault.DENIED,
    NtStatus.CANNOT_DELETE: Fault.DENIED,
    NtStatus.DELETE_PENDING: Fault.NOT_FOUND,
    NtStatus.DIRECTORY_NOT_EMPTY: Fault.NOT_EMPTY,
    NtStatus.DISK_FULL: Fault.NO_SPACE,
    NtStatus.DISK_QUOTA_EXCEEDED: Fault.OVER_QUOTA,
    NtStatus.EAS_NOT_SUPPORTED: Fault.NOT_SUPPORTED,
    NtStatus.EA_TOO_LARGE: Fault.XATTR_TOO_LARGE,
    NtStatus.FILE_IS_A_DIRECTORY: Fault.NOT_FOUND,
    NtStatus.FILE_LOCK_CONFLICT: Fault.LOCKED,
    NtStatus.FILE_TOO_LARGE: Fault.TOO_LARGE,
    NtStatus.INSUFFICIENT_RESOURCES: Fault.UNAVAILABLE,
    NtStatus.INVALID_DEVICE_REQUEST: Fault.NOT_SUPPORTED,
    NtStatus.INVALID_EA_NAME: Fault.BAD_NAME,
    NtStatus.INVALID_OWNER: Fault.NOT_PERMITTED,
    NtStatus.INVALID_PARAMETER: Fault.INVALID,
    # From 4.22, a FIFO, socket or device on Samba's disk, which it lists as a file.
    NtStatus.IO_REPARSE_TAG_NOT_HANDLED: Fault.DENIED,
    NtStatus.LOCK_NOT_GRANTED: Fault.LOCKED,
    NtStatus.MEDIA_WRITE_PROTECTED: Fault.READ_ONLY,
    NtStatus.NAME_TOO_LONG: Fault.NAME_TOO_LONG,
    NtStatus.NOT_A_DIRECTORY: Fault.NOT_FOUND,
    NtStatus.NOT_SAME_DEVICE: Fault.CROSSES_EXPORTS,
    NtStatus.NOT_SUPPORTED: Fault.NOT_SUPPORTED,
    NtStatus.NO_SUCH_FILE: Fault.NOT_FOUND,
    NtStatus.OBJECT_NAME_COLLISION: Fault.EXISTS,
    NtStatus.OBJECT_NAME_INVALID: Fault.NOT_FOUND,
    NtStatus.OBJECT_NAME_NOT_FOUND: Fault.NOT_FOUND,
    NtStatus.OBJECT_PATH_NOT_FOUND: Fault.NOT_FOUND,
    # A DFS link has taken the place of a file, or of a directory on the way to it.
    NtStatus.PATH_NOT_COVERED: Fault.NOT_FOUND,
    NtStatus.QUOTA_EXCEEDED: Fault.OVER_QUOTA,
    NtStatus.SHARING_VIOLATION: Fault.BUSY,
    NtStatus.STOPPED_ON_SYMLINK: Fault.NOT_FOUND,
    NtStatus.TOO_MANY_LINKS: Fault.TOO_MANY_LINKS,
    NtStatus.TOO_MANY_OPENED_FILES: Fault.UNAVAILABLE,
}
# For a request that gives a file a new name.
NEW_NAME: dict[int, Fault] = {
    NtStatus.DELETE_PENDING: Fault.BUSY,
    NtStatus.FILE_IS_A_DIRECTORY: Fault.EXISTS,
    NtStatus.NOT_A_DIRECTORY: Fault.EXISTS,
    NtStatus.OBJECT_NAME_INVALID: Fault.NAME_TOO_LONG,
    NtStatus.PATH_NOT_COVERED: Fault.EXISTS,
}
# In bytes. Samba 4.22 makes a directory under a longer name first, so it takes fewer than 255.
_NEVER_TOO_LONG = 200


@contextmanager
def translated(path: str, special: Mapping[int, Fault] | None = None) -> Iterator[None]:
    """Turn an SmbError in the block into a FileError.

    `special` is for statuses that mean something else in this operation.
    """
    try:
        yield
    except StatusError as error:
        if error.status not in _FAULTS:
            _warnings.warn(f"the SMB server answered {error} for {path!r}")
        fault = (special or {}).get(error.status) or _FAULTS.get(error.status, Fault.IO)
        raise FileError(fault, f"{path!r}: {error}") from error
    except UserRefusedError as error:
        raise FileError(Fault.DENIED, str(error)) from error
    except SmbError as error:
        is_outage = isinstance(error, UnreachableError | NoTicketError)
        raise UnavailableError(str(error), is_outage) from error


def is_servers_answer(error: FileError) -> bool:
    """Return whether `translated` has made the error of the status of a request."""
    return isinstance(error.__cause__, StatusError)


def require_not_vetoed(path: str, reply: Reply) -> None:
    """Raise DENIED if the reply shows that the server refuses to give any file this name."""
    is_short = len(path.rpartition("\\")[2].encode()) <= _NEVER_TOO_LONG
    is_invalid = reply.status == NtStatus.OBJECT_NAME_INVALID and is_short
    if is_invalid or reply.status == NtStatus.OBJECT_NAME_NOT_FOUND:
        _warnings.warn(
            f"the SMB server refuses the name {path!r}; likely causes are `veto files`, the fruit "
            "module's veto of `._` names, and a symlink of that name on the server's disk"
        )
        raise FileError(Fault.DENIED, "the server refuses that name")


@contextmanager
def unconfirmed(id_and_creation_time: IdAndCreationTime) -> Iterator[None]:
    """Turn an outage in the last steps of a create into an UnconfirmedError."""
    try:
        yield
    except UnavailableError as error:
        raise UnconfirmedError(str(error), id_and_creation_time, error.is_outage) from error
