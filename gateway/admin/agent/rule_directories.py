"""Finding the directories that rules are on."""

from contextlib import suppress
from weakref import WeakKeyDictionary

from gateway.admin.agent.paths import walk
from gateway.api import gateway_pb2 as pb
from gateway.common.errors import Fault, FileError
from gateway.database.records import FileRecord, Kind
from gateway.grpc_support.interceptor import RequestError
from gateway.view.administration import AdminNode
from gateway.view.namespace import Namespace


class RuleDirectoryFinder:
    """Answers the errand that asks where each rule's directory is now."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        # When each had last been seen. One search is enough until it is seen again.
        self._searched: WeakKeyDictionary[FileRecord, float] = WeakKeyDictionary()

    async def find(self, wanted: pb.Folders) -> pb.Whereabouts:
        found = pb.Whereabouts()
        for folder in wanted.folders:
            sighting = found.sightings.add()
            with suppress(FileError):
                sighting.CopyFrom(await self._sighting(folder))
        return found

    async def _sighting(self, folder: pb.Folder) -> pb.Sighting:
        """Return where one directory is, asking the server before it contradicts the rule's path.

        Another gateway may have seen it move, and a stale cache must not move the rule back.
        """
        seen = await self._by_cache(folder)
        has_moved = seen.fate == pb.FATE_FOUND and seen.folder.path != folder.path
        is_back = seen.fate == pb.FATE_UNSEEN and seen.folder.handle == folder.handle
        if has_moved or is_back:
            with suppress(RequestError):
                there = _folder(await walk(self._namespace, folder.path, afresh=True))
                if there.handle == folder.handle:
                    return pb.Sighting(fate=pb.FATE_FOUND, folder=there)
        return seen

    async def _by_cache(self, folder: pb.Folder) -> pb.Sighting:
        fate = pb.FATE_FOREIGN if folder.handle else pb.FATE_GONE
        if self._namespace.has_issued(folder.handle):
            try:
                fate = pb.FATE_GONE
                export, record = await self._namespace.record_of(folder.handle)
                fate, seen_at = pb.FATE_UNSEEN, record.seen_at  # It may be seen during the search.
                if self._searched.get(record) != seen_at:
                    node = await AdminNode.of_record(export, record)
                    return pb.Sighting(fate=pb.FATE_FOUND, folder=_folder(node))
            except FileError as error:
                if error.fault is not Fault.STALE:
                    raise
                if fate == pb.FATE_UNSEEN:
                    self._searched[record] = seen_at
        with suppress(RequestError):
            node = await walk(self._namespace, folder.path)
            if node.kind is Kind.DIRECTORY:
                return pb.Sighting(fate=fate, folder=_folder(node))
        return pb.Sighting(fate=fate)


def _folder(node: AdminNode) -> pb.Folder:
    return pb.Folder(path=node.path, handle=node.filehandle, file_id=node.file_id)
