"""The one place where the view's errors become NFS statuses."""

from gateway.common.errors import Fault
from gateway.nfs.wire.numbers import Status


class NfsError(Exception):
    def __init__(self, status: Status, result: object = None) -> None:
        """`result` is for the few errors that carry more than their status."""
        super().__init__(status.name)
        self.status = status
        self.result = result


STATUS_OF = {
    Fault.BAD_COOKIE: Status.BAD_COOKIE,
    Fault.BAD_HANDLE: Status.BADHANDLE,
    Fault.BAD_NAME: Status.BADNAME,
    Fault.BUSY: Status.DELAY,
    Fault.DENIED: Status.ACCESS,
    Fault.INVALID: Status.INVAL,
    Fault.IO: Status.IO,
    Fault.IS_DIRECTORY: Status.ISDIR,
    Fault.LOCKED: Status.LOCKED,
    Fault.NAME_TOO_LONG: Status.NAMETOOLONG,
    Fault.NOT_DIRECTORY: Status.NOTDIR,
    Fault.NOT_FOUND: Status.NOENT,
    Fault.NOT_PERMITTED: Status.PERM,
    Fault.READ_ONLY: Status.ROFS,
    Fault.STALE: Status.STALE,
    Fault.UNAVAILABLE: Status.DELAY,
    Fault.WRONG_TYPE: Status.WRONG_TYPE,
}
