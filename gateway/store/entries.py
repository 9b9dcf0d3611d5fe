"""The values that the store hands out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from gateway.common import dos
from gateway.database.records import FileRecord, Kind, ParentAndName
from gateway.policy.model.values import FileSecurity, file_security
from gateway.smb.wire.info import FileInfo
from gateway.store.encoding import names

# Python 3.11 is slow to find a member in its enum.
_DIRECTORY = Kind.DIRECTORY


@dataclass(slots=True, eq=False)
class Entry:
    """A file under one name, as it was when the server was last asked."""

    name: str
    position: int
    record: FileRecord
    info: FileInfo
    security: FileSecurity
    asked_at: float
    # What a symlink points to.
    target: bytes = b""
    expires: float = 0.0

    @property
    def is_directory(self) -> bool:
        return self.record.kind is _DIRECTORY

    @property
    def is_linked(self) -> bool:
        """Whether it is a file with more than one hard link."""
        return self.info.links > 1 and not self.is_directory

    @property
    def mode(self) -> int | None:
        """The permission bits that were last asked for, unless the ACL has changed since."""
        kept = self.record.nfs_metadata
        is_current = kept.mode is not None and kept.acl_digest == self.security.acl_digest
        return kept.mode if is_current else None

    @property
    def sticky(self) -> bool | None:
        """Whether it is sticky, if known. A chmod on the server's disk may have made it so."""
        sticky = self.record.nfs_metadata.sticky
        return sticky if sticky or self.mode is not None else None

    @property
    def security_and_mode(self) -> FileSecurity:
        """Its security, with what the gateway remembers of its mode."""
        sticky, mode = self.sticky, self.mode
        if sticky is None and mode is None:
            return self.security
        return self.security._replace(mode=mode, sticky=sticky)

    def hidden(self) -> "Entry":
        """Return it with the hidden attribute."""
        if self.info.attributes & dos.HIDDEN:
            return self
        info = self.info._replace(attributes=self.info.attributes | dos.HIDDEN)
        security = file_security(self.security.raw_descriptor, info.attributes)
        return replace(self, info=info, security=security)


@dataclass(slots=True, eq=False)
class ResolvedPath:
    """An entry with the chain of directories above it, each current when it was resolved."""

    entry: Entry
    # None at the export's root.
    parent: "ResolvedPath | None"
    # Within the share, in SMB's form.
    path: str
    # At the export's root: the directories of the share that lie above it.
    above: tuple[FileSecurity, ...] = ()

    @property
    def record(self) -> FileRecord:
        return self.entry.record

    @property
    def place(self) -> ParentAndName | None:
        return self.parent.place_of(self.entry.name) if self.parent else None

    def invalidate(self) -> None:
        """Expire the cached entries of this path, because the server has contradicted one."""
        for step in self.up_to_root():
            step.entry.expires = 0.0

    def place_of(self, name: str) -> ParentAndName:
        return ParentAndName(self.record.number, name)

    def child(self, entry: Entry) -> "ResolvedPath":
        return ResolvedPath(entry, self, names.join(self.path, entry.name))

    def up_to_root(self) -> Iterator["ResolvedPath"]:
        """Yield this path, and then each directory above it up to the export's root."""
        step: ResolvedPath | None = self
        while step:
            yield step
            step = step.parent

    def components(self) -> Iterator[tuple[str, int]]:
        """Yield each name and FileId from the export's root down, for matching rules."""
        for step in reversed(list(self.up_to_root())):
            yield step.entry.name, step.entry.info.file_id

    def ancestor_security(self) -> list[FileSecurity]:
        """Return the security of every directory that must be traversed to get here."""
        steps = list(self.up_to_root())
        return [*steps[-1].above, *(step.entry.security_and_mode for step in steps[1:])]
