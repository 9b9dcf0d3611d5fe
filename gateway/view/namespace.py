"""All exports under one root: where a caller starts, and where filehandles lead."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from gateway.common.errors import Fault, FileError
from gateway.common.paths import is_within, names_below
from gateway.common.text import RateLimitedLog
from gateway.config.clients import Flavor
from gateway.config.schema import PRIVATE_VIEWS
from gateway.database.records import Database, FileRecord
from gateway.store.filehandles.format import FilehandleFields, FilehandleSigner
from gateway.view.exports.access import AccessContext
from gateway.view.exports.client_cache import LastUsers
from gateway.view.exports.export import Export, pseudo_number
from gateway.view.exports.on_demand import OnDemandExports
from gateway.view.exports.peers import Peers
from gateway.view.interface.caller import SHARED, Caller, Peer, flavors_in
from gateway.view.interface.node import Node
from gateway.view.nodes.by_user import ByUserNode
from gateway.view.nodes.file import FileNode
from gateway.view.nodes.homes import HomesNode
from gateway.view.nodes.pseudo import PseudoNode
from gateway.view.nodes.snapshots import NONCE_BIT, SnapshotsNode
from gateway.view.nodes.wrongsec import WrongSecNode

_warnings = RateLimitedLog(logging.getLogger(__name__))

_PSEUDO_EXPORT = 0


class Namespace:
    """The server's name space (RFC 8881 7): the exports, and the pseudo directories above them.

    Paths here have no trailing slash, so the root's is empty. Each view has them all.
    """

    def __init__(self, signer: FilehandleSigner, database: Database) -> None:
        self.on_demand = OnDemandExports(database)
        self.last_users = LastUsers()
        self._signer = signer
        self.peers = Peers()
        self.set_exports(())

    def set_exports(self, exports: Sequence[Export]) -> None:
        # It is the pseudo directories' change attribute, so that clients look at them again.
        self.exports_set_at = time.time_ns()
        self.exports = exports
        self._by_path = {export.path: export for export in exports}
        self._by_number = {export.store.number: export for export in exports}
        of_homes = (f"{export.path}/" for export in exports if export.config.per_user)
        self._pseudo_paths = {
            pseudo_number(path[:end]): path[:end]
            for path in (*self._by_path, *of_homes, f"{PRIVATE_VIEWS}/")
            for end in range(len(path))
            if path[end] == "/"
        }

    def admits(self, peer: Peer, flavor: Flavor) -> bool:
        """Return whether any export admits the peer, whichever flavors it takes.

        Linux makes its session with Kerberos if it can, whatever flavor it mounts with.
        """
        rules = (export.options_for(peer) for export in self.exports)
        return any(
            options and peer.has_port_for(replace(options, flavor=flavor)) for options in rules
        )

    def root(self, caller: Caller) -> Node:
        return self.at(caller, "", SHARED)

    async def resolve(self, caller: Caller, filehandle: bytes) -> Node:
        """Return the node that a filehandle stands for, as the caller sees it."""
        fields = self._signer.verify(filehandle)
        if fields.export == _PSEUDO_EXPORT and fields.number in self._pseudo_paths:
            return self.at(caller, self._pseudo_paths[fields.number], fields.view)
        export = await self._export_of(fields)
        if export.is_wrong_flavor(caller):
            is_root = fields.number == export.store.root_record.number
            return self._wrong_flavor(export, caller, fields.view, filehandle, is_root)
        context = AccessContext(export, caller, fields.view)
        record = await export.store.record(fields.number, fields.nonce & ~NONCE_BIT)
        if fields.nonce & NONCE_BIT:
            return SnapshotsNode(self, context, record)
        return self.node_of(context, record)

    def node_of(self, context: AccessContext, record: FileRecord) -> Node:
        return FileNode(self, context, record)

    def root_of(self, export: Export, caller: Caller, view: int) -> Node:
        root = export.store.root_record
        has_homes = export.config.per_user and not export.parent
        if export.is_wrong_flavor(caller):
            handle = export.store.filehandle(root, view)
            handle = self.pseudo_filehandle(export.path, view) if has_homes else handle
            return self._wrong_flavor(export, caller, view, handle, True)
        context = AccessContext(export, caller, view)
        return HomesNode(self, context) if has_homes else self.node_of(context, root)

    def above(self, export: Export, caller: Caller, view: int) -> Node:
        """Return the directory that holds an export's root."""
        if (live := export.parent) and export.store.basis.is_snapshot:
            return SnapshotsNode(self, AccessContext(live, caller, view), live.store.root_record)
        return self.at(caller, export.path.rpartition("/")[0], view)

    def at(self, caller: Caller, path: str, view: int) -> Node:
        """The pseudo directory or the export's root at a path."""
        if export := self._by_path.get(path):
            return self.root_of(export, caller, view)
        if path == PRIVATE_VIEWS and self.children(caller, "", SHARED):
            return ByUserNode(self, caller)
        if self.children(caller, path, view):
            return PseudoNode(self, caller, path, view)
        if view == SHARED:
            _warnings.warn(f"refused {caller.peer.address}: it is in no export's `clients`")
        raise FileError(Fault.DENIED)

    def children(self, caller: Caller, path: str, view: int) -> list[str]:
        """Return the names in a pseudo directory: those that lead to the caller's exports."""
        paths = [export.path for export in self.exports if export.is_offered(caller, view)]
        if view == SHARED and any(export.options_for(caller.peer) for export in self.exports):
            paths.append(PRIVATE_VIEWS)
        return sorted({names_below(one, path)[0] for one in paths if is_within(one, path)})

    def flavors_below(self, caller: Caller, path: str, view: int) -> list[Flavor]:
        top = "" if path == PRIVATE_VIEWS else path
        below = (export for export in self.exports if is_within(export.path, top))
        return flavors_in(view, (f for export in below for f in export.flavors_for(caller.peer)))

    def file_key_of(self, filehandle: bytes) -> bytes:
        """Return `Node.file_key` of a filehandle, without resolving it."""
        return self._signer.sign(self._signer.verify(filehandle)._replace(view=SHARED))

    def pseudo_filehandle(self, path: str, view: int) -> bytes:
        return self._signer.sign(FilehandleFields(_PSEUDO_EXPORT, pseudo_number(path), view=view))

    def has_issued(self, filehandle: bytes) -> bool:
        try:
            return bool(self._signer.verify(filehandle))
        except FileError:
            return False

    async def record_of(self, filehandle: bytes) -> tuple[Export, FileRecord]:
        """Return a filehandle's export and record, for administrators. It checks no rights."""
        fields = self._signer.verify(filehandle)
        export = await self._export_of(fields)
        return export, await export.store.record(fields.number, fields.nonce & ~NONCE_BIT)

    async def path_of(self, filehandle: bytes) -> str:
        """Return a filehandle's last known path in the shared view, for logs.

        It checks no rights.
        """
        try:
            fields = self._signer.verify(filehandle)
            if fields.export == _PSEUDO_EXPORT:
                return PRIVATE_VIEWS if fields.view else self._pseudo_paths[fields.number]
            export, record = await self.record_of(filehandle)
            return export.path + await export.store.last_path(record)
        except (FileError, KeyError):
            return "?"

    def end_orphaned_sessions(self) -> None:
        """End the SMB sessions of gateways that have gone. No file is opened until that is done."""
        for export in self.exports:
            export.store.connections.fencing.end_orphans()

    async def disown_lost_sessions(self) -> None:
        for export in self.exports:
            await export.store.connections.fencing.disown_lost()

    def disconnect(self) -> None:
        """Drop the SMB connections that fencing has recorded, with their requests in flight."""
        for export in self.exports:
            export.store.connections.fencing.disconnect()

    async def _export_of(self, fields: FilehandleFields) -> Export:
        known = self._by_number.get(fields.export)
        return known or await self.on_demand.by_number(fields.export, self.exports)

    def _wrong_flavor(
        self, export: Export, caller: Caller, view: int, filehandle: bytes, is_root: bool
    ) -> Node:
        flavors = flavors_in(view, export.flavors_for(caller.peer))
        above = partial(self.above, export, caller, view) if is_root else None
        return WrongSecNode(caller, export.path, filehandle, flavors, above)
