"""NFS errors, and the usual status for each of the view's faults."""

from gateway.common.errors import Fault
from gateway.nfs.wire.numbers import Status


class NfsError(Exception):
    """An operation's failure, with its nfsstat4."""

    def __init__(self, status: Status, result: object = None) -> None:
        """`result` is for the few errors that carry more than their status, as LOCK4denied."""
        super().__init__(status.name)
        self.status = status
        self.result = result


class LimitError(NfsError):
    """A refusal for a limit of `nfs/limits.py`. `what` names the limit for the log."""

    def __init__(self, status: Status, what: str) -> None:
        super().__init__(status)
        self.what = what


STATUS_OF = {
    Fault.BAD_ATTRIBUTE: Status.ATTRNOTSUPP,
    Fault.BAD_COOKIE: Status.BAD_COOKIE,
    Fault.BAD_HANDLE: Status.BADHANDLE,
    # Given BADNAME for a change, Linux stops sending numeric owners on that mount.
    Fault.BAD_NAME: Status.INVAL,
    Fault.BAD_OWNER: Status.BADOWNER,
    Fault.BUSY: Status.DELAY,
    Fault.CHANGED: Status.DELAY,
    Fault.CROSSES_EXPORTS: Status.XDEV,
    Fault.DENIED: Status.ACCESS,
    Fault.EXISTS: Status.EXIST,
    Fault.INVALID: Status.INVAL,
    Fault.IO: Status.IO,
    Fault.IS_DIRECTORY: Status.ISDIR,
    Fault.LOCKED: Status.LOCKED,
    Fault.NAME_TOO_LONG: Status.NAMETOOLONG,
    Fault.NOT_DIRECTORY: Status.NOTDIR,
    Fault.NOT_EMPTY: Status.NOTEMPTY,
    Fault.NOT_FOUND: Status.NOENT,
    Fault.NOT_PERMITTED: Status.PERM,
    Fault.NOT_SUPPORTED: Status.NOTSUPP,
    Fault.NO_SPACE: Status.NOSPC,
    Fault.NO_XATTR: Status.NOXATTR,
    Fault.OVER_QUOTA: Status.DQUOT,
    Fault.READ_ONLY: Status.ROFS,
    Fault.STALE: Status.STALE,
    Fault.SYMLINK: Status.SYMLINK,
    Fault.TOO_LARGE: Status.FBIG,
    Fault.TOO_MANY_LINKS: Status.MLINK,
    Fault.UNAVAILABLE: Status.DELAY,
    Fault.WRONG_FLAVOR: Status.WRONGSEC,
    Fault.WRONG_TYPE: Status.WRONG_TYPE,
    Fault.XATTR_TOO_LARGE: Status.XATTR2BIG,
}
