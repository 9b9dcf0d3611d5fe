"""The interface that the front end has to files: a node is one object, as one caller sees it."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Final, NamedTuple, Protocol

from gateway.acl.nfs4 import Nfs4Ace, Nfs4Acl
from gateway.common.errors import Fault, FileError
from gateway.config.clients import Flavor
from gateway.database.records import Kind
from gateway.store.encoding.names import MAX_NAME
from gateway.view.interface.changes import AuthorizedOpen, NewAttributes, NewObject
from gateway.view.interface.reports import ExportUse

__all__ = [
    "MAX_NAME",
    "NOBODY",
    "PRIVATE_FILE_SYSTEM",
    "Access",
    "DirEntry",
    "Editor",
    "Kind",
    "Nfs4Ace",
    "Nfs4Acl",
    "Node",
    "SpaceUsage",
    "Stat",
    "require_file",
]  # fmt: skip

NOBODY: Final = 65534
# All of /by-user is one file system. Otherwise Linux would mount each part of it by itself, behind
# directories that root cannot pass to unmount them.
PRIVATE_FILE_SYSTEM: Final = 2**32

_NOT_A_FILE = {Kind.DIRECTORY: Fault.IS_DIRECTORY, Kind.SYMLINK: Fault.SYMLINK}


def require_file(kind: Kind) -> None:
    if kind is not Kind.FILE:
        raise FileError(_NOT_A_FILE.get(kind, Fault.WRONG_TYPE))


@dataclass(slots=True)
class Stat:
    """A file's attributes.

    Within one view they are the same for every user who may see it, but for a directory's `change`.
    """

    kind: Kind
    filehandle: bytes
    file_system: int
    number: int
    # At an export's root, the number of the pseudo directory that it covers.
    mounted_on: int
    change: int
    size: int
    used: int
    links: int
    mode: int
    uid: int
    gid: int
    # Nanoseconds since 1970.
    created: int
    accessed: int
    modified: int
    changed: int
    dos_attributes: int = 0
    uncacheable: bool = False
    # As name@domain; empty for one that has only a number.
    owner: str = ""
    group: str = ""


class DirEntry(NamedTuple):
    """One entry of a READDIR."""

    cookie: int
    name: str
    # None if the attributes cannot be had just now.
    stat: Stat | None
    # None unless it was asked for, and the user may read it.
    acl: Nfs4Acl | None = None


@dataclass(frozen=True, slots=True)
class Access:
    """What the caller may do with a file, in the terms of ACCESS (RFC 8881 18.1)."""

    read: bool = False
    lookup: bool = False
    execute: bool = False
    modify: bool = False
    extend: bool = False
    delete: bool = False
    read_xattrs: bool = False
    write_xattrs: bool = False


@dataclass(frozen=True, slots=True)
class SpaceUsage:
    """The size of an export's file system, in bytes."""

    total: int
    free: int
    available: int


class Node(Protocol):
    """One file or directory, as one caller sees it.

    Each method but `commit` checks the caller's rights itself, and raises FileError.
    """

    @property
    def filehandle(self) -> bytes: ...

    @property
    def file_key(self) -> bytes:
        """A key that is the same for one file in every view, for opens and locks."""

    @property
    def kind(self) -> Kind: ...

    @property
    def export_use(self) -> ExportUse | None:
        """Which export this is, and who uses it. None outside the exports."""

    @property
    def flavors(self) -> Sequence[Flavor]:
        """The security flavors that the caller's client should use here, the best first."""

    @property
    def is_wrong_flavor(self) -> bool:
        """Whether the export does not take the caller's security flavor."""

    def require_flavor(self) -> None:
        """Raise WRONG_FLAVOR, and log it, if `is_wrong_flavor`."""

    async def stat(self) -> Stat: ...

    async def access(self) -> Access: ...

    async def acl(self) -> Nfs4Acl: ...

    async def statfs(self) -> SpaceUsage: ...

    async def lookup(self, name: str) -> "Node": ...

    async def parent(self) -> "Node": ...

    def readdir(self, cookie: int, with_acls: bool) -> AsyncGenerator[list[DirEntry], None]:
        """Yield the entries after `cookie`, a batch at a time. Cookie 0 is the start."""

    async def readlink(self) -> bytes: ...

    async def xattrs(self) -> dict[bytes, bytes]: ...

    async def open(self, access: int, deny: int, is_reclaim: bool = False) -> AuthorizedOpen:
        """Check the caller's rights, and open the file with this share access and deny.

        With `is_reclaim`, for CLAIM_PREVIOUS, the file's owner gets back what they had.
        """

    async def commit(self) -> bytes:
        """Flush what was written, and return the write verifier."""

    async def matches_create_verifier(self, verifier: bytes) -> bool:
        """Return whether the caller made the file, by an exclusive create with this verifier."""

    def editor(self) -> "Editor":
        """Return the interface for changes. Raises READ_ONLY if the caller may make none here."""


class Editor(Protocol):
    """The changes that one caller can make to a file, or to the names in a directory.

    Each method checks the caller's rights itself, and raises FileError.
    """

    async def create(self, name: str, new: NewObject) -> Node: ...

    async def open_create(
        self, name: str, new: NewObject, access: int, deny: int
    ) -> tuple[Node, AuthorizedOpen]:
        """Create a file and open it. Its creator may use it whatever its permissions."""

    async def remove(self, name: str) -> None: ...

    async def rename(self, name: str, directory: Node, new_name: str) -> None: ...

    async def link(self, name: str, file: Node) -> None: ...

    async def set_attributes(
        self, changes: NewAttributes, resize: Callable[[], Awaitable[None]]
    ) -> None:
        """Set attributes. `resize` is called after the checks, and before times are set."""

    async def set_xattr(self, name: bytes, value: bytes | None, must_exist: bool | None) -> None:
        """Set an extended attribute, or with None remove it."""
