"""Files and rules as rows of the database. Reading a damaged one raises one of DAMAGE."""

import functools
import json
from collections.abc import Iterable
from json.encoder import encode_basestring_ascii as _quoted
from typing import Any, Final

from gateway.database.records import (
    NO_NFS_METADATA,
    FileRecord,
    Kind,
    NfsMetadata,
    ParentAndName,
    RuleRecord,
    Version,
)

DAMAGE: Final = (ValueError, TypeError, KeyError)
FILE_COLUMNS: Final = (
    "number, nonce, kind, file_id, created, modified, size, places, removed_from, marks, "
    "change, ctime, digest, was_listed"
)
# The condition of the index files_with_execute_bits.
HAS_EXECUTE_BITS: Final = "marks NOT LIKE '[false, null,%'"
# What a row of an older format gets.
MIGRATED: Final = Version(was_listed=True)

_EARLY_FIELDS = 4
_KINDS = {kind.value: kind for kind in Kind}


def signed(value: int) -> int:
    return value - 2**64 if value >= 2**63 else value


def places_text(places: Iterable[ParentAndName]) -> str:
    """Return what json.dumps would, which takes several times as long."""
    return "[" + ", ".join([f"[{parent}, {_quoted(name)}]" for parent, name in places]) + "]"


def execute_bits_from(rows: Iterable[tuple[str, str]]) -> dict[ParentAndName, int]:
    """Read rows of `places` and `marks`. Of two for one place, the later counts."""
    return {
        ParentAndName(*json.loads(places)[0]): bits
        for places, marks in rows
        if (bits := _nfs_metadata_from(marks).execute) is not None
    }


def changeable(record: FileRecord) -> tuple[object, ...]:
    places = places_text(record.places)
    removed_from = json.dumps(record.removed_from) if record.removed_from else None
    times = record.created // 100, record.modified // 100
    return *times, record.size, places, removed_from, _nfs_metadata_text(record.nfs_metadata)


def record_from(*row: Any) -> FileRecord:
    number, nonce, kind, file_id, created, modified, size, places, removed_from, nfs_metadata = row[
        :10
    ]
    change, ctime, digest, was_listed = row[10:]
    version = Version(change, ctime, digest, bool(was_listed))
    return FileRecord(
        number,
        nonce,
        _KINDS[kind],
        file_id % 2**64,
        created * 100,
        modified * 100,
        size,
        tuple([ParentAndName(*place) for place in json.loads(places)]),
        ParentAndName(*json.loads(removed_from)) if removed_from else None,
        _nfs_metadata_from(nfs_metadata),
        version,
        version,
    )


def checked_file(row: tuple[Any, ...]) -> tuple[Any, ...]:
    """A whole row of SQLite's `files` in any format, as the current one has it."""
    number, export, *facts, updated_at, nfs_metadata = row[:12]
    version = record_from(number, *facts, nfs_metadata, *(row[12:] or MIGRATED)).version
    return number, export, *facts, updated_at, nfs_metadata, *version


def rule_from(path: str, file_id: int, is_missing: int, handle: bytes, settings: str) -> RuleRecord:
    return RuleRecord(path, file_id % 2**64, bool(is_missing), handle, settings)


@functools.lru_cache(maxsize=64)
def _nfs_metadata_text(nfs_metadata: NfsMetadata) -> str:
    """Most files have none of the later fields, which are then left out."""
    early = nfs_metadata[:_EARLY_FIELDS]
    return json.dumps(early if nfs_metadata == NfsMetadata(*early) else nfs_metadata)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=64)
def _nfs_metadata_from(text: str) -> NfsMetadata:
    found = NfsMetadata(*json.loads(text))
    return NO_NFS_METADATA if found == NO_NFS_METADATA else found
