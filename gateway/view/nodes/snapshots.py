"""The unlisted `.snapshots` in each directory, which holds that directory's previous versions."""

from collections.abc import AsyncGenerator, Sequence
from dataclasses import replace
from typing import Final, Protocol

from gateway.common.errors import Fault, FileError
from gateway.common.retry import retry_if_changed
from gateway.config.clients import Flavor
from gateway.database.records import FileRecord
from gateway.store.filehandles.format import FilehandleFields
from gateway.store.opening import time_of
from gateway.view.exports import client_cache
from gateway.view.exports.access import AccessContext, FileAccess
from gateway.view.exports.export import Export
from gateway.view.exports.on_demand import OnDemandExports
from gateway.view.interface.caller import Caller
from gateway.view.interface.node import DirEntry, Node, Stat
from gateway.view.interface.reports import ExportUse
from gateway.view.nodes.pseudo import ReadOnlyDirectory

# Its filehandle is its directory's, with this bit in the nonce, which has only 63 others.
NONCE_BIT: Final = 2**63

# Files' numbers count up from 1.
_NUMBERS_FROM = 2**48


class Exports(Protocol):
    """What the nodes of an export's files need of `Namespace`."""

    on_demand: OnDemandExports

    def node_of(self, context: AccessContext, record: FileRecord) -> Node: ...

    def above(self, export: Export, caller: Caller, view: int) -> Node: ...


class SnapshotsNode(ReadOnlyDirectory):
    """One directory's `.snapshots`. Whoever may enter the directory may use it.

    What it leads to is checked as the snapshot's own ACLs have it.
    """

    def __init__(self, namespace: Exports, context: AccessContext, directory: FileRecord) -> None:
        self._namespace = namespace
        self._context = context
        self._record = directory
        self._directory = namespace.node_of(context, directory)
        store = context.export.store
        fields = FilehandleFields(store.number, directory.number, directory.nonce | NONCE_BIT)
        self.file_key = store.basis.signer.sign(fields)
        self.filehandle = store.basis.signer.sign(fields._replace(view=context.view))

    @property
    def export_use(self) -> ExportUse | None:
        return self._directory.export_use

    @property
    def flavors(self) -> Sequence[Flavor]:
        return self._directory.flavors

    async def stat(self) -> Stat:
        directory, names = await self._listed()
        context, number = self._context, _NUMBERS_FROM + self._record.number
        stat = await context.export.stat_of(
            directory.policy, directory.resolved.entry, True, context.view
        )
        user = context.export.last_users.note(
            context.client_cache_key, number, directory.user_token
        )
        return replace(
            stat, filehandle=self.filehandle, number=number, mounted_on=number, links=1,
            mode=stat.mode & 0o555, change=hash((user, *map(time_of, names))) % 2**64,
        )  # fmt: skip

    async def lookup(self, name: str) -> Node:
        directory, names = await self._listed()
        if name not in names:
            raise FileError(Fault.NOT_FOUND if time_of(name) is None else Fault.DENIED)
        node = await self._version_in(name, directory)
        await node.stat()  # Which raises unless the user may see it.
        if not (directory.resolved.parent or (await node.access()).lookup):  # Any root can be seen.
            raise FileError(Fault.DENIED)
        return node

    async def parent(self) -> Node:
        return self._directory

    async def readdir(self, cookie: int, with_acls: bool) -> AsyncGenerator[list[DirEntry], None]:
        directory, names = await self._listed()
        tag = client_cache.cookie_tag(directory.user_token.account_digest)
        after = client_cache.position_in(cookie, tag)
        for name in names:
            position = max((time_of(name) or 0) // 10**9, 1)
            if position > after and (stat := await self._stat_if_shown(name, directory)):
                yield [DirEntry(client_cache.make_cookie(position, tag), name, stat)]

    async def _listed(self) -> tuple[FileAccess, list[str]]:
        async def attempt() -> tuple[FileAccess, list[str]]:
            directory = await self._context.access_to(self._record)
            if not await directory.may_enter():
                raise FileError(Fault.DENIED)
            return directory, await self._context.snapshots_of(directory)

        return await retry_if_changed(attempt)

    async def _version_in(self, name: str, directory: FileAccess) -> Node:
        """Return what had the directory's path in a snapshot, by the user's own way there."""
        live = self._context
        snapshot = await self._namespace.on_demand.snapshot(live.export, name)
        context = AccessContext(snapshot, live.caller, live.view)
        node = self._namespace.node_of(context, snapshot.store.root_record)
        for step, _ in list(directory.resolved.components())[1:]:
            node = await node.lookup(step)
        return node

    async def _stat_if_shown(self, name: str, directory: FileAccess) -> Stat | None:
        """None if the directory is not in that snapshot, or the user could not list it then."""
        try:
            node = await self._version_in(name, directory)
            return await node.stat() if (await node.access()).read else None
        except FileError as error:
            if error.fault in (Fault.UNAVAILABLE, Fault.CHANGED):
                raise
            return None
