"""Errors that cross packages."""

from enum import Enum, auto
from typing import NamedTuple


class CommandError(Exception):
    """Why a command has failed. It reads as one line."""


class SetupError(CommandError):
    """A mistake that the administrator must put right, with its cause and remedy."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.cause = cause
        self.remedy = remedy


class OutageError(SetupError):
    """A server does not answer. It may be misnamed, or only down for a while."""


class Fault(Enum):
    """Why a file operation failed, in neither protocol's terms."""

    BAD_ATTRIBUTE = auto()
    BAD_COOKIE = auto()
    BAD_HANDLE = auto()
    BAD_NAME = auto()
    BAD_OWNER = auto()
    BUSY = auto()
    # The file is no longer what was checked. Checking again may well succeed.
    CHANGED = auto()
    CROSSES_EXPORTS = auto()
    DENIED = auto()
    EXISTS = auto()
    INVALID = auto()
    IO = auto()
    IS_DIRECTORY = auto()
    LOCKED = auto()
    NAME_TOO_LONG = auto()
    NO_SPACE = auto()
    NO_XATTR = auto()
    NOT_DIRECTORY = auto()
    NOT_EMPTY = auto()
    NOT_FOUND = auto()
    NOT_PERMITTED = auto()
    NOT_SUPPORTED = auto()
    OVER_QUOTA = auto()
    READ_ONLY = auto()
    STALE = auto()
    SYMLINK = auto()
    TOO_LARGE = auto()
    TOO_MANY_LINKS = auto()
    UNAVAILABLE = auto()
    # The export does not take the caller's security flavor.
    WRONG_FLAVOR = auto()
    WRONG_TYPE = auto()
    XATTR_TOO_LARGE = auto()


class FileError(Exception):
    """The failure of a file operation. `nfs/errors.py` gives each `Fault` its NFS status."""

    def __init__(self, fault: Fault, detail: str = "") -> None:
        super().__init__(detail or fault.name)
        self.fault = fault


class UnavailableError(FileError):
    """No answer could be had from a service. Nothing is granted; the caller may try again.

    An outage is waited for however long it lasts. Without `is_outage` only this request is known
    to have failed, and it may do so every time.
    """

    def __init__(self, detail: str, is_outage: bool = True) -> None:
        super().__init__(Fault.UNAVAILABLE, detail)
        self.is_outage = is_outage


class IdAndCreationTime(NamedTuple):
    """What tells a new file from a later one that reuses its FileId."""

    file_id: int
    created: int


class UnconfirmedError(UnavailableError):
    """A create whose last step went unanswered, so that the file may or may not exist."""

    def __init__(
        self, detail: str, id_and_creation_time: IdAndCreationTime, is_outage: bool = True
    ) -> None:
        super().__init__(detail, is_outage)
        self.id_and_creation_time = id_and_creation_time
