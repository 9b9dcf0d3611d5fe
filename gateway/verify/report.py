"""What a walk has found."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, slots=True)
class Difference:
    """Something that one side gives the user and the other does not."""

    path: str
    # "share", "list", "name", "kind", "size", "read" or "write".
    what: str
    nfs: bool | int | str
    smb: bool | int | str
    nfs_gives: Literal["more", "less", "other"]


@dataclass(frozen=True, slots=True)
class Undetermined:
    """Something that could not be compared, and why."""

    path: str
    what: str
    reason: str


@dataclass
class Report:
    """The outcome of `verify`, as it is printed."""

    path: str
    user: str
    library: str
    complete: bool = False
    folders: int = 0
    files: int = 0
    differences: list[Difference] = field(default_factory=list)
    could_not_tell: list[Undetermined] = field(default_factory=list)

    def compare(self, path: str, what: str, nfs: int, smb: int) -> None:
        """Record a difference, if the two sizes or the two answers of yes or no differ."""
        if nfs != smb:
            self.differences.append(
                Difference(path, what, nfs, smb, "more" if nfs > smb else "less")
            )

    def doubt(self, path: str, what: str, reason: str) -> None:
        self.could_not_tell.append(Undetermined(path, what, reason))
