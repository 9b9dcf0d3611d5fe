"""The change attribute and the ctime, which the gateway keeps itself.

The server's times will not do: any client can set them, a write moves them late, and before Samba
4.23 its ChangeTime is only the mtime. So each file has a version, which moves when the gateway
changes the file, is notified of a change, or finds the file different.

A file's row holds the version that clients are shown, or else says CHANGING. A run of changes costs
two updates of the row: CHANGING before the first, and the version once the file is closed, and has
not changed for two seconds. Whoever finds a row CHANGING, after a crash or on another gateway,
gives the file a new version.
"""

import asyncio
import logging
import math
import random
import struct
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from enum import Enum, auto

import mmh3

from gateway.common import dos
from gateway.common.errors import FileError
from gateway.common.tasks import BackgroundTasks
from gateway.common.text import RateLimitedLog
from gateway.database.records import CHANGING, NOT_YET_QUERIED, Database, FileRecord, Version
from gateway.policy.model.values import FileSecurity
from gateway.smb.wire.info import FileInfo

_warnings = RateLimitedLog(logging.getLogger(__name__))

# The server notifies the gateway of the gateway's own changes too, well within this time.
_OWN_NOTIFY_SECONDS = 1.0
_QUIET_SECONDS = 2 * _OWN_NOTIFY_SECONDS
_PASS_SECONDS = 0.2
_BATCH = 1000
_FACTS = struct.Struct("<QQQII")
_random_bits = random.Random().getrandbits


class PendingNotify(Enum):
    """What was reported of a name while it could not be told which file was meant."""

    NONE = auto()
    # Notifications were lost.
    POSSIBLE = auto()
    CHANGED = auto()


def change_attribute(record: FileRecord, info: FileInfo, security: FileSecurity) -> int:
    """Return a file's change attribute (RFC 8881 5.8.1.4), as a hash for `view` to finish.

    The server's facts count beside the version, because the version can be newer than they are.
    """
    nfs_metadata = record.nfs_metadata
    execute = -1 if nfs_metadata.execute is None else nfs_metadata.execute
    return hash(
        (record.version.change, info.modified, info.size, info.links, info.attributes,
         info.created, security.digest, nfs_metadata.uncacheable, execute)
    )  # fmt: skip


def metadata_digest(info: FileInfo, descriptor: bytes) -> int:
    """Return a hash of what the server says of a file, to tell whether it has changed.

    It is stored, so another formula would make every file look changed. Left out are the creation
    time, which can drift, and what merely reading a file can alter.
    """
    # Samba hides a file by its name, and this one has several.
    bits = info.attributes & (dos.SETTABLE & ~dos.HIDDEN if info.links > 1 else dos.SETTABLE)
    facts = _FACTS.pack(info.size, info.modified % 2**64, info.changed % 2**64, info.links, bits)
    return mmh3.hash64(facts + descriptor)[0] | 2  # Neither UNSEEN nor CHANGING.


def first_version(info: FileInfo, digest: int, pending: PendingNotify, parent: Version) -> Version:
    """Return the version of a file that has no record yet.

    One that has just come gets the present ctime, however old its dates are. One that may have been
    there all along does not, or the second backup would be a full one.
    """
    is_new = pending is PendingNotify.CHANGED or parent.was_listed
    ctime = time.time_ns() if is_new else _servers_ctime(info)
    return Version(
        _random_bits(63), ctime, CHANGING if pending is PendingNotify.CHANGED else digest, is_new
    )


def _servers_ctime(info: FileInfo) -> int:
    return max(0, min(info.changed, time.time_ns()))


@dataclass(slots=True)
class _Activity:
    """What has lately happened to a file whose row says CHANGING."""

    moved_at: float = -math.inf
    # When the gateway itself last did something to the file.
    own_at: float = -math.inf
    # Whether this gateway has made the row say CHANGING, and whether another has since or before.
    is_announced: bool = False
    is_shared: bool = False


class FileVersions:
    """Moves the files' versions, and keeps their rows in the database current."""

    def __init__(
        self, database: Database, rows_mutex: asyncio.Lock, is_open: Callable[[FileRecord], bool]
    ) -> None:
        """`rows_mutex` is held by whoever reads or writes the files' rows."""
        self._database = database
        self._rows_mutex = rows_mutex
        self._is_open = is_open
        # The files whose rows say CHANGING, or are about to.
        self._active: dict[FileRecord, _Activity] = {}
        self._storing: Collection[FileRecord] = ()
        self._is_failing = False
        self._tasks = BackgroundTasks()
        self._passes: asyncio.Task[None] | None = None

    def changed(self, record: FileRecord) -> None:
        """Move the version, because the gateway itself is about to change the file, or has."""
        self.expect_own_notify(record)
        self._move(record, moves_ctime=True)

    def nfs_metadata_changed(self, record: FileRecord) -> None:
        """Move the version for a change that the server does not see."""
        digest = record.version.digest
        self._move(record, moves_ctime=True)
        record.version = record.version._replace(digest=digest)

    def expect_own_notify(self, record: FileRecord) -> None:
        """Note that the server will soon report a change that the gateway made."""
        self._activity(record).own_at = time.monotonic()

    def notified(self, record: FileRecord) -> None:
        """Move the version for a notification.

        The ctime stays if it reports the gateway's own change, or `tar` and `git` would see
        another.
        """
        is_own = time.monotonic() < self._activity(record).own_at + _OWN_NOTIFY_SECONDS
        self._move(record, moves_ctime=not is_own)

    def may_have_changed(self, record: FileRecord) -> None:
        """Move the change attribute but not the ctime, so that clients read the file again."""
        self._move(record, moves_ctime=False)

    def observe(
        self,
        record: FileRecord,
        info: FileInfo,
        digest: int,
        asked_at: float,
        pending: PendingNotify,
    ) -> bool:
        """Compare what the server said with the version, and move that if they differ.

        Returns whether to `save` before showing the file.
        """
        old = record.version
        if digest == old.digest and pending is PendingNotify.NONE:
            return record in self._active
        if old.digest == CHANGING:
            self._move(record, moves_ctime=True)
        else:
            activity = self._active.get(record)
            is_outdated = asked_at < max(record.seen_at, activity.moved_at if activity else 0)
            if pending is not PendingNotify.NONE:
                (self.notified if pending is PendingNotify.CHANGED else self.may_have_changed)(
                    record
                )
            if is_outdated or digest == record.version.digest:
                return True
        _, ctime, known, was_listed = record.version
        ctime = max(ctime, _servers_ctime(info)) if known == NOT_YET_QUERIED else _after(ctime)
        record.version = Version(_random_bits(63), ctime, digest, was_listed)
        return True

    async def observe_unwatched(
        self, record: FileRecord, info: FileInfo, descriptor: bytes, asked_at: float
    ) -> None:
        """`observe` and `save` a file that no watch reports on."""
        if self.observe(
            record, info, metadata_digest(info, descriptor), asked_at, PendingNotify.NONE
        ):
            await self.save([record])

    async def note_listed(self, directory: FileRecord) -> None:
        """Note that a directory was read whole, so that any file first seen later is new."""
        if not directory.version.was_listed:
            directory.version = directory.version._replace(was_listed=True)
            await self.save([directory])

    def refresh_from_row(self, record: FileRecord, row: Version) -> None:
        """Merge in a row that another gateway may have changed."""
        if row == record.stored_version:
            return
        own = record.version
        is_unsaved = own != record.stored_version
        record.stored_version, ctime = row, max(own.ctime, row.ctime)
        if activity := self._active.get(record):
            activity.is_shared = row.digest == CHANGING
        if is_unsaved and activity:
            record.version = own._replace(change=_random_bits(63), ctime=ctime)
        elif is_unsaved or row.digest == CHANGING:
            record.version = row._replace(change=_random_bits(63), ctime=ctime)
        else:
            record.version = row

    async def save(self, records: Collection[FileRecord]) -> None:
        """Store these records' rows. While the database is down, that is left for later."""
        due = [r for r in records if r in self._storing or self._row_for(r) != r.stored_version]
        if due and (self._is_failing or self._database.outage):
            for record in due:
                self._activity(record)
        elif due:
            await self._store(due, self._row_for)

    async def close(self) -> None:
        await self._tasks.stop()
        if not self._database.outage:
            await self._store(list(self._active), self._final)
        await self._tasks.stop()  # A failure has started them again.

    def _move(self, record: FileRecord, moves_ctime: bool) -> None:
        _, ctime, digest, was_listed = record.version
        if moves_ctime:
            ctime = _after(ctime)
            digest = NOT_YET_QUERIED
        record.version = Version(_random_bits(63), ctime, digest, was_listed)
        self._activity(record).moved_at = time.monotonic()

    def _activity(self, record: FileRecord) -> _Activity:
        if not self._passes or self._passes.done():
            self._passes = self._tasks.start(self._keep_rows_current())
        return self._active.get(record) or self._active.setdefault(record, _Activity())

    def _row_for(self, record: FileRecord) -> Version:
        if record not in self._active:
            return record.version
        if record.stored_version.digest == CHANGING and self._active[record].is_announced:
            return record.stored_version
        return record.version._replace(digest=CHANGING)

    def _final(self, record: FileRecord) -> Version:
        """Return the version to store when a file has become quiet.

        Another gateway may have shown a later ctime, and have died before storing it.
        """
        if (activity := self._active[record]).is_shared:
            activity.is_shared = False
            record.version = record.version._replace(ctime=_after(record.version.ctime))
        return record.version

    def _is_quiet(self, record: FileRecord) -> bool:
        activity = self._active[record]
        is_recent = time.monotonic() < max(activity.moved_at, activity.own_at) + _QUIET_SECONDS
        return not (is_recent or self._is_open(record))

    async def _keep_rows_current(self) -> None:
        def row_for(record: FileRecord) -> Version:
            return self._final(record) if self._is_quiet(record) else self._row_for(record)

        while self._active:
            await asyncio.sleep(_PASS_SECONDS)
            records = [] if self._database.outage else list(self._active)
            for start in range(0, len(records), _BATCH):
                await self._store(records[start : start + _BATCH], row_for)
            for record in filter(self._is_quiet, records):
                if record.retired or record.version == record.stored_version:
                    del self._active[record]

    async def _store(
        self, records: Iterable[FileRecord], row_for: Callable[[FileRecord], Version]
    ) -> None:
        async with self._rows_mutex:
            wanted = ((record, row_for(record)) for record in records if not record.retired)
            rows = {record: row for record, row in wanted if row != record.stored_version}
            if not rows:
                return
            self._storing = rows
            try:
                await self._database.store_versions(rows)
            except FileError as error:
                _warnings.warn(f"cannot store which files have changed, for now: {error}")
                self._is_failing = True
                for record in rows:
                    self._activity(record)
            else:
                self._is_failing = False
                for record, row in rows.items():
                    if (activity := self._active.get(record)) and row.digest == CHANGING:
                        is_others = record.stored_version.digest == CHANGING
                        activity.is_shared |= is_others and not activity.is_announced
                        activity.is_announced = True
                    record.stored_version = row
            finally:
                self._storing = ()


def _after(ctime: int) -> int:
    """Return a later ctime, even if the clock was set back or another gateway's is ahead."""
    return max(time.time_ns(), ctime + 1)
