"""Removing, renaming and linking as a user."""

import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

from gateway.acl import rights
from gateway.acl.sid import Sid
from gateway.common import dos
from gateway.common.errors import Fault, FileError, UnavailableError
from gateway.common.text import RateLimitedLog
from gateway.database.records import FileRecord, Kind
from gateway.view.exports.access import AccessContext, FileAccess
from gateway.view.exports.auditing import path_of
from gateway.view.exports.in_doubt import InDoubtRequest
from gateway.view.operations import privacy
from gateway.view.operations.create import require_may_add

_warnings = RateLimitedLog(logging.getLogger(__name__))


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
    await _after_unlink(context, victim)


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
            if is_done and pending.file:
                with in_doubt.if_unanswered(key, pending):
                    await _after_move(context, source, target, pending.file)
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
    if replaced and replaced.entry.is_directory != resolved.entry.is_directory:
        raise FileError(Fault.EXISTS)
    unlinked = await target.for_path(replaced) if replaced else None
    if unlinked and not await _may_replace(target, unlinked):
        raise FileError(Fault.DENIED)
    user = _private_to(context, target)
    is_entering = user and user != _private_to(context, source)
    if user and is_entering and not await privacy.may_shut(context, moved, user, with_top=True):
        # At this mv makes a copy, which is the user's own.
        raise FileError(Fault.CROSSES_EXPORTS, "the user cannot make it private")
    with in_doubt.if_unanswered(key, InDoubtRequest(request, resolved.record)):
        await store.editor.rename(source.actor, resolved, target.resolved, new_name, replaced)
        await _after_move(context, source, target, resolved.record)
    in_doubt.remove(context.in_doubt_key(target.resolved, new_name))
    if unlinked:
        await _after_unlink(context, unlinked)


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
    elif not (file.acts_as_owner or file.decision.is_updatable):
        raise FileError(Fault.NOT_PERMITTED)
    in_doubt = context.export.in_doubt
    key = context.in_doubt_key(directory.resolved, name)
    record = file.resolved.record
    is_done = False
    if await context.in_doubt(directory.actor, key, record):
        is_done = await _name_is_of(context, directory, name, record)
        is_done &= in_doubt.remove(key)
    with in_doubt.if_unanswered(key, InDoubtRequest(record)):
        if not is_done:
            editor = context.export.store.editor
            await editor.link(file.actor, file.resolved, directory.resolved, name)
        if record.nfs_metadata.private and not context.export.is_posix:
            with _already_named():
                await privacy.follow_parent(context, file, record)


@asynccontextmanager
async def explaining_twins(
    context: AccessContext, directory: FileAccess, name: str
) -> AsyncIterator[None]:
    """Log why a block finds a name taken, if no file has exactly that name."""
    try:
        yield
    except FileError as error:
        if error.fault is Fault.EXISTS and await _is_free(context, directory, name):
            path = await path_of(context, directory.resolved.record, name)
            _warnings.warn(
                f"{path!r} cannot be made, most likely since another name differs from it only in "
                "letter case; `case sensitive = yes` on the share allows both"
            )
        raise


async def _is_free(context: AccessContext, directory: FileAccess, name: str) -> bool:
    try:
        await context.export.store.lookup(directory.resolved, name)
    except FileError as error:
        return error.fault is Fault.NOT_FOUND
    return False


def _private_to(context: AccessContext, directory: FileAccess) -> Sid | None:
    return None if context.export.is_posix else privacy.user_of(directory.resolved)


async def _after_move(
    context: AccessContext, source: FileAccess, target: FileAccess, record: FileRecord
) -> None:
    """Make a tree as private as the directory that it has been moved to."""
    user = _private_to(context, target)
    is_left_private = not (user or context.export.is_posix) and record.nfs_metadata.private
    if user != _private_to(context, source) or is_left_private:
        with _already_named():
            await privacy.follow_parent(context, target, record)
            if record.kind is Kind.DIRECTORY:
                await privacy.follow_directory(context, target, record)


async def _after_unlink(context: AccessContext, file: FileAccess) -> None:
    """Make a file private whose other names are all in private directories."""
    entry = file.resolved.entry
    if context.export.is_posix or not entry.is_linked:
        return
    with suppress(FileError):  # The name is gone, whatever comes of this.
        places = await context.export.store.last_places(entry.record)
        if places and all(privacy.user_of(directory) for directory, _ in places):
            await privacy.follow_parent(context, file, entry.record)


@contextmanager
def _already_named() -> Iterator[None]:
    """Leave a retry to the client, whose next attempt finds that the name has been changed."""
    try:
        yield
    except FileError as error:
        if error.fault is Fault.UNAVAILABLE:
            raise
        if error.fault is Fault.CHANGED:
            raise UnavailableError(str(error), is_outage=False) from error


async def _name_is_of(
    context: AccessContext, directory: FileAccess, name: str, file: FileRecord | None
) -> bool:
    found = await context.lookup_uncached(directory.resolved, name)
    return found is not None and found.record is file


async def may_remove(directory: FileAccess, victim: FileAccess, is_posix: bool) -> bool:
    """Return whether the user may remove an entry from its directory."""
    # Samba lists a directory as the user, to see that it is empty.
    must_list = is_posix and victim.resolved.entry.is_directory
    if must_list and not (await victim.on_name_itself(with_mode=False)).holds(rights.LIST):
        return False
    return await _may_replace(directory, victim)


async def _may_replace(directory: FileAccess, victim: FileAccess) -> bool:
    decision = await victim.on_name_itself()
    is_read_only = victim.resolved.entry.info.attributes & dos.READ_ONLY
    may_clear = not is_read_only or decision.holds(rights.WRITE_ATTRIBUTES)
    return may_clear and directory.decision.lets_remove(decision)
