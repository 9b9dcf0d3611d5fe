"""Removing, renaming and linking as a user."""

from gateway.acl import rights
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.store.entries import Located
from gateway.view.creating import require_may_add
from gateway.view.gate import Gate, Reached


async def remove(gate: Gate, directory: Reached, name: str) -> None:
    store = gate.export.store
    victim = await directory.beside(await store.lookup(directory.located, name))
    if not may_remove(directory, victim, gate.export.is_posix):
        raise FileError(Fault.DENIED)
    await store.editor.remove(victim.located)


async def rename(gate: Gate, source: Reached, name: str, target: Reached, new_name: str) -> None:
    store = gate.export.store
    moved = await source.beside(await store.lookup(source.located, name))
    located = moved.located
    if not source.decision.lets_remove(moved.decision):
        raise FileError(Fault.DENIED)
    require_may_add(target, located.entry.is_directory)
    replaced = await _occupant(gate, target, new_name)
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
    await store.editor.rename(located, target.located, new_name, replaced)


async def link(gate: Gate, file: Reached, directory: Reached, name: str) -> None:
    if file.located.entry.is_directory:
        raise FileError(Fault.IS_DIRECTORY)
    require_may_add(directory, is_directory=False)
    # Windows asks for WRITE_ATTRIBUTES, and Linux for ownership or the right to read and write.
    if not gate.export.is_posix:
        file.require(rights.WRITE_ATTRIBUTES)
    elif not (file.decision.owned or file.decision.is_updatable):
        raise FileError(Fault.NOT_PERMITTED)
    await gate.export.store.editor.link(file.located, directory.located, name)


async def _occupant(gate: Gate, directory: Reached, name: str) -> Located | None:
    """Asked afresh, since a name that is free leaves nothing to hold and compare."""
    try:
        return await gate.export.store.lookup(directory.located, name, afresh=True)
    except FileError as error:
        if error.fault is not Fault.NOT_FOUND:
            raise
        return None


def may_remove(directory: Reached, victim: Reached, is_posix: bool) -> bool:
    # Samba lists a folder as the user, to see that it is empty.
    must_list = is_posix and victim.located.entry.is_directory
    return _may_replace(directory, victim) and (not must_list or victim.decision.holds(rights.LIST))


def _may_replace(directory: Reached, victim: Reached) -> bool:
    is_read_only = victim.located.entry.info.attributes & dos.READ_ONLY
    return not is_read_only and directory.decision.lets_remove(victim.decision)
