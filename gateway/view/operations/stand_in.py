"""The steps that the service account takes for a user whose own session was refused them.

Each is one that NFS needs, and whose result the user could have had alone. The list is closed, and
docs/security.md has it. None rests on a decision of the policy service.
"""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from gateway.acl import chmod, posix, rights
from gateway.acl.descriptor import ALLOW, Ace, Descriptor
from gateway.common.errors import Fault, FileError
from gateway.common.retry import retry_if_changed
from gateway.common.text import RateLimitedLog
from gateway.store.actors import Actor
from gateway.store.entries import ResolvedPath
from gateway.store.errors import is_servers_answer
from gateway.store.mutations.metadata import NO_BASIC_INFO, BasicInfo
from gateway.view.exports.access import AccessContext, FileAccess

_warnings = RateLimitedLog(logging.getLogger(__name__))


@asynccontextmanager
async def acting(
    context: AccessContext, resolved: ResolvedPath, sets_acl: bool = False
) -> AsyncIterator[tuple[Actor, ResolvedPath]]:
    """Yield who takes a step on a file, and the file.

    A home folder has no service account. There the owner gives themselves every right, and takes
    that back afterwards, unless the step `sets_acl` anyway.
    """
    export, store = context.export, context.export.store
    actor, own = store.actors.service, resolved.entry.security.descriptor
    if actor.is_service:
        yield actor, resolved
        return
    if not (own.owner and own.group):
        raise FileError(Fault.DENIED)
    widened = replace(own, dacl=(Ace(ALLOW, 0, rights.ALL, own.owner), *(own.dacl or ())))
    if export.is_posix:
        access, default = posix.access_acl(own), posix.default_acl(own)
        sids = (await context.user_token(export.policy())).sids
        parent = resolved.parent and resolved.parent.entry.security.descriptor
        is_setgid = bool(parent and parent.group == own.group)
        widened, own = (
            posix.with_owners_pinned(
                posix.describe(own.owner, own.group, one, default), sids, is_setgid
            )
            for one in (replace(access, owner=0o7), access)
        )

    async def take_back() -> None:
        now = await store.resolve(resolved.record)
        # Any other ACL has been set by somebody since.
        if opened_up is None or now.entry.security.descriptor.dacl == opened_up:
            await store.metadata.change(actor, now, replace(own, owner=None, group=None))

    await store.metadata.change(actor, resolved, replace(widened, owner=None, group=None))
    is_done, opened_up = False, None
    try:
        as_it_is = await store.resolve(resolved.record)
        opened_up = as_it_is.entry.security.descriptor.dacl
        yield actor, as_it_is
        is_done = sets_acl
    finally:
        try:
            if not is_done:
                await retry_if_changed(take_back)
        except FileError as error:
            _warnings.warn(f"{resolved.path!r} in {export.path} stays open to its owner: {error}")


async def change(
    context: AccessContext,
    file: FileAccess,
    parts: Descriptor | None,
    basic_info: BasicInfo = NO_BASIC_INFO,
    is_opening_up: bool = False,
) -> None:
    """Change metadata as the actor, or as the service account where that may stand in."""
    store, resolved = context.export.store, file.resolved
    try:
        await store.metadata.change(file.actor, resolved, parts, basic_info)
    except FileError as error:
        is_dating = context.export.is_posix and basic_info != NO_BASIC_INFO
        if not (
            is_refusal(error, file.actor)
            and not basic_info.attributes
            and await _may_change(file, parts, is_dating, is_opening_up)
        ):
            raise
        sets_acl = bool(parts and parts.dacl is not None)
        async with acting(context, resolved, sets_acl) as (actor, resolved):
            await store.metadata.change(actor, resolved, parts, basic_info)


def is_refusal(error: FileError, actor: Actor) -> bool:
    """Return whether the server has refused a user's request, in a session that it took.

    That is enough for the first open of a file that the user has just created: over SMB the handle
    that creates a file can write it.
    """
    return error.fault is Fault.DENIED and not actor.is_service and is_servers_answer(error)


async def may_reclaim(file: FileAccess, is_posix: bool) -> bool:
    """Return whether the user may have back an open of their own file, whatever its mode is now.

    Only on a POSIX export is the descriptor's owner surely the one whom the modes obey.
    """
    return is_posix and await _may_change_own_acl(file)


async def _may_change(
    file: FileAccess, parts: Descriptor | None, is_dating: bool, is_opening_up: bool
) -> bool:
    """Return whether it is an owner's chgrp, or their dating of a POSIX file, or an opening up.

    The group must be one of their own. The last gives a file that was created private what a
    new copy of it would inherit.
    """
    if parts and parts.owner:
        return False
    if (parts and parts.group) or is_dating:
        return await _may_change_own_acl(file)
    user = chmod.sole_user(file.resolved.entry.security.descriptor)
    is_theirs = _is_owner(file) or user in file.user_token.user_sids
    if not (is_opening_up and is_theirs and file.resolved.parent):
        return False
    directory = await file.for_path(file.resolved.parent)
    to_add = rights.APPEND_DATA if file.resolved.entry.is_directory else rights.WRITE_DATA
    may_read = await file.is_confirmed(rights.READ_DATA, afresh=True)
    return may_read and await directory.is_confirmed(to_add, afresh=True)


def _is_owner(file: FileAccess) -> bool:
    return file.resolved.entry.security.descriptor.owner in file.user_token.user_sids


async def _may_change_own_acl(file: FileAccess) -> bool:
    """Return whether the user could give themselves any right on the file."""
    return _is_owner(file) and await file.is_confirmed(rights.WRITE_DAC, afresh=True)
