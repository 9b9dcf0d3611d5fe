"""Asking a user's own SMB session about what the shared cache holds.

The cache is filled by the service account, and the server can refuse a user more than a descriptor
shows: by modes below a Windows ACL, or by vetoes for single users. For the service account itself
everything here is confirmed at once.
"""

import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Sequence, Set
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from cachetools import TTLCache

from gateway.acl import rights
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.common.tasks import SingleFlight, map_concurrently
from gateway.config.schema import CacheConfig
from gateway.smb import files
from gateway.smb.files import InfoAndDescriptor
from gateway.smb.status import NtStatus, StatusError
from gateway.smb.wire.info import ListedEntry
from gateway.store.actors import Actor, ShareAccess
from gateway.store.cache.leases import DirectoryLeases
from gateway.store.encoding import names
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.errors import translated
from gateway.store.lookup.path_mutexes import PathMutexes

T = TypeVar("T")

_ATTEMPTS = 3
_MAX_CONFIRMED = 100_000
# For more names than this, listing the directory again is the cheaper way.
_FEW_NAMES = 16
_NO_SUCH_NAME = f"abegate-{secrets.token_hex(8)}"


@dataclass(slots=True)
class _UserListing:
    """What the server has listed for one user in one directory."""

    asked_at: float
    file_ids: dict[str, int]
    # When single names were asked for again.
    asked_again_at: dict[str, float] = field(default_factory=dict)
    hidden: set[str] = field(default_factory=set)

    def add(self, name: str, listed: ListedEntry) -> None:
        self.file_ids[name] = listed.file_id
        if listed.is_hidden:
            self.hidden.add(name)

    def is_older_than(self, entry: Entry) -> bool:
        return self.asked_again_at.get(entry.name, self.asked_at) < entry.asked_at


class Confirmations:
    """What users' own sessions have been granted or shown, kept for `max_age_seconds`.

    A refusal is not kept, and neither is anything once a descriptor on the path has changed.
    """

    def __init__(
        self,
        service: Actor,
        limits: CacheConfig,
        leases: DirectoryLeases,
        path_mutexes: PathMutexes,
    ) -> None:
        self._service = service
        self._leases = leases
        self._path_mutexes = path_mutexes
        # With the DOS attributes that the session was shown.
        self._granted: TTLCache[Hashable, int] = TTLCache(_MAX_CONFIRMED, limits.max_age_seconds)
        self._shares: TTLCache[Actor, ShareAccess] = TTLCache(
            _MAX_CONFIRMED, limits.max_age_seconds
        )
        self._share_reads: SingleFlight[Actor, ShareAccess] = SingleFlight()
        self._listings: TTLCache[Hashable, _UserListing] = TTLCache(
            limits.max_entries,
            limits.max_age_seconds,
            getsizeof=lambda listing: min(len(listing.file_ids) + 1, limits.max_entries),
        )
        self._reads: SingleFlight[Hashable, _UserListing] = SingleFlight()

    async def may_stat(self, actor: Actor, resolved: ResolvedPath) -> bool:
        """Return whether the user's session can learn the file's name and attributes."""
        if actor.is_service:
            return True
        listing = resolved.parent and self._listings.get(_key(actor, resolved.parent))
        if listing and listing.file_ids.get(resolved.entry.name) == resolved.entry.info.file_id:
            return True
        if await self.grants(actor, resolved, rights.READ_ATTRIBUTES):
            return True
        # Such as a FIFO on the server's disk, which is listed but cannot be opened.
        return await self._is_listed(actor, resolved)

    async def grants(
        self, actor: Actor, resolved: ResolvedPath, access: int, afresh: bool = False
    ) -> bool:
        """Return whether the user's session can open the file with this access."""

        async def ask() -> int:
            opened = await files.try_open(await actor.tree(), resolved.path, access)
            file_id, attributes = opened or (resolved.entry.info.file_id, 0)
            _require_same(resolved, file_id)
            return attributes

        # On a read-only share Samba grants these, and refuses only their use.
        is_unchecked = access & (rights.DELETE | rights.WRITE_DAC | rights.WRITE_OWNER)
        if is_unchecked and not await self.share_rights(actor, afresh) & rights.WRITE_DATA:
            return False
        return await self._is_granted(actor, resolved, access, ask, afresh)

    def hidden_in(self, actor: Actor, directory: ResolvedPath) -> Set[str]:
        """Return the names that `listed` has found hidden. `hide files` can be for single users."""
        listing = None if actor.is_service else self._listings.get(_key(actor, directory))
        return listing.hidden if listing else frozenset()

    def is_hidden(self, actor: Actor, resolved: ResolvedPath) -> bool:
        """Return whether `may_stat` has found the file hidden."""
        if actor.is_service or not resolved.parent:
            return False
        shown = self._granted.get((_key(actor, resolved), rights.READ_ATTRIBUTES), 0)
        is_listed_so = resolved.entry.name in self.hidden_in(actor, resolved.parent)
        return is_listed_so or bool(shown & dos.HIDDEN)

    async def share_rights(self, actor: Actor, afresh: bool = False) -> int:
        """Return the most that the share gives the user, by its lists and its ACL."""
        return (await self.share_access(actor, afresh)).most

    async def share_access(self, actor: Actor, afresh: bool = False) -> ShareAccess:
        async def ask() -> ShareAccess:
            try:
                with translated(""):
                    found = self._shares[actor] = await actor.share_access()
            except FileError as error:
                if error.fault is not Fault.DENIED:
                    raise
                self._shares.pop(actor, None)
                return ShareAccess()
            return found

        if afresh:
            return await ask()
        return self._shares.get(actor) or await self._share_reads.run(actor, ask)

    async def may_traverse(self, actor: Actor, directory: ResolvedPath) -> bool:
        """Return whether the user's session can look names up in the directory.

        No descriptor tells, so it looks one up. One that is missing will do, except on Samba 4.17,
        which refuses that in a directory that the user may not also list.
        """

        async def status_of(smb_name: str) -> int:
            try:
                await files.try_open(await actor.tree(), prefix + smb_name, 0)
            except StatusError as error:
                if error.status not in (NtStatus.OBJECT_NAME_NOT_FOUND, NtStatus.ACCESS_DENIED):
                    raise
                return error.status
            return NtStatus.SUCCESS

        async def ask() -> int:
            if await status_of(_NO_SUCH_NAME) != NtStatus.ACCESS_DENIED:
                return 0
            _, listed = await files.find(await self._service.tree(), directory.path, "*")
            for name in [one.name for one in listed if one.name not in (".", "..")][:_ATTEMPTS]:
                if await status_of(name) == NtStatus.SUCCESS:
                    return 0
            raise FileError(Fault.DENIED)

        prefix = f"{directory.path}\\" if directory.path else ""
        return await self._is_granted(actor, directory, "traverse", ask)

    async def listed(
        self, actor: Actor, directory: ResolvedPath, entries: Sequence[Entry]
    ) -> Sequence[Entry]:
        """Return those of these entries that the server lists for the user.

        Its word on a name counts only if it is newer than the entry. Raises DENIED if the user may
        not list the directory.
        """
        if actor.is_service:
            return entries
        key = _key(actor, directory)
        listing = self._listings.get(key)
        if listing is None or sum(map(listing.is_older_than, entries)) > _FEW_NAMES:
            listing = await self._reads.run(key, partial(self._read_listing, actor, directory))
        outdated = [entry.name for entry in entries if listing.is_older_than(entry)]
        await map_concurrently(
            partial(self._read_name, actor, directory, listing), outdated, _FEW_NAMES
        )
        return [
            entry
            for entry in entries
            if (file_id := listing.file_ids.get(entry.name)) is not None
            and (file_id == entry.info.file_id or entry.info.is_dfs_link)
        ]

    async def at_path(
        self, actor: Actor, resolved: ResolvedPath, request: Callable[[], Awaitable[T]]
    ) -> T:
        """Make an actor's request at a file's path. Raises CHANGED if the file has left that.

        Raises DENIED if the server keeps saying that it is missing to this user alone. A client
        would cache NOT_FOUND for all its users.
        """
        for _ in range(_ATTEMPTS):
            try:
                with translated(resolved.path):
                    return await request()
            except FileError as error:
                if error.fault is not Fault.NOT_FOUND:
                    raise
                if actor.is_service or not await self._is_still_there(resolved):
                    resolved.invalidate()
                    raise FileError(Fault.CHANGED) from error
        raise FileError(Fault.DENIED, "the server hides it from the user")

    async def for_shared_cache(
        self, actor: Actor, path: str, seen: InfoAndDescriptor
    ) -> InfoAndDescriptor:
        """Return what the service account sees of a file that an actor has just opened.

        A user may have been refused its descriptor, or shown DOS bits that are for them alone.
        """
        if actor.is_service:
            return seen
        with translated(path):
            shared = await files.inspect(await self._service.tree(), path)
        if shared.info.file_id != seen.info.file_id:
            raise FileError(Fault.NOT_FOUND, "another file has taken its place")
        return shared

    async def _is_granted(
        self,
        actor: Actor,
        resolved: ResolvedPath,
        what: Hashable,
        ask: Callable[[], Awaitable[int]],
        afresh: bool = False,
    ) -> bool:
        if actor.is_service:
            return True
        if resolved.parent and resolved.entry.info.is_dfs_link:  # Nobody can open one.
            return await self._is_listed(actor, resolved)
        key = _key(actor, resolved), what
        if afresh or key not in self._granted:
            try:
                async with self._querying(resolved):
                    attributes = await self.at_path(actor, resolved, ask)
            except FileError as error:
                if error.fault is not Fault.DENIED:
                    raise
                self._granted.pop(key, None)
                return False
            self._granted[key] = attributes
        return True

    async def _is_listed(self, actor: Actor, resolved: ResolvedPath) -> bool:
        return bool(
            resolved.parent
            and await self.grants(actor, resolved.parent, rights.LIST)
            and await self.listed(actor, resolved.parent, [resolved.entry])
        )

    async def _read_listing(self, actor: Actor, directory: ResolvedPath) -> _UserListing:
        async def ask() -> _UserListing:
            listing = _UserListing(time.monotonic(), {})
            opened, info = await files.open_directory(await actor.tree(), directory.path)
            try:
                _require_same(directory, info.file_id)
                async for batch in files.list_directory(opened):
                    for one in batch:
                        if name := names.from_smb(one.name):
                            listing.add(name, one)
            finally:
                await opened.close()
            return listing

        async with self._querying(directory):
            listing = await self.at_path(actor, directory, ask)
        self._listings[_key(actor, directory)] = listing
        return listing

    async def _read_name(
        self, actor: Actor, directory: ResolvedPath, listing: _UserListing, name: str
    ) -> None:
        async def ask() -> ListedEntry | None:
            info, found = await files.find(await actor.tree(), directory.path, smb_name)
            _require_same(directory, info.file_id)
            return next((one for one in found if one.name == smb_name), None)

        smb_name, asked_at = names.to_smb(name), time.monotonic()
        async with self._querying(directory):
            listed = await self.at_path(actor, directory, ask)
        listing.asked_again_at[name] = asked_at
        listing.file_ids.pop(name, None)
        listing.hidden.discard(name)
        if listed:
            listing.add(name, listed)

    @asynccontextmanager
    async def _querying(self, resolved: ResolvedPath) -> AsyncIterator[None]:
        """Have renames above the file wait for a block, which they would otherwise fail on."""
        async with self._path_mutexes.for_change([resolved]), self._leases.above(resolved.path):
            yield

    async def _is_still_there(self, resolved: ResolvedPath) -> bool:
        try:
            with translated(resolved.path):
                seen = await files.inspect(await self._service.tree(), resolved.path)
        except FileError as error:
            if error.fault is not Fault.NOT_FOUND:
                raise
            return False
        return seen.info.file_id == resolved.entry.info.file_id


def _key(actor: Actor, resolved: ResolvedPath) -> Hashable:
    """Return all that an answer is known to depend on."""
    steps = ((step.record, step.entry.security) for step in resolved.up_to_root())
    return actor, resolved.path, *steps


def _require_same(resolved: ResolvedPath, file_id: int) -> None:
    if file_id != resolved.entry.info.file_id:
        raise FileError(Fault.NOT_FOUND, "another file has taken its place")
