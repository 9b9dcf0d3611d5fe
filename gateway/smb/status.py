"""NTSTATUS values (MS-ERREF 2.3), and the errors that the client raises."""

from enum import IntEnum


class Status(IntEnum):
    SUCCESS = 0
    PENDING = 0x103
    NOTIFY_CLEANUP = 0x10B
    NOTIFY_ENUM_DIR = 0x10C
    BUFFER_OVERFLOW = 0x80000005
    NO_MORE_FILES = 0x80000006
    STOPPED_ON_SYMLINK = 0x8000002D
    INVALID_PARAMETER = 0xC000000D
    NO_SUCH_FILE = 0xC000000F
    END_OF_FILE = 0xC0000011
    MORE_PROCESSING_REQUIRED = 0xC0000016
    ACCESS_DENIED = 0xC0000022
    BUFFER_TOO_SMALL = 0xC0000023
    OBJECT_NAME_INVALID = 0xC0000033
    OBJECT_NAME_NOT_FOUND = 0xC0000034
    OBJECT_PATH_NOT_FOUND = 0xC000003A
    SHARING_VIOLATION = 0xC0000043
    FILE_LOCK_CONFLICT = 0xC0000054
    DELETE_PENDING = 0xC0000056
    LOGON_FAILURE = 0xC000006D
    PASSWORD_EXPIRED = 0xC0000071
    ACCOUNT_DISABLED = 0xC0000072
    INSUFFICIENT_RESOURCES = 0xC000009A
    FILE_IS_A_DIRECTORY = 0xC00000BA
    NOT_SUPPORTED = 0xC00000BB
    NETWORK_NAME_DELETED = 0xC00000C9
    BAD_NETWORK_NAME = 0xC00000CC
    NOT_A_DIRECTORY = 0xC0000103
    NAME_TOO_LONG = 0xC0000106
    TOO_MANY_OPENED_FILES = 0xC000011F
    FILE_CLOSED = 0xC0000128
    ACCOUNT_EXPIRED = 0xC0000193
    USER_SESSION_DELETED = 0xC0000203
    PASSWORD_MUST_CHANGE = 0xC0000224
    ACCOUNT_LOCKED_OUT = 0xC0000234
    PATH_NOT_COVERED = 0xC0000257
    NETWORK_SESSION_EXPIRED = 0xC000035C


class SmbError(Exception):
    """Anything that went wrong between the gateway and the SMB server."""


class StatusError(SmbError):
    """The server refused a request."""

    def __init__(self, status: int) -> None:
        known = {member.value: member.name for member in Status}
        super().__init__(f"STATUS_{known[status]}" if status in known else f"{status:#010x}")
        self.status = status


class DisconnectedError(SmbError):
    """The connection is gone, and with it every handle that was open on it."""


class ProtocolError(SmbError):
    """The server's reply makes no sense, or cannot be trusted."""
