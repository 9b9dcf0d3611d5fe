"""Finding the folders that rules are on."""

from gateway.admin.agent.paths import path_to, walk
from gateway.api import gateway_pb2 as pb
from gateway.common.errors import Fault, FileError
from gateway.policy.calls import RequestError
from gateway.store.entries import Located
from gateway.view.export import Export
from gateway.view.namespace import Namespace


async def find_folders(namespace: Namespace, wanted: pb.Folders) -> pb.Folders:
    found = pb.Folders()
    for folder in wanted.folders:
        try:
            found.folders.append(await _find(namespace, folder))
        except FileError:
            found.folders.add(unknown=True)
        found.folders[-1].recognized = namespace.has_issued(folder.handle)
    return found


async def _find(namespace: Namespace, folder: pb.Folder) -> pb.Folder:
    """By its handle, or else whatever folder is at its path."""
    missing = pb.Folder(path=folder.path, missing=True)
    try:
        export, record = await namespace.record_of(folder.handle)
        # It may only have gone further than a search reaches, and be seen again.
        missing.handle, missing.file_id = folder.handle, folder.file_id
        return _found(export, await export.store.locate(record))
    except FileError as error:
        if error.fault not in (Fault.STALE, Fault.BAD_HANDLE):
            raise
    try:
        export, located = await walk(namespace, folder.path)
    except RequestError:
        return missing
    return _found(export, located) if located.entry.is_directory else missing


def _found(export: Export, located: Located) -> pb.Folder:
    return pb.Folder(
        path=path_to(export, located),
        handle=export.store.handle(located.record),
        file_id=located.entry.info.file_id,
    )
