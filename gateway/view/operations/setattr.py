"""SETATTR as a user: checking each change, and making them in order."""

from collections.abc import Awaitable, Callable, Mapping

from gateway.acl import chmod, posix, rights
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.database.records import FileRecord, Kind
from gateway.policy.model.values import file_security
from gateway.store.entries import Entry
from gateway.store.mutations.metadata import NO_BASIC_INFO, BasicInfo, bits_to_keep
from gateway.view.exports.access import AccessContext, FileAccess, is_uncacheable_by_policy
from gateway.view.interface.changes import NewAttributes
from gateway.view.interface.node import Stat
from gateway.view.operations import descriptors, modes, owners, privacy, stand_in
from gateway.view.operations.modes import Permissions
from gateway.view.operations.open import access_even_if_unlinked, is_unlinked


def with_bits(attributes: int, bits: Mapping[int, bool]) -> int:
    """Return the FileAttributes that result from setting and clearing these DOS bits."""
    for bit, value in bits.items():
        attributes = attributes | bit if value else attributes & ~bit
    return attributes & dos.SETTABLE or dos.NORMAL


def changed_bits(entry: Entry, bits: Mapping[int, bool]) -> int:
    """Return the FileAttributes to send for a change of DOS bits. 0 leaves them alone."""
    if entry.record.kind in (Kind.FIFO, Kind.SOCKET) and not bits.get(dos.SYSTEM, True):
        raise FileError(Fault.INVALID, "without the system bit it would be a regular file")
    return with_bits(bits_to_keep(entry), bits) if bits else 0


def require_may_set_uncacheable(context: AccessContext, is_owner: bool) -> None:
    """Apply the export's `set_uncacheable` to a change of attribute 87 or 88.

    Both drafts' security considerations let a server keep this to the owner or to policy.
    """
    allowed = context.export.config.set_uncacheable
    if allowed == "nobody" or (allowed == "owner" and not is_owner):
        raise FileError(Fault.NOT_PERMITTED)


async def set_attributes(
    context: AccessContext,
    record: FileRecord,
    changes: NewAttributes,
    resize: Callable[[], Awaitable[None]],
) -> None:
    """Set a file's attributes. Every change is checked before any is made."""
    export = context.export
    async with export.mode_mutexes[record]:
        file = await access_even_if_unlinked(context, record)
        await file.require_visible(context.has_open(record))
        entry = file.resolved.entry
        changes = await owners.without_names(file.policy, export.owner_domain, changes)
        shown = await export.stat_of(file.policy, entry)
        before = _present(context, entry)
        after = await _wanted(context, file, before, shown, changes)
        bears_on_tree = _bears_on_tree(context, entry, before, after)
        user = privacy.private_to(after.descriptor, after.nfs_metadata)
        # An administrator's chown, and a chmod that changes nothing, do what they can.
        must_shut = bears_on_tree and changes.mode not in (None, shown.mode) and user
        if must_shut and not await privacy.may_shut(context, file, must_shut, with_top=False):
            raise FileError(Fault.NOT_PERMITTED, "it holds what the user cannot make private")
        try:
            await _apply(context, file, before, after, changes, resize, bears_on_tree)
        except FileError as error:
            if changes != NewAttributes(mode=shown.mode) or error.fault is not Fault.DENIED:
                raise
            return
    if bears_on_tree:
        await _finish_tree(context, file, before, after, bool(must_shut))


def _present(context: AccessContext, entry: Entry) -> Permissions:
    if context.export.is_posix:
        kept = entry.record.nfs_metadata._replace(mode=entry.mode, sticky=entry.sticky)
    else:
        kept = privacy.in_force(entry)
    return Permissions(entry.security.descriptor, kept)


async def _wanted(
    context: AccessContext,
    file: FileAccess,
    before: Permissions,
    shown: Stat,
    changes: NewAttributes,
) -> Permissions:
    """Return the permissions that result from a new owner, group, mode and ACL."""
    entry, is_posix = file.resolved.entry, context.export.is_posix
    old, kept = before.descriptor, before.nfs_metadata
    owner = None if changes.owner in (shown.uid, old.owner) else changes.owner
    group = None if changes.group in (shown.gid, old.group) else changes.group
    new = await descriptors.with_owners(file, owner, group)
    if is_posix and new != old:
        new = descriptors.posix_rewritten(old, new, None)
        kept = kept._replace(mode=shown.mode & modes.PERMISSION_BITS)
    elif new.owner != old.owner and file.user_token.is_administrator:
        new = await descriptors.given_away(file, new, kept, bool(privacy.private_to(old, kept)))
    after = Permissions(new, kept)
    if changes.acl is not None:  # RFC 8881 6.4.1.3: of the two, the ACL comes last and so decides.
        file.require(rights.WRITE_DAC, Fault.NOT_PERMITTED)
        new = await descriptors.with_acl(file.policy, new, changes, is_posix, entry.is_directory)
        if new != old:
            mode = posix.access_acl(new).mode if is_posix else None
            kept = kept._replace(execute=None, private=None, is_shut=False, mode=mode)
        after = Permissions(new, kept)
    elif changes.mode is not None and shown.kind is not Kind.SYMLINK:
        after = await _after_chmod(context, file, after, shown.mode, changes.mode)
    if is_posix and after.descriptor != old and (new := after.descriptor).owner:
        parent = file.resolved.parent
        is_setgid = after.nfs_metadata.setgid or bool(
            parent and parent.entry.security.descriptor.group == new.group
        )
        token = await owners.token_of(file, new.owner)
        return after._replace(descriptor=posix.with_owners_pinned(new, token, is_setgid))
    return after


async def _after_chmod(
    context: AccessContext, file: FileAccess, before: Permissions, shown: int, mode: int
) -> Permissions:
    """Apply the export's `chmod`. One that changes nothing always succeeds."""
    if context.export.chmod == "refuse" and mode != shown:
        raise FileError(Fault.NOT_PERMITTED)
    if context.export.chmod != "apply" or (mode == shown and not file.acts_as_owner):
        return before
    try:
        return await modes.after_chmod(context, file, before, shown, mode)
    except FileError as error:
        if mode != shown or error.fault is not Fault.NOT_PERMITTED:
            raise
        return before


def _bears_on_tree(
    context: AccessContext, entry: Entry, before: Permissions, after: Permissions
) -> bool:
    """Return whether a directory's entries are to be made private, or opened up."""
    if context.export.is_posix or not entry.is_directory or after.nfs_metadata.mode is None:
        return False
    was = entry.record.nfs_metadata
    was_private = was.private is not None or was.is_shut
    if was_private != (after.nfs_metadata.private is not None):
        return True
    users = [privacy.private_to(one.descriptor, one.nfs_metadata) for one in (before, after)]
    # The mode is remembered last, so without one an earlier attempt may have been cut short.
    return users[0] != users[1] or (was_private and entry.mode is None)


async def _apply(
    context: AccessContext,
    file: FileAccess,
    before: Permissions,
    after: Permissions,
    changes: NewAttributes,
    resize: Callable[[], Awaitable[None]],
    bears_on_tree: bool,
) -> None:
    store, record, kept = context.export.store, file.resolved.record, after.nfs_metadata
    basic_info = _basic_info(context, file, changes, after.read_only)
    uncacheable = _uncacheable(context, file, changes)
    parts = descriptors.differing_parts(before.descriptor, after.descriptor)
    is_stored_by_server = bool(parts) or basic_info != NO_BASIC_INFO
    is_kept_anew = kept != before.nfs_metadata or uncacheable != kept.uncacheable
    if is_kept_anew and not (is_stored_by_server or is_unlinked(file)):
        await _confirm_may_change(file)

    await resize()
    if is_unlinked(file):
        store.metadata.change_unlinked(record, after.descriptor, basic_info)
        digest = file_security(after.descriptor.pack(), 0).acl_digest
        await store.set_nfs_metadata(record, kept._replace(acl_digest=digest))
        return
    if is_stored_by_server:
        was = before.nfs_metadata
        is_inheriting = was.private is not None and not was.is_shut and changes.acl is None
        is_opening_up = is_inheriting and not (context.export.is_posix or kept.private == 0)
        if parts and after.read_only is False and context.export.is_posix:
            # It may be the new mode that lets the owner clear the bit.
            await stand_in.change(context, file, parts)
            file, parts = await context.access_to(record), None
        await stand_in.change(context, file, parts, basic_info, is_opening_up)
    if bears_on_tree:  # Until `_finish_tree`, so that a retry can tell.
        kept = kept._replace(mode=None, is_shut=kept.is_shut or kept.private is None)
    if after.descriptor != before.descriptor or kept != before.nfs_metadata:
        await privacy.store(context, record, kept)
    if changes.uncacheable:
        wanted = record.nfs_metadata._replace(uncacheable=uncacheable)
        await store.set_nfs_metadata(record, wanted, flush=True)


async def _finish_tree(
    context: AccessContext, file: FileAccess, before: Permissions, after: Permissions, must: bool
) -> None:
    """Bring a directory's entries into line, and remember its mode. If need be, undo it all."""
    record = file.resolved.record
    is_done = await privacy.follow_directory(context, file, record) or not must
    async with context.export.mode_mutexes[record]:
        now = await context.access_to(record)
        has = now.resolved.entry.security.descriptor
        if not is_done and (parts := descriptors.differing_parts(has, before.descriptor)):
            await stand_in.change(context, now, parts)
        # Or else another chmod has come between.
        if not is_done or chmod.sole_user(has) == chmod.sole_user(after.descriptor):
            await privacy.store(context, record, (after if is_done else before).nfs_metadata)
    if not is_done:
        await privacy.follow_directory(context, file, record)
        raise FileError(Fault.NOT_PERMITTED, "the server keeps an entry from being made private")


async def _confirm_may_change(file: FileAccess) -> None:
    """Have the server check a change of what only the gateway stores, such as execute bits."""
    for right in (rights.WRITE_ATTRIBUTES, rights.WRITE_DAC):
        if await file.is_confirmed(right, afresh=True):
            return
    raise FileError(Fault.DENIED)


def _require_attributes(context: AccessContext, file: FileAccess) -> None:
    # On POSIX the owner sets times whatever the mode, and only the owner holds WRITE_DAC.
    if not (context.export.is_posix and file.decision.holds(rights.WRITE_DAC)):
        file.require(rights.WRITE_ATTRIBUTES)


def _basic_info(
    context: AccessContext, file: FileAccess, changes: NewAttributes, read_only: bool | None
) -> BasicInfo:
    bits = changes.dos_bits | ({} if read_only is None else {dos.READ_ONLY: read_only})
    attributes = changed_bits(file.resolved.entry, bits)
    basic_info = BasicInfo(changes.created, changes.accessed, changes.modified, attributes)
    if basic_info != NO_BASIC_INFO:
        _require_attributes(context, file)
    return basic_info


def _uncacheable(context: AccessContext, file: FileAccess, changes: NewAttributes) -> bool:
    """Return what the file's own attribute 87 or 88 is to be."""
    record = file.resolved.record
    for kind, value in changes.uncacheable.items():
        if kind is not record.kind:
            raise FileError(Fault.WRONG_TYPE)
        _require_attributes(context, file)
        require_may_set_uncacheable(context, is_owner=file.acts_as_owner)
        if not value and is_uncacheable_by_policy(file.policy, file.resolved):
            raise FileError(Fault.NOT_PERMITTED)
    return changes.uncacheable.get(record.kind, record.nfs_metadata.uncacheable)
