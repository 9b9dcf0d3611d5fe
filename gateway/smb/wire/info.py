"""What the server says of files, directories and volumes (MS-FSCC 2.4, 2.5 and 2.7)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Final, NamedTuple

from gateway.common import dos
from gateway.smb.status import ProtocolError
from gateway.smb.wire.header import decode_name, unpack

FILE_INTERNAL: Final = 6
FILE_ALL: Final = 18
FILE_ID_FULL_DIRECTORY: Final = 38
FS_ATTRIBUTES: Final = 5
FS_FULL_SIZE: Final = 7
FS_OBJECT_ID: Final = 8

# FILETIME counts 100 ns steps from 1601.
_UNIX_EPOCH = 116_444_736_000_000_000

_SUPPORTS_BLOCK_REFCOUNTING = 0x0800_0000
_REPARSE_TAG_DFS = 0x8000_000A
# MS-FSCC 2.1.9: like zero, it says that the file has no id of 64 bits, as on ReFS.
_NO_FILE_ID = 2**64 - 1

_ALL = struct.Struct("<qqqqI4xQQIB3xQ")
_LISTED = struct.Struct("<56xIII4xQ")
_LISTED_TIMES = struct.Struct("<8xqqqq")
_NOTIFICATION = struct.Struct("<4xII")
_INTERNAL = struct.Struct("<Q")
_NEXT = struct.Struct("<I")
_FULL_SIZE = struct.Struct("<QQQII")


class FileInfo(NamedTuple):
    """The fields of FileAllInformation.

    Times are nanoseconds since 1970. A file that has no FileId has 0.
    """

    file_id: int
    created: int
    accessed: int
    modified: int
    changed: int
    attributes: int
    allocated: int
    size: int
    links: int
    is_dfs_link: bool = False
    # Whether its name is a symlink on Samba's disk, which only 4.22 and later tell.
    is_by_symlink: bool = False

    @property
    def is_directory(self) -> bool:
        return bool(self.attributes & dos.DIRECTORY)


class ListedEntry(NamedTuple):
    """One FileIdFullDirectoryInformation of a QUERY_DIRECTORY."""

    name: str
    file_id: int
    is_directory: bool
    is_hidden: bool = False
    # For a DFS link, of which Samba tells nothing but this.
    dfs_link: FileInfo | None = None


@dataclass(frozen=True, slots=True)
class Space:
    """FileFsFullSizeInformation, in bytes."""

    total: int
    available: int
    free: int


class NotifyAction(IntEnum):
    """The FILE_ACTION values of a notification."""

    ADDED = 1
    REMOVED = 2
    MODIFIED = 3
    RENAMED_FROM = 4
    RENAMED_TO = 5


@dataclass(frozen=True, slots=True)
class NotifyChange:
    """One FILE_NOTIFY_INFORMATION."""

    action: int
    # Relative to the watched directory.
    path: str


def unix_time(filetime: int) -> int:
    return (filetime - _UNIX_EPOCH) * 100


def filetime(unix_nanoseconds: int) -> int:
    """Return a FILETIME. The range is clamped, as zero and negative values have other meanings."""
    return min(max(unix_nanoseconds // 100 + _UNIX_EPOCH, 1), 2**63 - 1)


def can_clone(data: memoryview) -> bool:
    return bool(unpack(_NEXT, data)[0] & _SUPPORTS_BLOCK_REFCOUNTING)


def parse_file_info(data: memoryview) -> FileInfo:
    created, accessed, modified, changed, attributes, allocated, size, links, _, file_id = unpack(
        _ALL, data
    )
    # Samba's times are often all alike, and a large directory then holds one number for the four.
    written = unix_time(modified)
    return FileInfo(
        file_id % _NO_FILE_ID,
        written if created == modified else unix_time(created),
        written if accessed == modified else unix_time(accessed),
        written,
        written if changed == modified else unix_time(changed),
        attributes,
        allocated,
        size,
        links,
    )


def parse_file_id(data: memoryview) -> int:
    """Return the FileId in a FileInternalInformation."""
    return int(unpack(_INTERNAL, data)[0]) % _NO_FILE_ID


def parse_listing(data: memoryview) -> Iterator[ListedEntry]:
    for record in records(data):
        attributes, length, tag, file_id = unpack(_LISTED, record)
        name = _name(record, _LISTED.size, length)
        file_id = file_id % _NO_FILE_ID
        if attributes & dos.REPARSE_POINT and tag == _REPARSE_TAG_DFS:
            created, accessed, modified, changed = map(unix_time, unpack(_LISTED_TIMES, record))
            attributes |= dos.DIRECTORY
            link = FileInfo(
                file_id, created, accessed, modified, changed, attributes, 0, 0, 1, is_dfs_link=True
            )
            yield ListedEntry(name, file_id, True, dfs_link=link)
        elif name not in (".", ".."):
            yield ListedEntry(
                name, file_id, bool(attributes & dos.DIRECTORY), bool(attributes & dos.HIDDEN)
            )


def parse_changes(data: memoryview) -> Iterator[NotifyChange]:
    for record in records(data):
        action, length = unpack(_NOTIFICATION, record)
        yield NotifyChange(action, _name(record, _NOTIFICATION.size, length))


def parse_space(data: memoryview) -> Space:
    total, available, free, sectors, sector_size = unpack(_FULL_SIZE, data)
    unit = sectors * sector_size
    return Space(total * unit, available * unit, free * unit)


def samba_version(data: memoryview) -> tuple[int, int] | None:
    """Samba's major and minor version, which follow its signature in a volume's object id.

    None for another server, and (0, 0) for a Samba that leaves them out.
    """
    if bytes(data[16:20]) != b"aBmS":
        return None
    return (data[23], data[22]) if len(data) >= 24 else (0, 0)


def records(data: memoryview) -> Iterator[memoryview]:
    """Yield the records of a list in which each begins with NextEntryOffset."""
    while data:
        (following,) = unpack(_NEXT, data)
        if following > len(data):  # To stop here would pass a part off as the whole.
            raise ProtocolError("a record points beyond its reply")
        yield data[: following or len(data)]
        data = data[following or len(data) :]


def _name(record: memoryview, offset: int, length: int) -> str:
    if offset + length > len(record):
        raise ProtocolError("a name overruns its record")
    return decode_name(record[offset : offset + length])
