"""A file or directory of an export, as one caller sees it."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from gateway.acl import rights
from gateway.common.errors import Fault, FileError
from gateway.common.retry import retry_if_changed
from gateway.config.clients import Flavor
from gateway.database.records import FileRecord
from gateway.policy.model.values import Decision, Removal
from gateway.store.entries import ResolvedPath
from gateway.view.exports import client_cache
from gateway.view.exports.access import (
    AccessContext,
    FileAccess,
    is_uncacheable_by_policy,
    listings_vary,
)
from gateway.view.exports.auditing import audited, path_of
from gateway.view.exports.on_demand import SNAPSHOTS
from gateway.view.interface.caller import SHARED, flavors_in, label_of
from gateway.view.interface.changes import WRITE, AuthorizedOpen
from gateway.view.interface.node import (
    Access,
    DirEntry,
    Editor,
    Kind,
    Nfs4Acl,
    Node,
    SpaceUsage,
    Stat,
)
from gateway.view.interface.reports import ExportUse
from gateway.view.nodes.editor import FileEditor
from gateway.view.nodes.snapshots import Exports, SnapshotsNode
from gateway.view.operations.open import (
    access_even_if_unlinked,
    is_unlinked,
    open_file,
    remember_stat,
    stat_if_open,
    stat_in_outage,
)
from gateway.view.operations.readdir import read_directory


class FileNode:
    """The `Node` of anything inside an export. It keeps no rights from one call to the next."""

    is_wrong_flavor = False

    def __init__(self, namespace: Exports, context: AccessContext, record: FileRecord) -> None:
        self.context = context
        self._export = context.export
        self._store = context.export.store
        self.record = record
        self._namespace = namespace

    @property
    def filehandle(self) -> bytes:
        return self._store.filehandle(self.record, self.context.view)

    @property
    def file_key(self) -> bytes:
        return self._store.filehandle(self.record)

    @property
    def kind(self) -> Kind:
        return self.record.kind

    @property
    def export_use(self) -> ExportUse:
        return ExportUse(
            self._export.path, self.context.view != SHARED, label_of(self.context.user)
        )

    @property
    def flavors(self) -> list[Flavor]:
        return flavors_in(self.context.view, self._export.flavors_for(self.context.caller.peer))

    def require_flavor(self) -> None:
        """Do nothing, since no `AccessContext` can be made for a wrong flavor."""

    async def stat(self) -> Stat:
        try:
            file_access = await self.visible()
        except FileError as error:
            if error.fault is Fault.UNAVAILABLE:
                return await stat_in_outage(self.context, self.record, error)
            if error.fault not in (Fault.STALE, Fault.DENIED):
                raise
            return await stat_if_open(self.context, self.record, error)
        if self.kind is Kind.DIRECTORY:
            listing_version = await self._listing_version(file_access)
            file_access = await self.visible()  # Starting to watch it may have shown newer times.
        resolved, policy = file_access.resolved, file_access.policy
        uncacheable_by_policy = is_uncacheable_by_policy(policy, resolved)
        is_hidden = file_access.confirmations.is_hidden(file_access.actor, resolved)
        entry = resolved.entry.hidden() if is_hidden else resolved.entry
        stat = await self._export.stat_of(policy, entry, uncacheable_by_policy, self.context.view)
        if self.kind is Kind.DIRECTORY:
            stat.change = client_cache.directory_change_attribute(
                stat, policy, listing_version, self._note_user(file_access)
            )
        else:
            remember_stat(self.context, self.record, stat, uncacheable_by_policy)
        return stat

    async def access(self) -> Access:
        is_directory = self.kind is Kind.DIRECTORY
        file_access = await (
            retry_if_changed(self._confirmed_directory)
            if is_directory
            else access_even_if_unlinked(self.context, self.record)
        )
        decision = file_access.decision
        by_share = 0
        if decision != Decision():  # Or else the caller may have no account to ask with.
            by_share = await self._store.confirmations.share_rights(file_access.actor)
        decision = decision if by_share else Decision()
        may_change = self.context.options.writable and bool(by_share & rights.WRITE_DATA)
        if decision.is_upper_bound and not is_unlinked(file_access):
            decision = await file_access.narrowed_by_server(may_change)
        # Running a program means reading it, so the right to execute is not enough.
        may_run = (
            decision.readable
            and decision.holds(rights.EXECUTE)
            and self.record.nfs_metadata.execute != 0
        )
        may_add_directories = decision.passable and decision.holds(rights.APPEND_DATA)
        may_write = may_change and (decision.writable or may_add_directories)
        return Access(
            read=decision.readable,
            lookup=decision.passable,
            execute=may_run and not is_directory,
            modify=may_write,
            extend=may_write,
            # Whether a given entry may go can depend on its own ACL too.
            delete=may_change
            and (decision.removal == Removal.ALL or (may_write and bool(decision.removal))),
            read_xattrs=decision.holds(rights.READ_EA),
            write_xattrs=may_change and decision.holds(rights.WRITE_EA),
        )

    async def acl(self) -> Nfs4Acl:
        file_access = await access_even_if_unlinked(self.context, self.record)
        file_access.require(rights.READ_CONTROL)
        if not (is_unlinked(file_access) or await file_access.is_confirmed(rights.READ_CONTROL)):
            raise FileError(Fault.DENIED)
        mapper = self._export.mapper(file_access.policy)
        return await mapper.acl(file_access.policy, file_access.resolved.entry.security)

    async def statfs(self) -> SpaceUsage:
        file_access = await self.visible()
        # Whoever mounts asks this, and need have no account.
        may_ask = file_access.decision.rights and await file_access.is_confirmed(0)
        if self._export.owner and file_access.user_token.is_anonymous:
            return SpaceUsage(0, 0, 0)  # The owner's session would tell their quota.
        space = await self._store.space(
            file_access.actor if may_ask else self._store.actors.service
        )
        return SpaceUsage(space.total, space.free, space.available)

    async def lookup(self, name: str) -> Node:
        async def attempt() -> Node:
            directory = await self.traversable()
            self._note_user(directory)
            if name == SNAPSHOTS and await self._has_snapshots(directory):
                return SnapshotsNode(self._namespace, self.context, self.record)
            found = await directory.for_path(await self._store.lookup(directory.resolved, name))
            await found.require_visible()
            return self.node_for(found.resolved)

        return await retry_if_changed(attempt)

    async def parent(self) -> Node:
        if self.record is self._store.root_record:
            return self._namespace.above(self._export, self.context.caller, self.context.view)
        parent = (await retry_if_changed(self.traversable)).resolved.parent
        assert parent
        return self.node_for(parent)

    async def readdir(self, cookie: int, with_acls: bool) -> AsyncGenerator[list[DirEntry], None]:
        async def attempt() -> tuple[list[DirEntry], AsyncGenerator[list[DirEntry], None]]:
            directory = await self._as_directory()
            self._note_user(directory)
            batches = read_directory(self.context, directory, cookie, with_acls)
            return await anext(batches, []), batches  # Only the first needs the SMB server.

        first, rest = await retry_if_changed(attempt)
        async with aclosing(rest):
            yield first
            async for batch in rest:
                yield batch

    async def readlink(self) -> bytes:
        if self.kind is not Kind.SYMLINK:
            raise FileError(Fault.WRONG_TYPE)
        file_access = await self.context.access_to(self.record)
        # The target is the content of a file on the server.
        if not (file_access.decision.readable and await file_access.is_confirmed(rights.READ)):
            raise FileError(Fault.DENIED)
        return file_access.resolved.entry.target

    async def xattrs(self) -> dict[bytes, bytes]:
        async def attempt() -> dict[bytes, bytes]:
            file_access = await self.context.access_to(self.record)
            file_access.require(rights.READ_EA)
            return await self._store.metadata.xattrs(file_access.actor, file_access.resolved)

        return await retry_if_changed(attempt)

    async def open(self, access: int, deny: int, is_reclaim: bool = False) -> AuthorizedOpen:
        context = self.context
        if not (context.is_administrator and access & WRITE):
            return await open_file(context, self.record, access, deny, is_reclaim)
        async with audited(context, "write", await path_of(context, self.record), {}):
            return await open_file(context, self.record, access, deny, is_reclaim)

    async def commit(self) -> bytes:
        """Flush with no access check: it reveals nothing, and the writer's rights may have gone."""
        return await self._store.open_files.commit(self.record)

    async def matches_create_verifier(self, verifier: bytes) -> bool:
        return (
            self.record.nfs_metadata.verifier == verifier.hex()
            and (await self.visible()).decision.owned
        )

    def editor(self) -> Editor:
        return FileEditor(self)

    async def visible(self) -> FileAccess:
        """Return the caller's rights on the file. Raises DENIED if they may not even stat it."""

        async def attempt() -> FileAccess:
            file_access = await self.context.access_to(self.record)
            await file_access.require_visible(self.context.has_open(self.record))
            return file_access

        return await retry_if_changed(attempt)

    async def _confirmed_directory(self) -> FileAccess:
        """Return the caller's rights on the directory, less what the actor is refused.

        On an ACCESS alone a client lets one user see the names that it has cached for another.
        """
        directory = await self.context.access_to(self.record)
        decision = directory.decision
        is_readable = decision.readable and await directory.is_confirmed(rights.LIST)
        if decision.passable and not await directory.may_enter():
            directory.decision = Decision(readable=is_readable)
        elif is_readable != decision.readable:
            directory.decision = replace(decision, readable=False)
        return directory

    async def _as_directory(self) -> FileAccess:
        if self.kind is not Kind.DIRECTORY:
            raise FileError(Fault.SYMLINK if self.kind is Kind.SYMLINK else Fault.NOT_DIRECTORY)
        return await self.context.access_to(self.record)

    async def traversable(self) -> FileAccess:
        """Return the caller's rights on the directory. Raises DENIED if they may not enter it."""
        directory = await self._as_directory()
        if not await directory.may_enter():
            raise FileError(Fault.DENIED)
        return directory

    def node_for(self, resolved: ResolvedPath) -> Node:
        """Return the node of another file in the same export, for the same caller."""
        return FileNode(self._namespace, self.context, resolved.record)

    async def _has_snapshots(self, directory: FileAccess) -> bool:
        """Return whether `.snapshots` is made up here. A real file of that name comes first."""
        if real := await self.context.lookup_uncached(directory.resolved, SNAPSHOTS):
            return await self.context.is_snapshot_store(directory, real.entry)
        return bool(await self.context.snapshots_of(directory))

    async def _listing_version(self, directory: FileAccess) -> int:
        try:
            return await self._store.listing_version(directory.resolved)
        except FileError as error:
            if error.fault is not Fault.CHANGED:
                raise
            return await self._store.listing_version((await self.visible()).resolved)

    def _note_user(self, directory: FileAccess) -> int:
        """Note who uses a directory whose listings differ between users. See `LastUsers`."""
        if not listings_vary(self._export, directory.policy, directory.resolved):
            return 0
        # New groups make a user somebody else, as far as listings go.
        return self._export.last_users.note(
            self.context.client_cache_key, self.record.number, directory.user_token
        )
