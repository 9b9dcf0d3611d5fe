"""One cached directory. No I/O."""

import itertools
import time
from collections.abc import Iterator, Set
from contextlib import contextmanager
from operator import attrgetter

from gateway.database.records import FileRecord
from gateway.smb.wire.info import FileInfo
from gateway.store.change_attribute import PendingNotify
from gateway.store.entries import Entry

# Starts at the clock, so that no value is used twice even across restarts.
_ticks = itertools.count(time.time_ns())
# Past this many reported names, reading the directory again is the cheaper way.
_MAX_REPORTED = 10_000


class CachedDirectory:
    """The known entries of one directory, and which of them notifications have put in doubt.

    Every update carries the time at which the server was asked, so a slow answer never overwrites a
    newer one, nor clears a notification that came after it was asked for.
    """

    def __init__(self, record: FileRecord, path: str, lifetime: float, is_watched: bool) -> None:
        self.record = record
        self.path = path
        self.lifetime = lifetime
        self.is_watched = is_watched
        self.made_at = time.monotonic()
        self.entries: dict[str, Entry] = {}
        # Names that the server has reported a change to, and when.
        self.reported: dict[str, float] = {}
        # Names to ask about again: subdirectories whose times have moved, and failed attempts.
        self.outdated: set[str] = set()
        # Those of the reported names that may have passed to another file.
        self._displaced: set[str] = set()
        # Those that had no entry when the server reported them.
        self._unclaimed: set[str] = set()
        # By FileId, the directories that the watch has not seen leave, whatever their names are
        # now.
        self._subdirectories: dict[int, FileRecord] = {}
        # Names found missing while older queries are in flight, whose answers could add them again.
        self._missing: dict[str, float] = {}
        self._queries = 0
        self._trusted_from = 0.0
        self._complete_until = 0.0
        self._listing: list[Entry] | None = None
        self._version = next(_ticks)
        self._version_expires = self.made_at + lifetime

    @property
    def version(self) -> int:
        """A number that moves whenever anyone's listing may have changed."""
        if time.monotonic() >= self._version_expires:
            self._move_version()  # Not every change is reported.
        return self._version

    @property
    def is_complete(self) -> bool:
        """Whether every name is known, those in `reported` aside."""
        return time.monotonic() < self._complete_until

    def fresh(self, name: str) -> Entry | None:
        """Return a name's entry, if it can be used without asking the server."""
        entry = self.entries.get(name)
        if entry is None or name in self.reported or entry.record.retired:
            return None
        is_fresh = entry.asked_at >= self._trusted_from and time.monotonic() < entry.expires
        return entry if is_fresh else None

    def _has_kept(self, name: str, file_id: int) -> bool:
        """Return whether the watch has seen no other file take this name."""
        entry = self.entries.get(name)
        if not (entry and self.is_watched and entry.asked_at >= self._trusted_from):
            return False
        is_displaced = name in self._displaced or entry.record.removed_from
        return entry.info.file_id == file_id and not is_displaced

    def has_exact_name(self, name: str, file_id: int) -> bool:
        """Return whether the cache shows that this file has exactly this name.

        An SMB2 CREATE also matches another letter case or an 8.3 alias, so on False the caller must
        check the name with QUERY_DIRECTORY. Only an entry fetched in the current second counts.
        Otherwise repeated lookups would keep renewing a name that has since changed.
        """
        is_kept = self._has_kept(name, file_id)
        return is_kept and int(self.entries[name].asked_at) == int(time.monotonic())

    def unchanged_record(self, name: str, info: FileInfo) -> FileRecord | None:
        """Return the record of the file at this name, if the watch shows that it never left."""
        if not self._has_kept(name, info.file_id):
            renamed = self._subdirectories.get(info.file_id)
            return renamed if renamed and not renamed.removed_from else None
        entry = self.entries[name]
        explained = name in self.reported or info.modified == entry.info.modified
        return entry.record if explained or info.is_directory else None

    def pending_notify(self, name: str, file_id: int) -> PendingNotify:
        """Return what was reported of this name, and has not yet reached this file's version."""
        entry = self.entries.get(name)
        is_known = entry is not None and entry.info.file_id == file_id
        if name in self._unclaimed or (not is_known and name in self._displaced):
            return PendingNotify.CHANGED
        known_at = entry.asked_at if entry and is_known else 0.0
        return PendingNotify.POSSIBLE if known_at < self._trusted_from else PendingNotify.NONE

    @contextmanager
    def querying(self) -> Iterator[float]:
        """Wrap a query to the server and the `update` that follows. Yields the time of asking."""
        self._queries += 1
        try:
            yield time.monotonic()
        finally:
            self._queries -= 1
            if not self._queries:
                self._missing.clear()

    def listing(self) -> list[Entry]:
        """Return the entries in the order of their positions.

        The list is never altered afterwards.
        """
        if self._listing is None:
            self._listing = sorted(self.entries.values(), key=attrgetter("position"))
        return self._listing

    def note_change(self, name: str, displaced: bool) -> None:
        """Mark a name as out of date. With `displaced`, another file may have it now."""
        if displaced:
            self._displaced.add(name)
        self.reported[name] = time.monotonic()
        if len(self.reported) > _MAX_REPORTED:
            self.invalidate()

    def notify(self, name: str, displaced: bool) -> Entry | None:
        """As `note_change`, for a notification from the server. Returns the name's entry."""
        if name not in self.entries:
            self._unclaimed.add(name)
        self.note_change(name, displaced)
        return self.entries.get(name)

    def note_removal(self, name: str) -> None:
        """Note that whichever subdirectory had this name has left.

        Any of them may have been renamed to a name that has no entry yet.
        """
        if entry := self.entries.get(name):
            self._subdirectories.pop(entry.info.file_id, None)
        else:
            self._subdirectories.clear()

    def expire(self, name: str) -> None:
        """Have an entry fetched again because its times may have moved.

        No listing changes by that.
        """
        if entry := self.entries.get(name):
            entry.expires = 0.0
            self.outdated.add(name)

    def invalidate(self) -> None:
        """Trust nothing that is cached, as when notifications were lost."""
        self._trusted_from = time.monotonic()
        self._complete_until = 0.0
        self.reported.clear()
        self._displaced.clear()
        self._unclaimed.clear()
        self._subdirectories.clear()
        self._move_version()

    def update(self, name: str, entry: Entry | None, asked_at: float) -> None:
        """Store what the server said of a name when it was asked. None: there is no such name."""
        old = self.entries.get(name)
        if (old.asked_at if old else self._missing.get(name, 0.0)) > asked_at:
            return
        if entry is None:
            self._missing[name] = asked_at
        self.outdated.discard(name)
        was_reported = name in self.reported
        if was_reported and self.reported[name] < asked_at:
            del self.reported[name]
            self._displaced.discard(name)
            self._unclaimed.discard(name)
        if entry:
            entry.expires = time.monotonic() + self.lifetime
            self.entries[name] = entry
            is_watched_since = self.is_watched and asked_at >= self._trusted_from
            if entry.is_directory and is_watched_since and name not in self.reported:
                self._subdirectories[entry.info.file_id] = entry.record
        elif old:
            del self.entries[name]
        if entry or old:
            self._listing = None
        if _listed_differently(old, entry) if old else was_reported or (entry and self.is_complete):
            self._move_version()

    def mark_complete(self, found: Set[str], asked_at: float) -> None:
        """Note that the whole directory has been read, and drop the names that were not in it."""
        for name in (self.entries.keys() | self.reported.keys()) - found:
            self.update(name, None, asked_at)
        if asked_at >= self._trusted_from:
            self._complete_until = time.monotonic() + self.lifetime

    def _move_version(self) -> None:
        self._version = next(_ticks)
        self._version_expires = time.monotonic() + self.lifetime


def _listed_differently(old: Entry, new: Entry | None) -> bool:
    return new is None or new.record is not old.record or new.security != old.security
