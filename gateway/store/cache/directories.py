"""All cached directories of an export."""

import time
from collections import OrderedDict
from collections.abc import Callable

from gateway.common.tasks import SingleFlight
from gateway.config.schema import CacheConfig
from gateway.database.records import FileRecord, ParentAndName
from gateway.smb.wire.info import NotifyAction, NotifyChange
from gateway.store.cache.directory import CachedDirectory
from gateway.store.cache.notify import Watch, Watcher
from gateway.store.cache.own_removals import OwnRemovals
from gateway.store.encoding import names
from gateway.store.entries import ResolvedPath

# How long anything is believed that no notification would correct.
UNWATCHED_SECONDS = 0.5
_NAME_REMOVED = (NotifyAction.REMOVED, NotifyAction.RENAMED_FROM)


class DirectoryCache:
    """The cached directories by path, each under a watch, and within the configured bounds.

    On Samba each has a watch of its own. With `one_watch` a single one covers the whole tree.
    """

    def __init__(
        self,
        limits: CacheConfig,
        watcher: Watcher,
        on_removal: Callable[[FileRecord, ParentAndName], None],
        on_notify: Callable[[FileRecord], None],
        is_snapshot: bool = False,
    ) -> None:
        """In a snapshot nothing changes, so no watch is needed."""
        self._is_snapshot = is_snapshot
        self._limits = limits
        self._watcher = watcher
        self._one_watch = False
        self._on_removal = on_removal
        self._on_notify = on_notify
        self._directories: OrderedDict[str, CachedDirectory] = OrderedDict()
        self._by_number: dict[int, CachedDirectory] = {}
        self._own_removals = OwnRemovals()
        self._watches: dict[CachedDirectory, Watch] = {}
        self._opening: SingleFlight[tuple[str, FileRecord], CachedDirectory] = SingleFlight()

    def reset(self, one_watch: bool) -> None:
        """Drop everything, and choose the way of watching."""
        self.drop_tree("")
        self._one_watch = one_watch
        self._watcher.leases.are_wanted = not one_watch

    def peek(self, path: str, record: FileRecord) -> CachedDirectory | None:
        """Return a directory if it is cached, without any I/O."""
        cached = self._directories.get(path)
        return cached if cached and cached.record is record else None

    async def of(self, directory: ResolvedPath) -> CachedDirectory:
        """Return a directory's cache, and start its watch if it is new."""
        cached = self.peek(directory.path, directory.record)
        if cached is None or self._is_due_another_try(cached):
            key = directory.path, directory.record
            return await self._opening.run(key, lambda: self._open(directory))
        self._directories.move_to_end(directory.path)
        return cached

    def trim(self, in_use: CachedDirectory) -> None:
        """Drop the directories that were used longest ago. The one in use stays, however large."""
        entries = sum(len(cached.entries) for cached in self._directories.values())
        for cached in list(self._directories.values()):
            if (
                entries <= self._limits.max_entries
                and len(self._directories) <= self._limits.max_folders
            ):
                return
            if cached is not in_use and not (self._one_watch and cached in self._watches):
                entries -= len(cached.entries)
                self._drop(cached)

    def file_changed(self, record: FileRecord) -> None:
        """Mark a file's entries as out of date, after the gateway itself has changed it.

        The change must show before the server's notification comes.
        """
        for place in record.places:
            if cached := self._by_number.get(place.parent):
                cached.note_change(place.name, displaced=False)

    def expire(self, record: FileRecord) -> None:
        """Expire a file's entries, after it was found changed under one of its hard links."""
        for place in record.places:
            if cached := self._by_number.get(place.parent):
                cached.expire(place.name)

    def name_changed(self, place: ParentAndName) -> None:
        """Mark a name as out of date, after the gateway has added, removed or replaced it."""
        if cached := self._by_number.get(place.parent):
            cached.note_change(place.name, displaced=True)
            self._expire_in_parent(cached)

    def expect_removal(self, place: ParentAndName) -> None:
        """Note that the gateway is about to remove a name, so that the notification is known."""
        self._own_removals.expect(place)
        if (cached := self._by_number.get(place.parent)) and place.name in cached.entries:
            cached.note_removal(place.name)

    async def release(self, path: str, below: bool) -> None:
        """Close the handles that are kept on a directory, and perhaps those below it."""
        watches = set(self._watches.values())
        cached = self._directories.get(path)
        if below or (self._one_watch and cached in self._watches):
            self.drop_tree(path)
        elif cached:
            self._drop(cached)
        await self._watcher.wait_closed(path, watches - set(self._watches.values()))

    def drop_tree(self, path: str) -> None:
        """Drop a directory and all below it, and end their watches and leases."""
        self._watcher.leases.end(path)  # Another directory may have the path by now.
        prefix = f"{path}\\" if path else ""
        for cached in [f for f in self._directories.values() if f"{f.path}\\".startswith(prefix)]:
            self._drop(cached)

    def _is_due_another_try(self, cached: CachedDirectory) -> bool:
        age = time.monotonic() - cached.made_at
        return not cached.is_watched and age > self._limits.max_age_seconds

    async def _open(self, directory: ResolvedPath) -> CachedDirectory:
        if directory.path in self._directories:
            self.drop_tree(directory.path)
        watch = None
        if self._is_snapshot:
            is_watched = True
        elif self._one_watch and directory.parent:
            *_, root = directory.up_to_root()
            is_watched = (await self.of(root)).is_watched
        else:
            watch = await self._watcher.watch(
                directory.path,
                directory.entry.info.file_id,
                self._one_watch,
                lambda changes: self._on_changes(directory.path, changes),
            )
            is_watched = watch is not None
        lifetime = self._limits.max_age_seconds if is_watched else UNWATCHED_SECONDS
        cached = CachedDirectory(directory.record, directory.path, lifetime, is_watched)
        if rival := self._directories.get(cached.path):
            self._drop(rival)
        self._directories[cached.path] = self._by_number[cached.record.number] = cached
        if watch:
            self._watches[cached] = watch
            watch.add_done_callback(lambda _: self._watch_ended(cached))
        self._expire_in_parent(cached)  # Its own times may have moved while nobody was watching.
        self.trim(cached)
        return cached

    def _watch_ended(self, cached: CachedDirectory) -> None:
        if cached in self._watches and self._one_watch:
            self.drop_tree(cached.path)
        elif cached in self._watches:
            self._drop(cached)
            self._expire_in_parent(cached)

    def _drop(self, cached: CachedDirectory) -> None:
        del self._directories[cached.path]
        if self._by_number.get(cached.record.number) is cached:
            del self._by_number[cached.record.number]
        if watch := self._watches.pop(cached, None):
            self._watcher.end(watch)
        cached.is_watched = False
        cached.lifetime = UNWATCHED_SECONDS
        cached.invalidate()

    def _on_changes(self, watched: str, changes: list[NotifyChange] | None) -> None:
        """Apply one CHANGE_NOTIFY response. None stands for STATUS_NOTIFY_ENUM_DIR."""
        if changes is None:
            for cached in self._directories.values():
                if self._one_watch or cached.path == watched:
                    cached.invalidate()
            return
        for change in changes:
            path = f"{watched}\\{change.path}" if watched else change.path
            # Only a watch on a tree reports paths; elsewhere a backslash is part of a name.
            directory, _, smb_name = (
                path.rpartition("\\") if self._one_watch else (watched, "", change.path)
            )
            for affected in self._matching(directory):
                if affected.path.upper() != directory.upper():  # Another may have the 8.3 name.
                    affected.invalidate()
                    continue
                for spelling in self._spellings(affected, change.action, smb_name):
                    self._apply(affected, change.action, spelling)
            if change.action in _NAME_REMOVED:
                self.drop_tree(path)
                for cached in self._matching(path, or_below=True):
                    self._drop(cached)

    def _matching(self, path: str, or_below: bool = False) -> list[CachedDirectory]:
        """Return the cached directories that a reported path may mean.

        A watch on a tree reports a path as its user wrote it: in any case, or by 8.3 names.
        """
        if not or_below and (cached := self._directories.get(path)):
            return [cached]
        if not self._one_watch:
            return []
        may_mean = names.matcher(path, or_below)
        return [cached for cached in self._directories.values() if may_mean(cached.path)]

    def _spellings(self, cached: CachedDirectory, action: int, smb_name: str) -> set[str]:
        """Return the cached names that a reported name may mean, in any letter case."""
        name = names.from_smb(smb_name)
        is_known = name in cached.entries or name in cached.reported
        if is_known or action == NotifyAction.ADDED or not self._one_watch:
            return {smb_name}
        wanted = smb_name.upper()
        listed = map(names.to_smb, cached.entries)
        found = {one for one in listed if one.upper() == wanted}
        return found if found and action != NotifyAction.RENAMED_TO else {smb_name, *found}

    def _apply(self, cached: CachedDirectory, action: int, smb_name: str) -> None:
        name = names.from_smb(smb_name)
        if name is None or (names.may_be_alias(smb_name) and name not in cached.entries):
            # It is listed under some other name, and there is no telling which.
            cached.invalidate()
        else:
            entry = cached.notify(name, displaced=action != NotifyAction.MODIFIED)
            if entry and not entry.record.retired:
                self._on_notify(entry.record)
            place = ParentAndName(cached.record.number, name)
            is_own = action in _NAME_REMOVED and self._own_removals.explains(place)
            if action == NotifyAction.RENAMED_FROM:
                self._own_removals.note_rename(place)
            elif action == NotifyAction.REMOVED:
                is_own |= self._own_removals.follows_rename(place)
            is_removed = action == NotifyAction.REMOVED and not is_own
            if is_removed or (entry and action == NotifyAction.RENAMED_TO):
                cached.note_removal(name)
            if is_removed and entry:
                self._on_removal(entry.record, place)
        if action != NotifyAction.MODIFIED:
            self._expire_in_parent(cached)

    def _expire_in_parent(self, cached: CachedDirectory) -> None:
        directory, _, smb_name = cached.path.rpartition("\\")
        parent = self._directories.get(directory)
        name = names.from_smb(smb_name)
        if parent and name:
            parent.expire(name)
