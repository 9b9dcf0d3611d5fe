"""Keeping what is below a private directory private, on an export with Windows ACLs.

No Windows ACL stops anybody from passing a directory. So while a mode has made one private, each
file below it has an ACL that admits that directory's user alone. Its `NfsMetadata` says so, and it
is opened up again with the directory, or when it gets a name outside.
"""

import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial

from gateway.acl import chmod, inheritance, rights
from gateway.acl.descriptor import DACL_PROTECTED, Descriptor
from gateway.acl.sid import Sid
from gateway.common.errors import Fault, FileError
from gateway.common.retry import retry_if_changed
from gateway.common.tasks import map_concurrently
from gateway.common.text import RateLimitedLog
from gateway.database.records import FileRecord, NfsMetadata
from gateway.store.entries import Entry, ResolvedPath
from gateway.view.exports.access import AccessContext, FileAccess
from gateway.view.exports.auditing import path_of
from gateway.view.operations import descriptors, owners, stand_in

_warnings = RateLimitedLog(logging.getLogger(__name__))

_AT_ONCE = 16
# Which the client is told to try again after.
_PASSING = (Fault.UNAVAILABLE, Fault.CHANGED)
_GONE = (Fault.STALE, Fault.NOT_FOUND)


def in_force(entry: Entry) -> NfsMetadata:
    """Return a file's NFS metadata, less what a change of its ACL has overtaken."""
    kept, descriptor = entry.record.nfs_metadata, entry.security.descriptor
    is_plain = kept.acl_digest is None and kept.private is None
    if is_plain or kept.acl_digest == entry.security.acl_digest:
        return kept
    if kept.is_shut:
        is_private = chmod.is_shut(descriptor) or chmod.sole_user(descriptor) == descriptor.owner
    else:
        was_set_since = kept.private and descriptor.control & DACL_PROTECTED
        is_private = inheritance.is_private(descriptor) and not was_set_since
    kept = kept._replace(mode=None, acl_digest=None)
    return kept if is_private else kept._replace(private=None, is_shut=False)


def private_to(descriptor: Descriptor, nfs_metadata: NfsMetadata) -> Sid | None:
    """Return whose alone a mode has made a file. None if it is not private in that way."""
    if nfs_metadata.private is not None:
        return chmod.sole_user(descriptor) or descriptor.owner
    # The record of it may be lost, but entries in front for anybody else are not chmod's.
    is_shut = chmod.is_shut(descriptor) and chmod.sole_user(descriptor) == descriptor.owner
    return descriptor.owner if is_shut else None


def user_of(directory: ResolvedPath | None) -> Sid | None:
    """Return whose alone a directory's entries are to be. None if they are not."""
    if directory is None or chmod.passes_on_past_its_end(directory.entry.security.descriptor):
        return None
    return private_to(directory.entry.security.descriptor, in_force(directory.entry))


def is_callers(file: FileAccess) -> bool:
    """Return whether the caller owns a file, or it is theirs alone, as under `inherit owner`."""
    entry = file.resolved.entry
    user = private_to(entry.security.descriptor, in_force(entry))
    return file.acts_as_owner or user in file.user_token.user_sids


async def deciding_path(context: AccessContext, resolved: ResolvedPath) -> ResolvedPath:
    """Return the one of a file's names whose directory says if it is to be private.

    As on Unix, one hard link outside is enough to share it. Any other second name is a symlink on
    the server's disk, which shares nothing.
    """
    if len(resolved.record.places) < 2:
        return resolved
    is_linked = resolved.entry.is_linked
    async with aclosing(context.export.store.paths(resolved.record)) as paths:
        async for path in paths:
            if not path.entry.info.is_by_symlink and bool(user_of(path.parent)) != is_linked:
                return path
    return resolved


async def inherited_anew(file: FileAccess, descriptor: Descriptor, mode: int) -> Descriptor:
    """Return what a file that was made private would inherit, were it made where it is now."""
    parent, owner = file.resolved.parent, descriptor.owner
    assert parent
    assert owner
    is_directory, group = file.resolved.entry.is_directory, descriptor.group or owner
    above = parent.entry.security.descriptor
    wanted = await descriptors.inherited(file, above, owner, group, is_directory, mode)
    if chmod.execute_grant(owner) in (descriptor.dacl or ()):
        wanted = chmod.with_owner_execute(wanted, await owners.token_of(file, owner))
    if file.user_token.is_administrator and not user_of(parent):
        return await descriptors.usable_by_owner(file, wanted)
    return wanted


async def store(context: AccessContext, record: FileRecord, nfs_metadata: NfsMetadata) -> None:
    """Store a mode and what goes with it, for the ACL that the file now has."""
    files, was = context.export.store, record.nfs_metadata
    digest = None
    if nfs_metadata.mode is not None or nfs_metadata.private is not None:
        digest = (await files.resolve(record)).entry.security.acl_digest
    wanted = nfs_metadata._replace(acl_digest=digest, uncacheable=was.uncacheable)
    await files.set_nfs_metadata(record, wanted)


async def may_shut(context: AccessContext, top: FileAccess, user: Sid, with_top: bool) -> bool:
    """Return whether the caller could make all in a tree private to one user."""

    async def may(resolved: ResolvedPath) -> bool:
        entry = resolved.entry
        if entry.is_linked or chmod.sole_user(entry.security.descriptor) == user:
            return True
        may_edit = (await top.for_path(resolved)).decision.holds(rights.WRITE_DAC)
        return may_edit and in_force(entry).private != 0  # Or it is somebody else's secret.

    if with_top and not await may(top.resolved):
        return False
    if top.resolved.entry.is_directory:
        async with aclosing(_below(context, top.resolved.record)) as batches:
            async for batch in batches:
                if batch is None or not all([await may(resolved) for resolved in batch]):
                    return False
    return True


async def follow_directory(context: AccessContext, caller: FileAccess, top: FileRecord) -> bool:
    """Make all below a directory as private as it now is. False if something could not be shut."""
    is_done = True
    async with aclosing(_below(context, top)) as batches:
        async for batch in batches:
            is_done &= batch is not None
            records = [resolved.record for resolved in batch or ()]
            step = partial(follow_parent, context, caller)
            is_done &= all(await map_concurrently(step, records, _AT_ONCE))
    return is_done


async def follow_parent(context: AccessContext, caller: FileAccess, record: FileRecord) -> bool:
    """Make one file as private as its directory is. False if it could not be shut."""
    is_to_be_shut = False

    async def attempt() -> None:
        nonlocal is_to_be_shut
        async with context.export.mode_mutexes[record]:
            resolved = await deciding_path(context, await context.export.store.resolve(record))
            user, is_to_be_shut = user_of(resolved.parent), False
            if user and await _has_unknown_names(context, resolved):
                return
            is_to_be_shut = bool(user)
            await _follow(context, await caller.for_path(resolved), user)

    try:
        await retry_if_changed(attempt)
    except FileError as error:
        if error.fault in _PASSING:
            raise
        if is_to_be_shut and error.fault not in _GONE:  # To stay private does no harm.
            _warnings.warn(f"{await path_of(context, record)!r} cannot be made private: {error}")
            return False
    return True


async def _follow(context: AccessContext, file: FileAccess, user: Sid | None) -> None:
    entry = file.resolved.entry
    has, kept = entry.security.descriptor, in_force(entry)
    is_inheriting = bool(kept.private and not kept.is_shut and has.owner)
    # A directory is marked even if its ACL needs no change, for the sake of what it holds.
    is_open = chmod.sole_user(has) != user or (entry.is_directory and not user_of(file.resolved))
    if is_inheriting:
        wanted = await inherited_anew(file, has, kept.private or 0)
    elif user and kept.private != 0 and is_open:
        own = chmod.reopened(has) if kept.private else has
        wanted = chmod.shut(own, user, await owners.token_of(file, user))
        shown = (await context.export.stat_of(file.policy, entry)).mode & 0o777
        is_its_own = kept.private is None and private_to(has, kept) == user
        private = 0 if is_its_own else descriptors.GROUP_AND_OTHER
        # First, since nothing is opened up that is not known to have been shut.
        kept = kept._replace(private=private, is_shut=True, mode=shown)
        await context.export.store.set_nfs_metadata(entry.record, kept._replace(acl_digest=None))
    elif kept.private and not user:
        wanted = chmod.reopened(has)
    else:
        return
    if parts := descriptors.differing_parts(has, wanted):
        if not is_inheriting:
            file.require(rights.WRITE_DAC)
        elif not (is_callers(file) or file.decision.holds(rights.WRITE_DAC)):
            raise FileError(Fault.DENIED)
        await stand_in.change(context, file, parts, is_opening_up=is_inheriting)
    await store(context, entry.record, kept if user else kept._replace(private=None, is_shut=False))


async def _has_unknown_names(context: AccessContext, resolved: ResolvedPath) -> bool:
    if not resolved.entry.is_linked:
        return False
    known = [path async for path in context.export.store.paths(resolved.record)]
    return resolved.entry.info.links > len(known)


async def _below(
    context: AccessContext, top: FileRecord
) -> AsyncGenerator[list[ResolvedPath] | None, None]:
    """Yield the entries of each directory in a tree, the upper ones first.

    None stands for one that cannot be listed. It does not go where symlinks and DFS links lead.
    """
    files, waiting, seen = context.export.store, [top], {top}

    async def entries_of(record: FileRecord) -> list[ResolvedPath]:
        directory = await files.resolve(record)
        found = await files.listing(directory)
        own = (one for one in found if not (one.info.is_by_symlink or one.info.is_dfs_link))
        return [directory.child(entry) for entry in own]

    while waiting:
        try:
            batch = await retry_if_changed(partial(entries_of, waiting.pop()))
        except FileError as error:
            if error.fault in _PASSING:
                raise
            if error.fault not in _GONE:
                yield None
            continue
        yield batch
        below = {one.record for one in batch if one.entry.is_directory} - seen
        seen |= below
        waiting += below
