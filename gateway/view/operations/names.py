"""Removing, renaming and linking as a user."""

from gateway.acl import rights
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.database.records import FileRecord
from gateway.view.exports.access import AccessContext, FileAccess
from gateway.view.exports.in_doubt import InDoubtRequest
from gateway.view.operations.create import require_may_add


async def remove(gate: AccessContext, directory: FileAccess, name: str) -> None:
    store, doubts, key = gate.export.store, gate.export.doubts, gate.key_of(directory.located, name)
    if doubt := doubts.about(key, "remove"):
        is_done = not await _name_is_of(gate, directory, name, doubt.file)
        if doubts.settle(key) and is_done:
            return
    victim = await directory.beside(await store.lookup(directory.located, name))
    if not may_remove(directory, victim, gate.export.is_posix):
        raise FileError(Fault.DENIED)
    with doubts.if_unanswered(key, InDoubtRequest("remove", victim.located.record)):
        await store.editor.remove(victim.located)


async def rename(
    gate: AccessContext, source: FileAccess, name: str, target: FileAccess, new_name: str
) -> None:
    store, doubts, key = gate.export.store, gate.export.doubts, gate.key_of(source.located, name)
    request = target.located.place_of(new_name)
    if doubt := doubts.about(key, request):
        is_done = await _name_is_of(gate, target, new_name, doubt.file)
        has_left = not await _name_is_of(gate, source, name, doubt.file)
        if doubts.settle(key) and has_left:
            if is_done:
                return
            raise FileError(Fault.NOT_FOUND)  # Whatever has its name now was not meant.
    moved = await source.beside(await store.lookup(source.located, name))
    located = moved.located
    if not source.decision.lets_remove(moved.decision):
        raise FileError(Fault.DENIED)
    require_may_add(target, located.entry.is_directory)
    replaced = await gate.occupant(target.located, new_name)
    if replaced and replaced.record is located.record:
        return  # Two names of one file: POSIX leaves both.
    if located.entry.is_directory:
        if any(step.record is located.record for step in target.located.lineage()):
            raise FileError(Fault.INVALID)
        if gate.export.is_posix and target.located.record is not source.located.record:
            moved.require(rights.WRITE_DATA)  # Its `..` entry changes.
    if replaced:
        if replaced.entry.is_directory != located.entry.is_directory:
            raise FileError(Fault.EXISTS)
        if not _may_replace(target, await target.beside(replaced)):
            raise FileError(Fault.DENIED)
    with doubts.if_unanswered(key, InDoubtRequest(request, located.record)):
        await store.editor.rename(located, target.located, new_name, replaced)
    doubts.settle(gate.key_of(target.located, new_name))


async def link(gate: AccessContext, file: FileAccess, directory: FileAccess, name: str) -> None:
    if file.located.entry.is_directory:
        raise FileError(Fault.IS_DIRECTORY)
    require_may_add(directory, is_directory=False)
    # Windows asks for WRITE_ATTRIBUTES, and Linux for ownership or the right to read and write.
    if not gate.export.is_posix:
        file.require(rights.WRITE_ATTRIBUTES)
    elif not (file.decision.owned or file.decision.is_updatable):
        raise FileError(Fault.NOT_PERMITTED)
    doubts, key = gate.export.doubts, gate.key_of(directory.located, name)
    record = file.located.record
    if doubts.about(key, record):
        is_done = await _name_is_of(gate, directory, name, record)
        if doubts.settle(key) and is_done:
            return
    with doubts.if_unanswered(key, InDoubtRequest(record)):
        await gate.export.store.editor.link(file.located, directory.located, name)


async def _name_is_of(
    gate: AccessContext, directory: FileAccess, name: str, file: FileRecord | None
) -> bool:
    found = await gate.occupant(directory.located, name)
    return found is not None and found.record is file


def may_remove(directory: FileAccess, victim: FileAccess, is_posix: bool) -> bool:
    # Samba lists a folder as the user, to see that it is empty.
    must_list = is_posix and victim.located.entry.is_directory
    return _may_replace(directory, victim) and (not must_list or victim.decision.holds(rights.LIST))


def _may_replace(directory: FileAccess, victim: FileAccess) -> bool:
    is_read_only = victim.located.entry.info.attributes & dos.READ_ONLY
    return not is_read_only and directory.decision.lets_remove(victim.decision)
