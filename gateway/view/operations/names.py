"""Removing, renaming and linking as a user."""

from gateway.acl import rights
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.database.records import FileRecord
from gateway.view.exports.access import AccessContext, FileAccess
from gateway.view.exports.in_doubt import InDoubtRequest
from gateway.view.operations.create import require_may_add


async def remove(context: AccessContext, directory: FileAccess, name: str) -> None:
    """Remove a name, if the user may delete what it leads to."""
    store = context.export.store
    in_doubt = context.export.in_doubt
    key = context.in_doubt_key(directory.resolved, name)
    if pending := await context.in_doubt(directory.actor, key, "remove"):
        is_done = not await _name_is_of(context, directory, name, pending.file)
        if in_doubt.remove(key) and is_done:
            return
    victim = await directory.for_path(await store.lookup(directory.resolved, name))
    if not await may_remove(directory, victim, context.export.is_posix):
        raise FileError(Fault.DENIED)
    with in_doubt.if_unanswered(key, InDoubtRequest("remove", victim.resolved.record)):
        await store.editor.remove(directory.actor, victim.resolved)


async def rename(
    context: AccessContext, source: FileAccess, name: str, target: FileAccess, new_name: str
) -> None:
    """Move a name, if the user may delete it, add to the target and delete what it replaces."""
    store = context.export.store
    in_doubt = context.export.in_doubt
    key = context.in_doubt_key(source.resolved, name)
    request = target.resolved.place_of(new_name)
    if pending := await context.in_doubt(source.actor, key, request):
        is_done = await _name_is_of(context, target, new_name, pending.file)
        has_left = not await _name_is_of(context, source, name, pending.file)
        if in_doubt.remove(key) and has_left:
            if is_done:
                return
            raise FileError(Fault.NOT_FOUND)  # Whatever has its name now was not meant.
    moved = await source.for_path(await store.lookup(source.resolved, name))
    resolved = moved.resolved
    if not source.decision.lets_remove(await moved.on_name_itself()):
        raise FileError(Fault.DENIED)
    require_may_add(target, resolved.entry.is_directory)
    replaced = await context.lookup_uncached(target.resolved, new_name)
    if replaced and replaced.record is resolved.record:
        return  # Two names of one file: POSIX leaves both.
    if resolved.entry.is_directory:
        if any(step.record is resolved.record for step in target.resolved.up_to_root()):
            raise FileError(Fault.INVALID)
        if context.export.is_posix and target.resolved.record is not source.resolved.record:
            moved.require(rights.WRITE_DATA)  # Its `..` entry changes.
    if replaced:
        if replaced.entry.is_directory != resolved.entry.is_directory:
            raise FileError(Fault.EXISTS)
        if not await _may_replace(target, await target.for_path(replaced)):
            raise FileError(Fault.DENIED)
    with in_doubt.if_unanswered(key, InDoubtRequest(request, resolved.record)):
        await store.editor.rename(source.actor, resolved, target.resolved, new_name, replaced)
    in_doubt.remove(context.in_doubt_key(target.resolved, new_name))


async def link(context: AccessContext, file: FileAccess, directory: FileAccess, name: str) -> None:
    """Give a file another name, if the user may add to the directory and change the file."""
    if file.resolved.entry.is_directory:
        raise FileError(Fault.IS_DIRECTORY)
    require_may_add(directory, is_directory=False)
    # Windows asks for WRITE_ATTRIBUTES, and Linux for ownership or the right to read and write.
    if not context.export.is_posix:
        file.require(rights.WRITE_ATTRIBUTES)
        # Samba links with no look at either Windows ACL.
        for one, right in ((file, rights.WRITE_ATTRIBUTES), (directory, rights.WRITE_DATA)):
            if not await one.is_confirmed(right, afresh=True):
                raise FileError(Fault.DENIED)
    elif not (file.decision.owned or file.decision.is_updatable):
        raise FileError(Fault.NOT_PERMITTED)
    in_doubt = context.export.in_doubt
    key = context.in_doubt_key(directory.resolved, name)
    record = file.resolved.record
    if await context.in_doubt(directory.actor, key, record):
        is_done = await _name_is_of(context, directory, name, record)
        if in_doubt.remove(key) and is_done:
            return
    with in_doubt.if_unanswered(key, InDoubtRequest(record)):
        await context.export.store.editor.link(file.actor, file.resolved, directory.resolved, name)


async def _name_is_of(
    context: AccessContext, directory: FileAccess, name: str, file: FileRecord | None
) -> bool:
    found = await context.lookup_uncached(directory.resolved, name)
    return found is not None and found.record is file


async def may_remove(directory: FileAccess, victim: FileAccess, is_posix: bool) -> bool:
    """Return whether the user may remove an entry from its directory."""
    # Samba lists a directory as the user, to see that it is empty.
    must_list = is_posix and victim.resolved.entry.is_directory
    if must_list and not (await victim.on_name_itself()).holds(rights.LIST):
        return False
    return await _may_replace(directory, victim)


async def _may_replace(directory: FileAccess, victim: FileAccess) -> bool:
    is_read_only = victim.resolved.entry.info.attributes & dos.READ_ONLY
    return not is_read_only and directory.decision.lets_remove(await victim.on_name_itself())
