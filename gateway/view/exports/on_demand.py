"""Home folders and snapshots, whose stores are opened at first use and closed when idle.

Each has a key in the database, by which a filehandle opens it again.
"""

import asyncio
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from typing import Final

from gateway.acl.sid import Sid, is_sid
from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.common.mutexes import KeyedMutexes
from gateway.common.tasks import SingleFlight
from gateway.database.records import Database
from gateway.store.actors import Account
from gateway.store.opening import key_below, open_home, open_snapshot, time_of
from gateway.store.store import Store
from gateway.view.exports.export import Export

SNAPSHOTS: Final = ".snapshots"

_MOST = 4096


class OnDemandExports:
    """The home folders and snapshots that are open, of all exports."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._by_key: dict[str, Export] = {}
        self._by_number: dict[int, Export] = {}
        self._closers: dict[Export, AsyncExitStack] = {}
        self._openings: SingleFlight[str, Export] = SingleFlight()
        # No store is opened while the last one of its key is still being closed.
        self._key_mutexes = KeyedMutexes()

    def below(self, exports: Collection[Export]) -> list[Export]:
        """Return those that are open below these exports, each after those below itself."""
        children = [child for child in self._closers if child.parent in exports]
        return [*self.below(children), *children] if children else []

    async def home(self, export: Export, owner: Account) -> Export:
        one_watch = export.config.watch == "tree"
        return await self._get(
            export, owner.sid, owner.name, lambda: open_home(export.store, owner, one_watch)
        )

    async def snapshot(self, live: Export, name: str) -> Export:
        path = f"{SNAPSHOTS}/{name}"
        return await self._get(live, name, path, lambda: open_snapshot(live.store, name))

    async def by_number(self, number: int, exports: Sequence[Export]) -> Export:
        """Return the one that a filehandle names. Raises STALE."""
        if not (found := self._by_number.get(number)):
            found = await self._by_stored_key(
                await self._database.export_key(number) or "", exports
            )
        if found.store.basis.is_snapshot and not found.config.has_snapshots:
            raise FileError(Fault.STALE)
        found.store.used_at = time.monotonic()
        return found

    async def close_idle(self, exports: Collection[Export]) -> None:
        """Close those that are idle, and the connections of these exports if they are."""
        for child in self.below(exports):
            if child in self._closers and self._is_idle(child):
                await self._close(child)
        for export in exports:
            if not export.store.readiness.is_idle and self._is_idle(export):
                export.store.disconnect()

    async def close_below(self, exports: Collection[Export]) -> None:
        while children := self.below(exports):
            await self._close(children[0])

    def _is_idle(self, export: Export) -> bool:
        return export.store.is_idle and not self.below([export])

    async def _by_stored_key(self, key: str, exports: Sequence[Export]) -> Export:
        above, _, name = key.rpartition("/")
        if "\\" not in above:  # It is that of an export which is no longer served.
            raise FileError(Fault.STALE)
        parent = next((export for export in exports if export.store.basis.key == above), None)
        parent = parent or await self._by_stored_key(above, exports)
        if time_of(name) is not None:
            return await self.snapshot(parent, name)
        if is_sid(name) and (owner := await parent.accounts.with_sid(Sid(name))):
            return await self.home(parent, owner)
        raise FileError(Fault.STALE)

    async def _get(
        self,
        parent: Export,
        name_in_key: str,
        path: str,
        opening: Callable[[], AbstractAsyncContextManager[Store]],
    ) -> Export:
        key = key_below(parent.store, name_in_key)

        async def open_export() -> Export:
            if len(self._closers) >= _MOST:
                await self._make_room(parent)
            async with self._key_mutexes[key], AsyncExitStack() as stack:
                store = await stack.enter_async_context(opening())
                if parent.store.open_files.is_closed:
                    raise UnavailableError(f"{parent.path} has just been closed", is_outage=False)
                child = parent.below(path, store, name_in_key if is_sid(name_in_key) else "")
                self._by_key[key] = self._by_number[store.number] = child
                self._closers[child] = stack.pop_all()
            return child

        found = self._by_key.get(key) or await self._openings.run(key, open_export)
        found.store.used_at = time.monotonic()
        return found

    async def _make_room(self, parent: Export) -> None:
        """Close the one that has been unused longest, of those in which nothing is open."""
        needed = {parent, *(child.parent for child in self._closers)}
        spare = [one for one in self._closers if one not in needed and one.store.holds_nothing]
        if not spare:
            raise UnavailableError(f"{_MOST} home folders and snapshots are in use")
        await self._close(min(spare, key=lambda child: child.store.used_at))

    async def _close(self, child: Export) -> None:
        key = child.store.basis.key
        del self._by_key[key], self._by_number[child.store.number]
        child.store.open_files.is_closed = True
        closer = self._closers.pop(child)
        async with self._key_mutexes[key]:
            await asyncio.shield(closer.aclose())
