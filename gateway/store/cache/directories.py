"""The folders that are cached: each under a watch, and all within bounds."""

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
    def __init__(
        self,
        limits: CacheConfig,
        watcher: Watcher,
        on_removal: Callable[[FileRecord, ParentAndName], None],
        on_notice: Callable[[FileRecord], None],
    ) -> None:
        self._limits = limits
        self._watcher = watcher
        self._one_watch = False
        self._on_removal = on_removal
        self._on_notice = on_notice
        self._folders: OrderedDict[str, CachedDirectory] = OrderedDict()
        self._by_number: dict[int, CachedDirectory] = {}
        self._echoes = OwnRemovals()
        self._watches: dict[CachedDirectory, Watch] = {}
        self._opening: SingleFlight[tuple[str, FileRecord], CachedDirectory] = SingleFlight()

    def start_over(self, one_watch: bool) -> None:
        """`one_watch` is the root's, over the whole tree."""
        self.drop_tree("")
        self._one_watch = one_watch
        self._watcher.leases.are_wanted = not one_watch

    def peek(self, path: str, record: FileRecord) -> CachedDirectory | None:
        folder = self._folders.get(path)
        return folder if folder and folder.record is record else None

    async def of(self, directory: ResolvedPath) -> CachedDirectory:
        folder = self.peek(directory.path, directory.record)
        if folder is None or self._is_due_another_try(folder):
            key = directory.path, directory.record
            return await self._opening.run(key, lambda: self._open(directory))
        self._folders.move_to_end(directory.path)
        return folder

    def trim(self, in_use: CachedDirectory) -> None:
        """Drop the folders that were used longest ago. The one in use stays, however large."""
        entries = sum(len(folder.entries) for folder in self._folders.values())
        for folder in list(self._folders.values()):
            if (
                entries <= self._limits.max_entries
                and len(self._folders) <= self._limits.max_folders
            ):
                return
            if folder is not in_use and not (self._one_watch and folder in self._watches):
                entries -= len(folder.entries)
                self._drop(folder)

    def changed(self, record: FileRecord) -> None:
        """The gateway itself has changed a file. That must show before any notification comes."""
        for place in record.places:
            if folder := self._by_number.get(place.parent):
                folder.report(place.name, displaced=False)

    def expire(self, record: FileRecord) -> None:
        """It has been found different under one of its names."""
        for place in record.places:
            if folder := self._by_number.get(place.parent):
                folder.expire(place.name)

    def renamed(self, place: ParentAndName) -> None:
        """Likewise for a name that it has taken, freed or given to another file."""
        if folder := self._by_number.get(place.parent):
            folder.report(place.name, displaced=True)
            self._report_to_parent(folder)

    def freeing(self, place: ParentAndName) -> None:
        self._echoes.expect(place)
        if (folder := self._by_number.get(place.parent)) and place.name in folder.entries:
            folder.note_removal(place.name)

    async def release(self, path: str, below: bool) -> None:
        """Close the handles that are kept on a directory, and perhaps those below it."""
        watches, folder = set(self._watches.values()), self._folders.get(path)
        if below or (self._one_watch and folder in self._watches):
            self.drop_tree(path)
        elif folder:
            self._drop(folder)
        await self._watcher.ended(path, watches - set(self._watches.values()))

    def drop_tree(self, path: str) -> None:
        self._watcher.leases.end(path)  # Another folder may have the path by now.
        prefix = f"{path}\\" if path else ""
        for folder in [f for f in self._folders.values() if f"{f.path}\\".startswith(prefix)]:
            self._drop(folder)

    def _is_due_another_try(self, folder: CachedDirectory) -> bool:
        age = time.monotonic() - folder.made_at
        return not folder.is_watched and age > self._limits.max_age_seconds

    async def _open(self, directory: ResolvedPath) -> CachedDirectory:
        if directory.path in self._folders:
            self.drop_tree(directory.path)
        watch = None
        if self._one_watch and directory.parent:
            *_, root = directory.lineage()
            is_watched = (await self.of(root)).is_watched
        else:
            watch = await self._watcher.watch(
                directory.path,
                directory.entry.info.file_id,
                self._one_watch,
                lambda changes: self._take(directory.path, changes),
            )
            is_watched = watch is not None
        lifetime = self._limits.max_age_seconds if is_watched else UNWATCHED_SECONDS
        folder = CachedDirectory(directory.record, directory.path, lifetime, is_watched)
        if rival := self._folders.get(folder.path):
            self._drop(rival)
        self._folders[folder.path] = self._by_number[folder.record.number] = folder
        if watch:
            self._watches[folder] = watch
            watch.add_done_callback(lambda _: self._watch_ended(folder))
        self._report_to_parent(folder)  # Its own times may have moved while nobody was watching.
        self.trim(folder)
        return folder

    def _watch_ended(self, folder: CachedDirectory) -> None:
        if folder in self._watches and self._one_watch:
            self.drop_tree(folder.path)
        elif folder in self._watches:
            self._drop(folder)
            self._report_to_parent(folder)

    def _drop(self, folder: CachedDirectory) -> None:
        del self._folders[folder.path]
        if self._by_number.get(folder.record.number) is folder:
            del self._by_number[folder.record.number]
        if watch := self._watches.pop(folder, None):
            self._watcher.end(watch)
        folder.is_watched = False
        folder.lifetime = UNWATCHED_SECONDS
        folder.distrust()

    def _take(self, watched: str, changes: list[NotifyChange] | None) -> None:
        if changes is None:
            for folder in self._folders.values():
                if self._one_watch or folder.path == watched:
                    folder.distrust()
            return
        for change in changes:
            path = f"{watched}\\{change.path}" if watched else change.path
            # Only a watch on a tree reports paths; elsewhere a backslash is part of a name.
            directory, _, smb_name = (
                path.rpartition("\\") if self._one_watch else (watched, "", change.path)
            )
            for affected in self._meant_by(directory):
                if affected.path.upper() != directory.upper():  # Another may have the 8.3 name.
                    affected.distrust()
                    continue
                for spelling in self._spellings(affected, change.action, smb_name):
                    self._apply(affected, change.action, spelling)
            if change.action in _NAME_REMOVED:
                self.drop_tree(path)
                for folder in self._meant_by(path, or_below=True):
                    self._drop(folder)

    def _meant_by(self, path: str, or_below: bool = False) -> list[CachedDirectory]:
        """A watch on a tree reports a path as its user wrote it: in any case, or by 8.3 names."""
        if not or_below and (folder := self._folders.get(path)):
            return [folder]
        if not self._one_watch:
            return []
        may_mean = names.matcher(path, or_below)
        return [folder for folder in self._folders.values() if may_mean(folder.path)]

    def _spellings(self, folder: CachedDirectory, action: int, smb_name: str) -> set[str]:
        name = names.from_smb(smb_name)
        is_known = name in folder.entries or name in folder.reported
        if is_known or action == NotifyAction.ADDED or not self._one_watch:
            return {smb_name}
        wanted, listed = smb_name.upper(), map(names.to_smb, folder.entries)
        found = {one for one in listed if one.upper() == wanted}
        return found if found and action != NotifyAction.RENAMED_TO else {smb_name, *found}

    def _apply(self, folder: CachedDirectory, action: int, smb_name: str) -> None:
        name = names.from_smb(smb_name)
        if name is None or (names.may_be_alias(smb_name) and name not in folder.entries):
            folder.distrust()  # It is listed under some other name, and there is no telling which.
        else:
            entry = folder.notify(name, displaced=action != NotifyAction.MODIFIED)
            if entry and not entry.record.retired:
                self._on_notice(entry.record)
            place = ParentAndName(folder.record.number, name)
            is_echo = action in _NAME_REMOVED and self._echoes.explains(place)
            if action == NotifyAction.RENAMED_FROM:
                self._echoes.note_rename(place)
            elif action == NotifyAction.REMOVED:
                is_echo |= self._echoes.follows_rename(place)
            is_removed = action == NotifyAction.REMOVED and not is_echo
            if is_removed or (entry and action == NotifyAction.RENAMED_TO):
                folder.note_removal(name)
            if is_removed and entry:
                self._on_removal(entry.record, place)
        if action != NotifyAction.MODIFIED:
            self._report_to_parent(folder)

    def _report_to_parent(self, folder: CachedDirectory) -> None:
        directory, _, smb_name = folder.path.rpartition("\\")
        parent, name = self._folders.get(directory), names.from_smb(smb_name)
        if parent and name:
            parent.expire(name)
