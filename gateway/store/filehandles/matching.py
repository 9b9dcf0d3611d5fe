"""Deciding whether a file on the server is the one that a record was made for. No I/O.

SMB gives a file no lasting identity. A FileId is an inode number that the next new file will reuse,
and a creation time can be set or can drift. Each is evidence, as notifications are. In doubt a file
counts as new, and its old filehandle is stale.
"""

import functools
import random
from dataclasses import dataclass

from gateway.database.records import (
    NO_NFS_METADATA,
    NO_VERSION,
    NOT_YET_QUERIED,
    FileRecord,
    Kind,
    NfsMetadata,
    ParentAndName,
    Version,
)
from gateway.smb.wire.info import FileInfo
from gateway.store.change_attribute import PendingNotify, first_version

_MAX_PLACES = 16
_SECOND = 10**9
# A nonce must only not repeat. It is the signature that keeps handles from being guessed.
new_nonce = functools.partial(random.Random().getrandbits, 63)


@dataclass(slots=True)
class Observation:
    """What the server said of one file under one name, with what the cache adds to it."""

    place: ParentAndName
    info: FileInfo
    kind: Kind
    asked_at: float
    # The file that notifications show to have been in this directory all along.
    unchanged_record: FileRecord | None = None
    # For a file that the gateway has just made.
    nfs_metadata: NfsMetadata = NO_NFS_METADATA
    # For a file that has no record yet.
    digest: int = NOT_YET_QUERIED
    pending_notify: PendingNotify = PendingNotify.NONE
    parent: Version = NO_VERSION


def is_same_file(record: FileRecord, seen: Observation) -> bool:
    """Return whether a record and an observation with the same FileId are of one file."""
    info = seen.info
    if record.kind is not seen.kind or record.removed_from == seen.place:
        return False
    is_in_place = seen.place in record.places and not record.removed_from
    if seen.unchanged_record is record and (is_in_place or _may_have_drifted(info)):
        return True
    if record.created == info.created:
        # Files unpacked on the server's disk can all have the same times.
        return is_in_place or record.modified != info.modified or record.size == info.size
    if not _may_be_made_up(info):
        return False
    if (record.modified, record.size) == (info.modified, info.size):
        return is_in_place or record.created // _SECOND == info.created // _SECOND
    return is_in_place and _may_have_drifted(info)


def _may_have_drifted(info: FileInfo) -> bool:
    """Return whether use of a directory may have moved its made-up creation time.

    A directory's times move whenever it is used, but a new one's are all alike.
    """
    return info.is_directory and info.accessed != info.modified and _may_be_made_up(info)


def _may_be_made_up(info: FileInfo) -> bool:
    """Return whether the creation time may be one that Samba derived from the other times.

    For a file made on its disk, Samba reports the earliest timestamp. Debian 12's build takes the
    fraction of the second from any of them, the hidden ctime included.
    """
    earliest = min(info.accessed, info.modified)
    return earliest - earliest % _SECOND <= info.created <= earliest


def is_unchanged(record: FileRecord | None, seen: Observation) -> bool:
    """Return whether the record already says all that the observation does."""
    return bool(
        record
        and record.created == seen.info.created
        and record.kind is seen.kind
        and record.removed_from is None
        and seen.place in record.places
        and (
            (record.modified, record.size) == (seen.info.modified, seen.info.size)
            or not _may_be_made_up(seen.info)
        )
    )


def is_still_true(record: FileRecord, seen: Observation) -> bool:
    """Return whether an observation that is older than the record may still be applied.

    It may show another hard link, but must not undo a directory's move.
    """
    is_where_it_can_be = record.kind is not Kind.DIRECTORY or seen.place in record.places
    return is_where_it_can_be and is_same_file(record, seen)


def update(record: FileRecord, seen: Observation) -> None:
    """Apply an observation to the record of the same file."""
    others = [place for place in record.places if place not in (seen.place, record.removed_from)]
    # A directory can have several too, as a symlink on the server's disk looks like its target.
    record.places = (seen.place, *others[: _MAX_PLACES - 1])
    record.created, record.modified = seen.info.created, seen.info.modified
    record.size = seen.info.size
    record.removed_from = None


def new_record(old: FileRecord | None, seen: Observation) -> FileRecord:
    """Return the record for a file that is new, or that has taken over the FileId of `old`."""
    info = seen.info
    record = FileRecord(
        0,
        new_nonce(),
        seen.kind,
        info.file_id,
        info.created,
        info.modified,
        info.size,
        (seen.place,),
    )
    record.nfs_metadata = seen.nfs_metadata
    record.version = first_version(info, seen.digest, seen.pending_notify, seen.parent)
    record.stored_version = record.version
    # It may well be the same file after all, and neither of these fields can do harm.
    if old and old.kind is seen.kind and seen.place in old.places and not old.removed_from:
        record.nfs_metadata = NfsMetadata(old.nfs_metadata.uncacheable, old.nfs_metadata.execute)
    return record


def refresh_from_row(record: FileRecord, stored: FileRecord, has_unsaved_removal: bool) -> None:
    """Update a record from its row, which another gateway may have changed.

    A removal that this gateway has yet to save is kept. A saved one goes if the row has lost it.
    """
    is_news = has_unsaved_removal and record.removed_from in stored.places
    own_report = record.removed_from if is_news else None
    record.created, record.modified, record.size = stored.created, stored.modified, stored.size
    record.places = stored.places
    record.removed_from = stored.removed_from or own_report
    record.nfs_metadata, record.seen_at = stored.nfs_metadata, max(record.seen_at, stored.seen_at)
