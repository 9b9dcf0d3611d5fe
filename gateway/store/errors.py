"""The one place where SMB's errors become the store's."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.common.text import Complaints
from gateway.smb.status import SmbError, Status, StatusError

_complaints = Complaints(logging.getLogger(__name__))

_FAULTS: dict[int, Fault] = {
    Status.ACCESS_DENIED: Fault.DENIED,
    Status.DELETE_PENDING: Fault.NOT_FOUND,
    Status.FILE_IS_A_DIRECTORY: Fault.NOT_FOUND,
    Status.FILE_LOCK_CONFLICT: Fault.LOCKED,
    Status.INSUFFICIENT_RESOURCES: Fault.UNAVAILABLE,
    Status.NAME_TOO_LONG: Fault.NAME_TOO_LONG,
    Status.NO_SUCH_FILE: Fault.NOT_FOUND,
    Status.NOT_A_DIRECTORY: Fault.NOT_FOUND,
    Status.OBJECT_NAME_INVALID: Fault.NOT_FOUND,
    Status.OBJECT_NAME_NOT_FOUND: Fault.NOT_FOUND,
    Status.OBJECT_PATH_NOT_FOUND: Fault.NOT_FOUND,
    Status.SHARING_VIOLATION: Fault.BUSY,
    Status.STOPPED_ON_SYMLINK: Fault.NOT_FOUND,
    Status.TOO_MANY_OPENED_FILES: Fault.UNAVAILABLE,
}


@contextmanager
def translated(path: str) -> Iterator[None]:
    try:
        yield
    except StatusError as error:
        if error.status not in _FAULTS:
            _complaints.warn(f"the SMB server answered {error} for {path!r}")
        raise FileError(_FAULTS.get(error.status, Fault.IO), f"{path!r}: {error}") from error
    except SmbError as error:
        raise UnavailableError(str(error)) from error
