"""What is known of a file that NFS users have open."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Final, NamedTuple

from gateway.acl import rights
from gateway.common.mutexes import SharedMutex
from gateway.database.records import FileRecord
from gateway.policy.model.values import FileSecurity, file_security
from gateway.smb.files import SmbOpen
from gateway.smb.wire import requests
from gateway.smb.wire.info import FileInfo
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.open_files.locks import SmbLocks
from gateway.store.open_files.write_time import WriteTime

# NFS and SMB give share reservations the same two bits.
READ: Final = 1
WRITE: Final = 2

# The opener's veto. It is awaited before and after every SMB CREATE for the file's data, also one
# that reopens it after a lost connection, and raises FileError to refuse.
OpenCheck = Callable[[ResolvedPath, Entry], Awaitable[None]]


@dataclass(slots=True, eq=False)
class OpenReference:
    file: "OpenFile"
    access: int
    deny: int


class Written(NamedTuple):
    """The outcome of a write."""

    size: int
    is_flushed: bool
    verifier: bytes


class OpenMode(NamedTuple):
    """How an SMB handle is opened. It can always read, as clients do even to write."""

    writes: bool = False
    deny: int = 0

    @property
    def access(self) -> int:
        return READ | WRITE if self.writes else READ

    @property
    def rights(self) -> int:
        return rights.READ_DATA | (rights.WRITE if self.writes else 0)

    @property
    def share_mode(self) -> int:
        return requests.SHARE_ALL & ~self.deny

    def covers(self, other: "OpenMode") -> bool:
        return self.writes >= other.writes and not other.deny & ~self.deny

    def excludes(self, other: "OpenMode") -> bool:
        return bool(self.deny & other.access or other.deny & self.access)


class OpenFile:
    def __init__(self, record: FileRecord, check_open: OpenCheck) -> None:
        self.record = record
        self.check_open = check_open
        self.references: list[OpenReference] = []
        self.opened: SmbOpen | None = None
        self.mode = OpenMode()
        self.locks = SmbLocks()
        # Reads and writes share it. Whatever changes the handle or its locks has it alone.
        self.handle_mutex = SharedMutex()
        self.size = 0
        self.time = WriteTime()
        self.is_dirty = False
        self.flush_mutex = asyncio.Lock()
        # Made for this open, and not written since.
        self.is_new = False
        # As last seen. Samba tells neither of a file that another has replaced, and sets nothing.
        self.security = file_security(b"", 0)
        self.attributes = 0
        # What its holders have set since it lost its last name, by the fields of FileInfo.
        # Nobody else can see it any more, so this need be kept nowhere else.
        self.unlinked_changes: dict[str, int] = {}
        # Likewise: it has been truncated to `size`, and the server has zeros beyond that.
        self.is_truncated = False

    def as_shown(self, info: FileInfo, security: FileSecurity | None, asked_at: float) -> FileInfo:
        """Take in what the server said. None: it has withheld the descriptor."""
        if security and not self.unlinked_changes:
            self.security = security
            self.attributes = info.attributes
        self.time.observe(info, asked_at)
        size = self.size if self.is_truncated else info.size
        kept = {"attributes": self.attributes, "size": size, **self.unlinked_changes}
        return self.time.show(info)._replace(**kept)  # type: ignore[arg-type]

    @property
    def has_handle(self) -> bool:
        """While it is, the server cannot give its inode number to another file."""
        return self.opened is not None and self.opened.is_open

    @property
    def wanted_mode(self) -> OpenMode:
        deny = 0
        for reference in self.references:
            deny |= reference.deny
        return OpenMode(any(reference.access & WRITE for reference in self.references), deny)
