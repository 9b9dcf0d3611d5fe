"""What either side says of an entry, in the same terms."""

from dataclasses import dataclass
from typing import NamedTuple


class CannotTellError(Exception):
    """An answer that is neither yes nor no, such as a sharing violation."""


class EntryPath(NamedTuple):
    """One entry's path, as NFS and SMB each write it."""

    # None where NFS has no way to write the name.
    nfs_path: str | None
    # The names from the export's root down, as SMB has them.
    smb_names: tuple[str, ...]
    # What reports call it.
    shown: str


@dataclass(frozen=True, slots=True)
class Entry:
    """One entry, as either side lists it."""

    # "file" or "directory"; over NFS also "symlink", "fifo" or "socket".
    kind: str
    size: int
    offline: bool
    # Tells a directory from its namesakes, as far as that side can.
    mark: int
    # The rest comes only with a listing over NFS.
    nfs_name: str | None = None
    rights: frozenset[str] = frozenset()

    @property
    def is_directory(self) -> bool:
        return self.kind == "directory"


# By the name over SMB.
Listing = dict[str, Entry]
