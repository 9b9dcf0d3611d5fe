"""The values that change files, and the interface of an open file."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from gateway.acl.nfs4 import Nfs4Ace
from gateway.common import dos
from gateway.common.ranges import Range
from gateway.database.records import Kind
from gateway.store.open_files.open_file import READ, WRITE, Written
from gateway.view.interface.caller import Peer

__all__ = ["READ", "WRITE", "AuthorizedOpen", "NewAttributes", "NewObject", "Who"]

# A uid or gid, or name@domain.
Who = int | str

_DOS_NAMES = {bit: name for name, bit in dos.BY_NAME.items()}


@dataclass(slots=True)
class NewAttributes:
    """The attributes to set in a SETATTR or a create.

    None leaves a value alone. Times are nanoseconds since 1970.
    """

    size: int | None = None
    mode: int | None = None
    # For a new file: what to take from the mode, unless a default POSIX ACL applies.
    umask: int = 0
    owner: Who | None = None
    group: Who | None = None
    acl: Sequence[Nfs4Ace] | None = None
    # Given only with the `dacl` attribute.
    acl_flags: int | None = None
    created: int | None = None
    accessed: int | None = None
    modified: int | None = None
    # DOS attribute bits to set or to clear.
    dos_bits: dict[int, bool] = field(default_factory=dict)
    # Attribute 87 or 88, under the kind of object that it belongs to.
    uncacheable: dict[Kind, bool] = field(default_factory=dict)

    def in_words(self) -> dict[str, str]:
        """Return those that are given, for the audit trail."""
        plain = ("size", "owner", "group", "created", "accessed", "modified")
        words = {name: str(value) for name in plain if (value := getattr(self, name)) is not None}
        if self.mode is not None:
            words["mode"] = f"{self.mode & ~self.umask:04o}"
        if self.acl is not None:
            words["acl"] = ",".join(f"{a.type}:{a.flags:#x}:{a.who}:{a.mask:#x}" for a in self.acl)
        words |= {_DOS_NAMES[bit]: str(value).lower() for bit, value in self.dos_bits.items()}
        if self.uncacheable:
            words["uncacheable"] = str(any(self.uncacheable.values())).lower()
        return words


@dataclass(frozen=True, slots=True)
class NewObject:
    """A file, directory, symlink, FIFO or socket that is to be created."""

    kind: Kind
    attributes: NewAttributes
    target: bytes = b""
    # Of an exclusive create.
    verifier: bytes = b""

    def in_words(self) -> dict[str, str]:
        target = {"to": self.target.decode(errors="replace")} if self.target else {}
        return {"kind": self.kind.name.lower(), **target, **self.attributes.in_words()}


class AuthorizedOpen(Protocol):
    """An open file, as one user holds it. Their rights were checked when it was opened."""

    @property
    def access(self) -> int:
        """The share access that was granted: READ, WRITE or both."""

    @property
    def deny(self) -> int: ...

    @property
    def lock_holder(self) -> Hashable:
        """Equal for those opens of a file that share an SMB handle, and so its locks."""

    async def still_allows(self, peer: Peer, access: int) -> bool:
        """Return whether the export still allows the opener this access, after any reload."""

    async def read(self, offset: int, count: int) -> tuple[memoryview, bool]:
        """Read data. Also returns whether the file ends with it."""

    async def write(self, offset: int, data: memoryview, stable: bool) -> Written:
        """Write data, and with `stable` flush it."""

    async def resize(self, size: int) -> None: ...

    async def allocate(self, end: int) -> None: ...

    async def deallocate(self, start: int, end: int) -> None: ...

    async def allocated_ranges(self, start: int, end: int) -> tuple[list[tuple[int, int]], int]:
        """Return the ranges between these offsets that hold data, and the file's size."""

    async def copy(
        self, other: "AuthorizedOpen", source: int, target: int, count: int
    ) -> tuple[int, bytes]:
        """Copy from the other file. Returns how much was copied, and the write verifier."""

    async def clone(
        self, other: "AuthorizedOpen", source: int, target: int, count: int
    ) -> None: ...

    async def set_locks(self, ranges: Sequence[Range], on_lost: Callable[[], None]) -> bool:
        """Have its `lock_holder` hold exactly these byte ranges. False if an SMB user conflicts.

        `on_lost` is called if the server later ceases to hold them.
        """

    async def test_lock(self, wanted: Range) -> bool:
        """Return whether no SMB user holds a conflicting lock."""

    async def downgrade(self, access: int, deny: int) -> None:
        """Keep only these access and deny bits."""

    async def close(self) -> None: ...
