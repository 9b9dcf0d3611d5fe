"""Opening a file as a user. This is where an OPEN is authorised."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from gateway.acl import rights
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.common.retry import retry_if_changed
from gateway.database.records import FileRecord
from gateway.policy.model.values import OPEN_TO_ALL, Decision, file_security
from gateway.store.actors import Actor
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.open_files.open_file import READ, WRITE
from gateway.view.exports.access import AccessContext, FileAccess
from gateway.view.exports.export import Export
from gateway.view.exports.unix_attributes import UnixAttributes
from gateway.view.interface.node import Stat, require_file
from gateway.view.operations import stand_in
from gateway.view.operations.open_io import AuthorizedFileOpen


async def open_file(
    context: AccessContext, record: FileRecord, access: int, deny: int, is_reclaim: bool = False
) -> AuthorizedFileOpen:
    """Check the caller's rights on an existing file, and open it on the SMB server."""
    require_file(record.kind)
    if access & WRITE:
        context.require_writable()

    async def require(file_access: FileAccess) -> None:
        decision, policy = file_access.decision, file_access.policy
        # In a reclaim an owner is checked against the share alone: a file that was made read-only
        # while open stays writable, and they could change its ACL anyway.
        if is_reclaim and decision.owned and decision.holds(rights.WRITE_DAC):
            decision = await policy.decision(
                file_access.user_token, OPEN_TO_ALL, policy.scopes.plain
            )
        elif is_reclaim and decision.owned and decision.holds(rights.WRITE_ATTRIBUTES):
            security = file_access.resolved.entry.security  # Or at least clear the read-only bit.
            writable = file_security(security.raw_descriptor, security.attributes & ~dos.READ_ONLY)
            decision = await policy.decision(file_access.user_token, writable, policy.scopes.plain)
        _require_access(decision, access)

    async def attempt() -> AuthorizedFileOpen:
        # Checked before, since even opening can break a lease or recall a file from tape.
        file_access = await context.access_to(record)
        await require(file_access)
        acquire = partial(_acquire, context, file_access.actor, access, deny)
        try:
            authorized, entry = await acquire(file_access.actor, file_access.resolved)
        except FileError as error:
            is_refused = is_reclaim and stand_in.is_refusal(error, file_access.actor)
            if not (
                is_refused and await stand_in.may_reclaim(file_access, context.export.is_posix)
            ):
                raise
            async with stand_in.acting(context, file_access.resolved) as how:
                authorized, entry = await acquire(*how)
        try:
            # And after, against the descriptor of the very file that the handle leads to.
            await require(await file_access.for_path(replace(file_access.resolved, entry=entry)))
        except BaseException:
            await authorized.close()
            raise
        return authorized

    return await retry_if_changed(attempt)


async def open_new(
    context: AccessContext, actor: Actor, resolved: ResolvedPath, access: int, deny: int
) -> AuthorizedFileOpen:
    """Open a file that the caller has just created.

    That takes no right, but only while it has the descriptor that it was made with. So for a file
    such as one of mode 0444 the service account steps in.
    """
    acquire = partial(_acquire, context, actor, access, deny, is_new=True)
    refusal = None
    try:
        authorized, entry = await acquire(actor, resolved)
    except FileError as error:
        if not stand_in.is_refusal(error, actor):
            raise
        async with stand_in.acting(context, resolved) as (standing_in, as_it_is):
            authorized, entry = await acquire(standing_in, as_it_is)
        refusal = error if standing_in.is_service else None
    try:
        if entry.security != resolved.entry.security:
            if refusal:
                raise refusal
            file_access = await context.access_to(resolved.record)
            _require_access(
                (await file_access.for_path(replace(resolved, entry=entry))).decision, access
            )
    except BaseException:
        await authorized.close()
        raise
    return authorized


async def _acquire(
    context: AccessContext,
    own_actor: Actor,
    access: int,
    deny: int,
    actor: Actor,
    resolved: ResolvedPath,
    is_new: bool = False,
) -> tuple[AuthorizedFileOpen, Entry]:
    """Open the file in the store, with no check by the policy of the caller's rights."""
    check = partial(_require_may_recall, context.export)
    try:
        reference, entry = await context.export.store.open_files.acquire(
            actor, resolved, access, deny, is_new, check
        )
    except FileError as error:
        resolved.invalidate()
        if error.fault is Fault.NOT_FOUND:  # It has just been moved.
            raise FileError(Fault.CHANGED) from error
        raise
    return AuthorizedFileOpen(context, reference, own_actor), entry


async def _require_may_recall(export: Export, resolved: ResolvedPath, entry: Entry) -> None:
    """Refuse an offline file if a rule on any directory that it is linked in denies recalls."""
    assert resolved.parent
    directories = [resolved.parent]
    if entry.info.links > 1 and entry.info.attributes & dos.OFFLINE:
        directories += (directory for directory, _ in await export.store.last_places(entry.record))
    for directory in directories:
        if not await export.policy().may_recall(entry.security, directory.components()):
            raise FileError(Fault.DENIED, "the file is offline")


async def stat_if_open(context: AccessContext, record: FileRecord, refusal: FileError) -> Stat:
    """Return the attributes of a file that the caller has open, or else raise `refusal`.

    As over SMB, whoever has a file open may stat it, whatever became of its name or ACL.
    """
    export = context.export
    if not context.has_open(record):
        raise refusal
    entry = await export.store.open_files.inspect(record)
    return await export.stat_of(export.policy(), entry, view=context.view)


async def access_even_if_unlinked(context: AccessContext, record: FileRecord) -> FileAccess:
    """As `access_to`, but also for a file that the caller has open and that has no name left."""
    try:
        return await context.access_to(record)
    except FileError as error:
        export = context.export
        if not (error.fault is Fault.STALE and context.has_open(record)):
            raise
        entry = await export.store.open_files.inspect(record)
        policy = export.policy()
        if entry.info.links:  # It has only left the export.
            raise
    user_token = await context.user_token(policy)
    return await FileAccess.at(
        export, policy, ResolvedPath(entry, None, ""), user_token, context.user
    )


def is_unlinked(file_access: FileAccess) -> bool:
    entry = file_access.resolved.entry
    return not (entry.info.links or entry.name or entry.is_directory)


def remember_stat(
    context: AccessContext, record: FileRecord, stat: Stat, uncacheable_by_policy: bool
) -> None:
    """Keep an open file's mode and owners, for `stat_in_outage`."""
    if (opener := (record, context.user)) in context.export.open_counts:
        unix_attributes = UnixAttributes(stat.mode, stat.uid, stat.owner, stat.gid, stat.group)
        context.export.last_stats[opener] = unix_attributes, uncacheable_by_policy


async def stat_in_outage(context: AccessContext, record: FileRecord, outage: FileError) -> Stat:
    """Return an open file's attributes while the policy service is down, or raise `outage`.

    An open file must keep working, and Linux sends a GETATTR with each CLOSE.
    """
    export = context.export
    if shown := export.last_stats.get((record, context.user)):
        with suppress(FileError):
            return export.stat(await export.store.open_files.inspect(record), *shown, context.view)
    raise outage


def _require_access(decision: Decision, access: int) -> None:
    """Raise DENIED unless the decision allows this share access."""
    needed = {
        READ: decision.readable,
        WRITE: decision.writable,
        READ | WRITE: decision.is_updatable,
    }
    if not needed[access]:
        raise FileError(Fault.DENIED)
