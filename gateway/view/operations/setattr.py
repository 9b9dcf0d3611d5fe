"""SETATTR as a user: checking each change, and working out the descriptor that results."""

from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress

from gateway.acl import chmod, inheritance, posix, rights
from gateway.acl.descriptor import DACL_PROTECTED, Descriptor
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.database.records import Kind, NfsMetadata
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.mutations.metadata import NO_BASIC_INFO, BasicInfo
from gateway.view.exports.access import AccessContext, FileAccess, is_uncacheable_by_policy
from gateway.view.interface.changes import NewAttributes
from gateway.view.interface.node import Stat
from gateway.view.operations import descriptors, owners, stand_in
from gateway.view.operations.open import is_unlinked


def with_bits(attributes: int, bits: Mapping[int, bool]) -> int:
    """Return the FileAttributes that result from setting and clearing these DOS bits."""
    for bit, value in bits.items():
        attributes = attributes | bit if value else attributes & ~bit
    return attributes & dos.SETTABLE or dos.NORMAL


def changed_bits(entry: Entry, bits: Mapping[int, bool]) -> int:
    """Return the FileAttributes to send for a change of DOS bits. 0 leaves them alone."""
    if entry.record.kind in (Kind.FIFO, Kind.SOCKET) and not bits.get(dos.SYSTEM, True):
        raise FileError(Fault.INVALID, "without the system bit it would be a regular file")
    attributes = entry.info.attributes
    if entry.name.startswith("."):
        attributes &= ~dos.HIDDEN  # Samba adds it by name; stored, it would outlast a rename.
    return with_bits(attributes, bits) if bits else 0


def require_may_set_uncacheable(context: AccessContext, is_owner: bool) -> None:
    """Apply the export's `set_uncacheable` to a change of attribute 87 or 88.

    Both drafts' security considerations let a server keep this to the owner or to policy.
    """
    allowed = context.export.config.set_uncacheable
    if allowed == "nobody" or (allowed == "owner" and not is_owner):
        raise FileError(Fault.NOT_PERMITTED)


async def set_attributes(
    context: AccessContext,
    file_access: FileAccess,
    changes: NewAttributes,
    resize: Callable[[], Awaitable[None]],
) -> None:
    """Set a file's attributes. Every change is checked before any is made."""
    await file_access.require_visible(context.has_open(file_access.resolved.record))
    export, resolved = context.export, file_access.resolved
    entry = resolved.entry
    changes = await owners.without_names(file_access.policy, export.owner_domain, changes)
    shown = await export.stat_of(file_access.policy, entry)
    mode = _effective_mode(context, shown, changes.mode)
    old = entry.security.descriptor
    new = await _descriptor(context, file_access, shown, changes, mode)
    if export.is_posix and new != old:
        is_setgid = bool(
            resolved.parent and resolved.parent.entry.security.descriptor.group == new.group
        )
        new = posix.with_owners_pinned(new, file_access.user_token.sids, is_setgid)
    basic_info = _basic_info(context, file_access, changes, mode)
    was = entry.record.nfs_metadata
    nfs_metadata = _nfs_metadata(context, file_access, changes, mode, new)

    descriptor = descriptors.differing_parts(old, new)
    is_opening_up = was.private is not None and changes.acl is None and new.dacl != old.dacl
    is_opening_up = is_opening_up and not export.is_posix
    is_stored_by_server = bool(descriptor) or basic_info != NO_BASIC_INFO
    if nfs_metadata != was and not (is_stored_by_server or is_unlinked(file_access)):
        await _confirm_may_change(file_access)

    await resize()
    if is_unlinked(file_access):
        export.store.metadata.change_unlinked(entry.record, new, basic_info)
    elif is_stored_by_server:
        await _change(context, file_access, descriptor, basic_info, is_opening_up)
    await export.store.set_nfs_metadata(entry.record, nfs_metadata, bool(changes.uncacheable), was)
    if is_opening_up and entry.is_directory:
        await _propagate_to_children(context, file_access, resolved, new)


async def _confirm_may_change(file_access: FileAccess) -> None:
    """Have the server check a change of what only the gateway stores, such as execute bits."""
    for right in (rights.WRITE_ATTRIBUTES, rights.WRITE_DAC):
        if await file_access.is_confirmed(right, afresh=True):
            return
    raise FileError(Fault.DENIED)


async def _change(
    context: AccessContext,
    file_access: FileAccess,
    parts: Descriptor | None,
    basic_info: BasicInfo,
    is_opening_up: bool,
) -> None:
    """Make a change as the actor, or as the service account where that may stand in."""
    store, resolved = context.export.store, file_access.resolved
    try:
        await store.metadata.change(file_access.actor, resolved, parts, basic_info)
    except FileError as error:
        is_dating = context.export.is_posix and basic_info != NO_BASIC_INFO
        if not (
            stand_in.is_refusal(error, file_access.actor)
            and not basic_info.attributes
            and await stand_in.may_change(file_access, parts, is_dating, is_opening_up)
        ):
            raise
        sets_acl = bool(parts and parts.dacl is not None)
        async with stand_in.acting(context, resolved, sets_acl) as (actor, resolved):
            await store.metadata.change(actor, resolved, parts, basic_info)


def _effective_mode(context: AccessContext, shown: Stat, mode: int | None) -> int | None:
    """Return the mode to apply. SMB has no setuid, setgid or sticky bit.

    None for a symlink, an export that ignores chmod, and a mode that the file has already.
    """
    if mode is None or mode & 0o777 == shown.mode or shown.kind is Kind.SYMLINK:
        return None
    if context.export.chmod == "refuse":
        raise FileError(Fault.NOT_PERMITTED)
    return mode & 0o777 if context.export.chmod == "apply" else None


async def _descriptor(
    context: AccessContext,
    file_access: FileAccess,
    shown: Stat,
    changes: NewAttributes,
    mode: int | None,
) -> Descriptor:
    entry, is_posix = file_access.resolved.entry, context.export.is_posix
    old = entry.security.descriptor
    owner = None if changes.owner in (shown.uid, old.owner) else changes.owner
    group = None if changes.group in (shown.gid, old.group) else changes.group
    descriptor = await descriptors.with_owners(file_access, owner, group)
    if changes.acl is not None or (is_posix and mode is not None):
        file_access.require(rights.WRITE_DAC, Fault.NOT_PERMITTED)
    if changes.acl is not None:  # RFC 8881 6.4.1.3: of the two, the ACL comes last and so decides.
        return await descriptors.with_acl(
            file_access.policy, descriptor, changes, is_posix, entry.is_directory
        )
    shared = entry.record.nfs_metadata.private
    is_opening_up = mode and mode & descriptors.OPENING_BITS and file_access.resolved.parent
    is_as_made = file_access.decision.owned and not shown.mode & descriptors.OPENING_BITS
    if is_posix and mode and shared and is_opening_up and is_as_made and descriptor.group:
        return descriptors.posix_opened_up(file_access.resolved, descriptor, mode, shared)
    if is_posix and (mode is not None or group is not None):
        return descriptors.posix_rewritten(old, descriptor, mode)
    if mode is not None:
        return await descriptors.windows_chmod(file_access, descriptor, mode)
    return descriptor


def _require_attributes(context: AccessContext, file_access: FileAccess) -> None:
    # On POSIX the owner sets times whatever the mode, and only the owner holds WRITE_DAC.
    if not (context.export.is_posix and file_access.decision.holds(rights.WRITE_DAC)):
        file_access.require(rights.WRITE_ATTRIBUTES)


def _basic_info(
    context: AccessContext, file_access: FileAccess, changes: NewAttributes, mode: int | None
) -> BasicInfo:
    entry = file_access.resolved.entry
    bits = dict(changes.dos_bits)
    is_read_only = entry.info.attributes & dos.READ_ONLY and not entry.is_directory
    if mode and mode & 0o200 and is_read_only:
        bits[dos.READ_ONLY] = False
    basic_info = BasicInfo(
        changes.created, changes.accessed, changes.modified, changed_bits(entry, bits)
    )
    if basic_info != NO_BASIC_INFO:
        _require_attributes(context, file_access)
    return basic_info


def _nfs_metadata(
    context: AccessContext,
    file_access: FileAccess,
    changes: NewAttributes,
    mode: int | None,
    descriptor: Descriptor,
) -> NfsMetadata:
    record = file_access.resolved.record
    nfs_metadata = record.nfs_metadata
    for kind, value in changes.uncacheable.items():
        if kind is not record.kind:
            raise FileError(Fault.WRONG_TYPE)
        _require_attributes(context, file_access)
        require_may_set_uncacheable(context, is_owner=file_access.decision.owned)
        if not value and is_uncacheable_by_policy(file_access.policy, file_access.resolved):
            raise FileError(Fault.NOT_PERMITTED)
        nfs_metadata = nfs_metadata._replace(uncacheable=value)
    if context.export.is_posix:
        is_shared = changes.acl is not None or (mode or 0) & descriptors.OPENING_BITS
        return nfs_metadata._replace(private=None) if is_shared else nfs_metadata
    if changes.acl is not None:
        is_new = descriptor != file_access.resolved.entry.security.descriptor
        return nfs_metadata._replace(execute=None, private=None) if is_new else nfs_metadata
    if mode is not None and record.kind is not Kind.DIRECTORY:
        nfs_metadata = nfs_metadata._replace(execute=mode & descriptors.EXECUTE_BITS)
    # Even a chmod that changes nothing now says what is wanted once the directory is opened up.
    if changes.mode is not None and nfs_metadata.private is not None and file_access.decision.owned:
        is_opening = changes.mode & descriptors.OPENING_BITS
        shared = changes.mode & descriptors.GROUP_AND_OTHER if is_opening else 0
        nfs_metadata = nfs_metadata._replace(
            private=shared if inheritance.is_private(descriptor) else None
        )
    return nfs_metadata


async def _propagate_to_children(
    context: AccessContext, file_access: FileAccess, directory: ResolvedPath, new: Descriptor
) -> None:
    """Let what inherited a directory's privacy inherit again, now that it is opened up.

    `cp -pR` fills each directory first and sets its mode last.
    """
    store = context.export.store
    directory = await store.resolve(directory.record)  # With the descriptor that it now has.
    for entry in await store.listing(directory):
        has, nfs_metadata = entry.security.descriptor, entry.record.nfs_metadata
        if not (
            nfs_metadata.private and has.owner and has.owner in file_access.user_token.user_sids
        ):
            continue
        if has.control & DACL_PROTECTED or not inheritance.is_private(has):
            continue  # Somebody has set its ACL since.
        wanted = await descriptors.inherited(
            file_access,
            new,
            has.owner,
            has.group or has.owner,
            entry.is_directory,
            nfs_metadata.private,
        )
        if chmod.execute_grant(has.owner) in (has.dacl or ()):
            wanted = chmod.with_owner_execute(wanted, file_access.user_token.sids)
        with suppress(FileError):  # One that cannot be changed stays private, which does no harm.
            child = await file_access.for_path(directory.child(entry))
            parts = descriptors.differing_parts(has, wanted)
            await _change(context, child, parts, NO_BASIC_INFO, is_opening_up=True)
            if not inheritance.is_private(wanted):
                await store.set_nfs_metadata(
                    entry.record, nfs_metadata._replace(private=None), was=nfs_metadata
                )
            if entry.is_directory:
                await _propagate_to_children(context, file_access, directory.child(entry), wanted)
