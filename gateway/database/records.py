"""What is kept, and the interface of whatever keeps it."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Protocol


class Kind(IntEnum):
    FILE = 1
    DIRECTORY = 2
    SYMLINK = 3
    FIFO = 4
    SOCKET = 5


class Place(NamedTuple):
    parent: int
    name: str


class Marks(NamedTuple):
    """What NFS knows of a file and SMB has no place for."""

    # Attribute 87 on a file, 88 on a directory.
    uncacheable: bool = False
    # The mode's execute bits, once a create or chmod has set them on an export with Windows ACLs.
    execute: int | None = None
    # While it is its owner's alone, having been created so or in such a folder: the group and
    # other bits last asked for. It inherits once it has some and its folder is not private.
    private: int | None = None
    # Of the exclusive create that made it, in hexadecimal.
    verifier: str = ""


NO_MARKS = Marks()


@dataclass(slots=True, eq=False, weakref_slot=True)
class FileRecord:
    """A file for which a handle may have been given out."""

    # Given by the database and never used again. Clients see it as the inode number.
    number: int
    # Keeps a handle from fitting another file, should a crash make a number come round again.
    nonce: int
    kind: Kind
    file_id: int
    # As last seen. Times are nanoseconds since 1970.
    created: int = 0
    modified: int = 0
    size: int = 0
    # Where it was seen, latest first.
    places: tuple[Place, ...] = ()
    # Where the server said that it was removed from, if it has not been seen since.
    removed_from: Place | None = None
    marks: Marks = NO_MARKS

    # The rest is not stored.
    seen_at: float = 0.0
    retired: bool = False
    handle: bytes = b""


@dataclass(frozen=True, slots=True)
class Secrets:
    handle_key: bytes
    server_id: bytes


class RuleRecord(NamedTuple):
    path: str
    file_id: int
    is_missing: bool
    handle: bytes
    # JSON, which the policy service reads.
    settings: str


class RuleRecords(Protocol):
    async def rules(self) -> list[RuleRecord]: ...

    async def store_rules(self, rules: Sequence[RuleRecord]) -> None:
        """In place of all earlier ones, or not at all. It outlasts a power cut."""


class Database(RuleRecords, Protocol):
    """Every method raises UnavailableError if the database cannot do as asked."""

    async def secrets(self) -> Secrets: ...

    async def export_number(self, key: str) -> int:
        """The same positive number for the same key, always."""

    def vouch(self, export: int, known: Callable[[], Iterable[FileRecord]]) -> None:
        """Say which files are in memory, in case their rows are lost."""

    async def file(self, export: int, number: int) -> FileRecord | None: ...

    async def files_by_id(self, export: int, file_ids: Collection[int]) -> list[FileRecord]: ...

    async def add_files(self, export: int, records: Sequence[FileRecord]) -> None:
        """Store and number the records. Each replaces any earlier one with its file id."""

    async def update_files(self, records: Sequence[FileRecord], flush: bool = False) -> None:
        """All changes outlast the process. With `flush` they outlast a power cut too."""

    async def forget_removed(self, older_than: int) -> None:
        """Drop the files that were reported removed that many seconds ago, and not seen since."""

    async def remove_file(self, record: FileRecord) -> None: ...

    async def clients(self) -> set[bytes]:
        """The NFS clients that hold state, and may reclaim it after a restart."""

    async def add_client(self, client: bytes) -> None: ...

    async def remove_clients(self, clients: Collection[bytes], flush: bool) -> None: ...
