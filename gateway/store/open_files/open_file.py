"""The state of a file that NFS users have open. No I/O."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import dataclass
from operator import itemgetter
from typing import Final, NamedTuple

from gateway.acl import rights
from gateway.common.mutexes import SharedMutex
from gateway.common.ranges import Range, without
from gateway.database.records import FileRecord
from gateway.policy.model.values import FileSecurity, file_security
from gateway.smb.files import SmbOpen
from gateway.smb.wire import requests
from gateway.smb.wire.info import FileInfo
from gateway.store.actors import Actor
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.open_files.locks import SmbLocks
from gateway.store.open_files.write_time import WriteTime

# NFS and SMB give share reservations the same two bits.
READ: Final = 1
WRITE: Final = 2
# For messages, in place of a path.
AN_OPEN_FILE: Final = "an open file"

# A check from `view`, the same for every user. It is awaited before and after every SMB CREATE for
# the file's data, also one that reopens it after a lost connection, and raises FileError to refuse.
OpenCheck = Callable[[ResolvedPath, Entry], Awaitable[None]]


@dataclass(slots=True, eq=False)
class OpenReference:
    """One opener's reference to an open file, with its share access and deny."""

    handle: "ActorHandle"
    access: int
    deny: int

    @property
    def file(self) -> "OpenFile":
        return self.handle.file


class Written(NamedTuple):
    """The outcome of a write."""

    size: int
    is_flushed: bool
    verifier: bytes


class OpenMode(NamedTuple):
    """The DesiredAccess and ShareAccess of an SMB handle (MS-SMB2 2.2.13).

    It reads wherever the server allows, as NFS clients do even on a file that is open to write.
    """

    writes: bool = False
    deny: int = 0

    @property
    def access(self) -> int:
        return READ | WRITE if self.writes else READ

    @property
    def rights(self) -> int:
        return rights.READ | (rights.WRITE if self.writes else 0)

    @property
    def share_mode(self) -> int:
        return requests.SHARE_ALL & ~self.deny

    def covers(self, other: "OpenMode") -> bool:
        """Return whether a handle of this mode does all that one of the other would."""
        return self.writes >= other.writes and not other.deny & ~self.deny

    def excludes(self, other: "OpenMode") -> bool:
        """Return whether handles of the two modes would be a sharing violation to each other."""
        return bool(self.deny & other.access or other.deny & self.access)


class ActorHandle:
    """One actor's SMB handle on an open file, with the locks and the references that it carries."""

    def __init__(self, file: "OpenFile", actor: Actor) -> None:
        self.file = file
        self.actor = actor
        self.references: list[OpenReference] = []
        self.opened: SmbOpen | None = None
        self.mode = OpenMode()
        # Where it was opened.
        self.path = ""
        self.locks = SmbLocks()
        # See `shared_locks.py`.
        self.left_in_kernel: list[Range] = []
        self.is_dirty = False
        # Keeps the actor's session from being ended as idle.
        self.session_hold = ExitStack()

    @property
    def is_open(self) -> bool:
        return self.opened is not None and self.opened.is_open

    @property
    def wanted_mode(self) -> OpenMode:
        """The mode that its references need, all together."""
        deny = 0
        for reference in self.references:
            deny |= reference.deny
        return OpenMode(any(reference.access & WRITE for reference in self.references), deny)

    @property
    def needed_rights(self) -> int:
        """The rights without which its references cannot do."""
        access = 0
        for reference in self.references:
            access |= reference.access
        return rights_for(access)

    @property
    def has_needed_rights(self) -> bool:
        return self.opened is not None and not self.needed_rights & ~self.opened.access


class OpenFile:
    """One open file: each actor's handle, and what is known of the file whoever has it open."""

    def __init__(self, record: FileRecord, check_open: OpenCheck) -> None:
        self.record = record
        self.check_open = check_open
        self.handles: dict[Actor, ActorHandle] = {}
        # Reads and writes share it. Whatever changes a handle or its locks has it exclusively.
        self.handle_mutex = SharedMutex()
        self.size = 0
        self.time = WriteTime()
        self.flush_mutex = asyncio.Lock()
        # Made for this open, and not written since.
        self.is_new = False
        # As last seen. Once another file has replaced this one, Samba neither returns nor sets
        # them.
        self.security = file_security(b"", 0)
        self.attributes = 0
        # What its holders have set since it lost its last name, by the fields of FileInfo.
        # Nobody else can see it any more, so this need be kept nowhere else.
        self.unlinked_changes: dict[str, int] = {}
        # Likewise: it has been truncated to `size`, and the server has zeros beyond that.
        self.is_truncated = False

    def as_shown(self, info: FileInfo, security: FileSecurity | None, asked_at: float) -> FileInfo:
        """Note what the server said of the file, and return what NFS clients are to be shown.

        `security` is None if the server has withheld the descriptor.
        """
        if security and not self.unlinked_changes:
            self.security = security
            self.attributes = info.attributes
        self.time.observe(info, asked_at)
        size = self.size if self.is_truncated else info.size
        kept = {"attributes": self.attributes, "size": size, **self.unlinked_changes}
        return self.time.show(info)._replace(**kept)  # type: ignore[arg-type]

    @property
    def open_handles(self) -> list[ActorHandle]:
        """While it has any, no other file can get its FileId."""
        return [handle for handle in self.handles.values() if handle.is_open]

    @property
    def references(self) -> list[OpenReference]:
        return [one for handle in self.handles.values() for one in handle.references]

    def parts(self, own: ActorHandle, start: int, end: int) -> list[tuple[ActorHandle, int, int]]:
        """Split a range of I/O into parts, each with the handle that no lock keeps from it.

        NFS locks are advisory, but an exclusive SMB lock shuts out every other handle.
        """
        wanted = Range(start, end, True)
        foreign = [
            (handle, max(held.start, start), min(held.end, end))
            for handle in self.open_handles
            if handle is not own
            for held in handle.locks.held
            if held.exclusive and held.overlaps(wanted)
        ]
        if not foreign:
            return [(own, start, end)]
        rest = without([wanted], (Range(first, last, True) for _, first, last in foreign))
        return sorted([*foreign, *((own, one.start, one.end) for one in rest)], key=itemgetter(1))


def rights_for(access: int) -> int:
    """Return the least rights for a share access. To read, they are what SMB clients ask for."""
    to_write = rights.WRITE_DATA | rights.APPEND_DATA
    return (rights.READ if access & READ else 0) | (to_write if access & WRITE else 0)
