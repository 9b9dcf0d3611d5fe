"""All exports under one root: where a caller starts, and where filehandles lead."""

import logging
import time
import zlib
from collections.abc import Sequence

from gateway.common.errors import Fault, FileError
from gateway.common.text import Complaints
from gateway.config.clients import Form
from gateway.database.records import FileRecord
from gateway.store.handles import HandleSigner, Reference
from gateway.view.caller import Caller, Peer, confirmed_name, parse_address
from gateway.view.export import Export
from gateway.view.files import FileNode
from gateway.view.gate import Gate
from gateway.view.node import Node
from gateway.view.pseudo import PseudoNode

_complaints = Complaints(logging.getLogger(__name__))

_PSEUDO_EXPORT = 0


def pseudo_number(path: str) -> int:
    """Fixed by the path alone, so that handles outlast a change to the list of exports."""
    return zlib.crc32(path.encode()) or 1


class Namespace:
    """Paths here have no trailing slash, so the root's is empty."""

    pseudo_number = staticmethod(pseudo_number)

    def __init__(self, exports: Sequence[Export], signer: HandleSigner) -> None:
        self.started = time.time_ns()
        self._signer = signer
        self._by_path = {export.path: export for export in exports}
        self._by_number = {export.store.number: export for export in exports}
        self._pseudo_paths = {
            pseudo_number(path[:end]): path[:end]
            for path in self._by_path
            for end in range(len(path))
            if path[end] == "/"
        }
        self._needs_names = any(r.form is Form.WILDCARD for e in exports for r in e.rules)

    async def peer(self, host: str, port: int) -> Peer:
        address = parse_address(host)
        return Peer(address, port, await confirmed_name(address) if self._needs_names else "")

    def admits(self, peer: Peer) -> bool:
        rules = (export.options_for(peer) for export in self._by_path.values())
        return any(options and (peer.is_privileged or not options.secure) for options in rules)

    def root(self, caller: Caller) -> Node:
        return self.at(caller, "")

    async def resolve(self, caller: Caller, handle: bytes) -> Node:
        reference = self._signer.verify(handle)
        if reference.export == _PSEUDO_EXPORT and reference.number in self._pseudo_paths:
            return self.at(caller, self._pseudo_paths[reference.number])
        export = self._by_number.get(reference.export)
        if export is None or reference.view:
            raise FileError(Fault.STALE)
        gate = Gate(export, caller)
        return self._file(gate, await export.store.record(reference.number, reference.nonce))

    def at(self, caller: Caller, path: str) -> Node:
        """The pseudo folder or the export's root at a path."""
        if export := self._by_path.get(path):
            return self._file(Gate(export, caller), export.store.root_record)
        if not self.children(caller.peer, path):
            _complaints.warn(f"refused {caller.peer.address}: it is in no export's `clients`")
            raise FileError(Fault.DENIED)
        return PseudoNode(self, caller, path)

    def children(self, peer: Peer, path: str) -> list[str]:
        below = (e for e in self._by_path.values() if e.path.startswith(path + "/"))
        return sorted({e.path[len(path) :].split("/")[1] for e in below if e.options_for(peer)})

    def pseudo_handle(self, path: str) -> bytes:
        return self._signer.sign(Reference(_PSEUDO_EXPORT, pseudo_number(path)))

    def _file(self, gate: Gate, record: FileRecord) -> Node:
        mount_point = gate.export.path.rpartition("/")[0]
        return FileNode(gate, record, lambda: self.at(gate.caller, mount_point))
