"""What is kept, and the interface of whatever keeps it."""

from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence, Set
from contextlib import AbstractContextManager
from dataclasses import dataclass
from enum import IntEnum
from typing import Final, NamedTuple, Protocol


class Kind(IntEnum):
    """A file's type."""

    FILE = 1
    DIRECTORY = 2
    SYMLINK = 3
    FIFO = 4
    SOCKET = 5


class ParentAndName(NamedTuple):
    """One name of a file: its directory's number, and the name in it. Also called a place."""

    parent: int
    name: str


class NfsMetadata(NamedTuple):
    """What NFS knows of a file and SMB has no place for."""

    # Attribute 87 on a file, 88 on a directory.
    uncacheable: bool = False
    # The mode's execute bits, once a create or chmod has set them on an export with Windows ACLs.
    execute: int | None = None
    # While a mode has made it one user's alone, its own or its directory's: the group and other
    # bits last asked for. It is opened up once it has some and its directory is not private.
    # On a POSIX export: the group and other bits that the share would have given it.
    private: int | None = None
    # Of the exclusive create that made it, in hexadecimal.
    verifier: str = ""
    # The nine permission bits that were last asked for. They count while the ACL has this digest.
    mode: int | None = None
    acl_digest: int | None = None
    # Whether it is `private` by entries in front of an ACL of its own: see acl/chmod.py.
    # A directory keeps this until all below it has been opened up.
    is_shut: bool = False
    # The two bits that the gateway emulates. None: the server's disk may have the sticky bit.
    setgid: bool = False
    sticky: bool | None = None


NO_NFS_METADATA = NfsMetadata()


class Version(NamedTuple):
    """What stands behind a file's change attribute and ctime. See store/change_attribute.py."""

    # Drawn at random for each change.
    change: int = 0
    # Nanoseconds since 1970.
    ctime: int = 0
    # Of what the server says of the file in this version, or else UNSEEN or CHANGING.
    digest: int = 0
    # Of a directory: whether a file that is first seen in it must have come there lately.
    was_listed: bool = False


# The server has not been asked since the change.
NOT_YET_QUERIED: Final = 0
# There may be later versions, which were not stored.
CHANGING: Final = 1
NO_VERSION = Version()


@dataclass(slots=True, eq=False, weakref_slot=True)
class FileRecord:
    """The record of a file for which a filehandle may have been given out."""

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
    places: tuple[ParentAndName, ...] = ()
    # Where the server said that it was removed from, if it has not been seen since.
    removed_from: ParentAndName | None = None
    nfs_metadata: NfsMetadata = NO_NFS_METADATA
    stored_version: Version = NO_VERSION

    # The rest is not stored.
    version: Version = NO_VERSION
    seen_at: float = 0.0
    retired: bool = False
    filehandle: bytes = b""


@dataclass(frozen=True, slots=True)
class Secrets:
    """The key that signs filehandles, and the server's scope and owner for EXCHANGE_ID."""

    handle_key: bytes
    server_id: bytes


class RuleRecord(NamedTuple):
    """One rule, as a row."""

    path: str
    file_id: int
    is_missing: bool
    filehandle: bytes
    # JSON, which the policy service reads.
    settings: str


# Is told the keys of what has changed, perhaps through another gateway. None: anything may have.
ChangeCallback = Callable[[Set[int] | None], Awaitable[None]]


class RuleRecords(Protocol):
    """The part of the database that the policy service uses."""

    @property
    def outage(self) -> str:
        """Why changes may be going unheard. Empty while none is."""

    def following_rules(self, follower: ChangeCallback) -> AbstractContextManager[None]: ...

    async def rules(self) -> list[RuleRecord]: ...

    async def store_rules(
        self, rules: Sequence[RuleRecord], instead_of: Collection[RuleRecord] | None = None
    ) -> bool:
        """Replace all rules at once, and flush.

        Returns False if another policy service has changed them, so that they are not `instead_of`.
        """


class SessionRecords(Protocol):
    """Which gateway has which SMB sessions."""

    async def replace_session(self, export: int, old: int, new: int, user: str) -> None:
        """Record a session in place of an old one. `user` is empty for the service account.

        Fails once this gateway has been taken for dead.
        """

    async def disown_sessions(self, export: int, sessions: Collection[int]) -> None: ...

    async def orphaned_sessions(self, export: int) -> list[tuple[int, str]]:
        """Return the sessions that are to be ended, each with its user."""

    async def forget_session(self, export: int, session: int) -> None: ...


class Database(RuleRecords, Protocol):
    """All that a gateway stores. Every method raises UnavailableError if it cannot do as asked."""

    # Whether other gateways change it too.
    is_shared: bool

    async def secrets(self) -> Secrets: ...

    async def export_number(self, key: str) -> int:
        """Return the number of an export's key. It is positive, and never changes."""

    async def export_key(self, number: int) -> str | None:
        """Return the key that has this number, if any has."""

    def following_files(
        self, export: int, known: Callable[[], Iterable[FileRecord]], follower: ChangeCallback
    ) -> AbstractContextManager[None]:
        """Have `follower` told of other gateways' changes to files, for the length of a block.

        It gets the FileIds of those that were replaced or removed, or have new NFS metadata or a
        new version. `known` gives the records in memory, in case their rows are lost.
        """

    async def file(self, export: int, number: int) -> FileRecord | None: ...

    async def files_by_id(self, export: int, file_ids: Collection[int]) -> list[FileRecord]: ...

    async def execute_bits_at(
        self, export: int, places: Collection[ParentAndName]
    ) -> dict[ParentAndName, int]:
        """Return the execute bits of the files whose only name was last one of these."""

    async def add_files(
        self, export: int, records: Sequence[FileRecord], replaced: Collection[int] = ()
    ) -> None:
        """Store and number the records, in place of the numbered ones that had their file ids.

        One whose file id another gateway has just given a record keeps the number 0.
        """

    async def update_files(self, records: Sequence[FileRecord]) -> None:
        """Store what was last seen of these files. Like all changes, it outlasts the process."""

    async def store_nfs_metadata(
        self, record: FileRecord, nfs_metadata: NfsMetadata, flush: bool
    ) -> None:
        """Store a file's NFS metadata. With `flush` it outlasts a power cut too."""

    async def store_versions(self, versions: Mapping[FileRecord, Version]) -> None:
        """Store each version in place of its record's `stored_version`.

        Where another gateway has replaced that meanwhile, neither one's change value is kept.
        """

    async def note_removal(self, record: FileRecord, place: ParentAndName) -> None: ...

    async def forget_removed(self, older_than: int) -> None:
        """Drop the files that were reported removed that many seconds ago, and not seen since."""

    async def remove_file(self, record: FileRecord) -> None: ...
