"""What a chmod makes of a file's descriptor, read-only bit and NFS metadata, and who may do it."""

from stat import S_ISGID, S_ISUID, S_ISVTX, S_IXGRP
from typing import NamedTuple

from gateway.acl import chmod, posix, rights
from gateway.acl.descriptor import Ace, Descriptor
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.database.records import NfsMetadata
from gateway.view.exports.access import AccessContext, FileAccess
from gateway.view.operations import descriptors, owners, privacy
from gateway.view.operations.descriptors import EXECUTE_BITS, GROUP_AND_OTHER, OPENING_BITS

PERMISSION_BITS = 0o777
WRITE_BITS = 0o222


class Permissions(NamedTuple):
    """All that a mode bears on."""

    descriptor: Descriptor
    nfs_metadata: NfsMetadata
    # The read-only bit. None leaves it alone.
    read_only: bool | None = None


def require_can_be_kept(mode: int, is_directory: bool) -> None:
    """Refuse a mode by which a program would run as somebody else.

    The server would not clear such a bit when an SMB user writes to the file.
    """
    if mode & S_ISUID or (mode & S_ISGID and mode & S_IXGRP and not is_directory):
        raise FileError(Fault.NOT_PERMITTED, "SMB has no setuid or setgid programs")


async def after_chmod(
    context: AccessContext, file: FileAccess, before: Permissions, shown: int, mode: int
) -> Permissions:
    """Return a file's permissions after a chmod from the mode that is `shown`."""
    entry, decision, is_posix = file.resolved.entry, file.decision, context.export.is_posix
    require_can_be_kept(mode, entry.is_directory)
    is_read_only = bool(entry.info.attributes & dos.READ_ONLY)
    read_only = None
    if not entry.is_directory and is_read_only == bool(mode & WRITE_BITS):
        read_only = None if mode == shown or (is_posix and not is_read_only) else not is_read_only
    is_owners = (
        not is_posix and privacy.is_callers(file) and decision.holds(rights.WRITE_ATTRIBUTES)
    )
    if not (decision.holds(rights.WRITE_DAC) or is_owners):
        # Over SMB the read-only bit takes only the right to write attributes.
        is_only_that = read_only is not None and not (mode ^ shown) & ~WRITE_BITS
        if not (is_only_that and decision.holds(rights.WRITE_ATTRIBUTES)):
            raise FileError(Fault.NOT_PERMITTED)
        kept = before.nfs_metadata
        kept = kept if is_posix else kept._replace(mode=mode & PERMISSION_BITS)
        return Permissions(before.descriptor, kept, read_only)
    bits = mode & PERMISSION_BITS
    if is_posix:
        descriptor, kept = _on_posix(file, before, shown & PERMISSION_BITS, bits)
    else:
        descriptor, kept = await _on_windows(context, file, before, bits)
    was = before.nfs_metadata
    is_as_it_is = (mode, descriptor, kept.private) == (shown, before.descriptor, was.private)
    is_unfinished = entry.is_directory and was.is_shut and was.mode is None
    if is_as_it_is and was.mode in (None, bits) and not is_unfinished:
        return before
    # It may hide the sticky bit, so one that was world-writable is not taken to have lost that.
    is_in_doubt = is_posix and kept.sticky is None and shown & 0o002
    is_unsaid = is_in_doubt or not (is_posix and entry.is_directory)
    sticky = True if mode & S_ISVTX else None if is_unsaid else False
    kept = kept._replace(mode=bits, setgid=bool(mode & S_ISGID), sticky=sticky)
    return Permissions(descriptor, kept, read_only)


def _on_posix(
    file: FileAccess, before: Permissions, shown: int, mode: int
) -> tuple[Descriptor, NfsMetadata]:
    entry, descriptor, kept = file.resolved.entry, before.descriptor, before.nfs_metadata
    is_opening = mode & OPENING_BITS
    is_as_made = file.decision.owned and not shown & OPENING_BITS
    if kept.private and is_opening and is_as_made and file.resolved.parent and descriptor.group:
        opened = descriptors.posix_opened_up(file.resolved, descriptor, mode, kept.private)
        return opened, kept._replace(private=None)
    on_server = posix.access_acl(descriptor).mode
    # Setting a DACL would turn plain mode bits into an ACL, so none is set in vain.
    if mode != shown and mode | posix.always_kept(entry.is_directory) != on_server:
        descriptor = descriptors.posix_rewritten(descriptor, descriptor, mode)
    return descriptor, kept._replace(private=None) if is_opening else kept


async def _on_windows(
    context: AccessContext, file: FileAccess, before: Permissions, mode: int
) -> tuple[Descriptor, NfsMetadata]:
    """The ACL decides, so a chmod only makes a file private, undoes that, or lets it be run."""
    entry, has, kept = file.resolved.entry, before.descriptor, before.nfs_metadata
    owner, user, own_sids = has.owner, privacy.private_to(has, kept), file.user_token.user_sids
    # To run a file is to read it, so execute bits alone share none.
    is_private = not mode & (GROUP_AND_OTHER if user or entry.is_directory else OPENING_BITS)
    if not owner or (
        is_private and not privacy.is_callers(file)
    ):  # They would shut themselves out.
        raise FileError(Fault.NOT_PERMITTED)
    may_edit = file.decision.holds(rights.WRITE_DAC)
    # What may be set without that right.
    for_free = has
    if user and not (kept.mode or 0) & 0o400:
        has = chmod.with_owner_read(has, True)
    # Whether it was made private, and so has no ACL of its own to go back to.
    is_inheriting, private = kept.private is not None and not kept.is_shut, kept.private
    if is_private:
        is_by_acl = not (user or entry.is_directory) and chmod.sole_user(has) == owner
        private = None if is_by_acl else 0
        if user not in (owner, *own_sids):
            has = chmod.reopened(has) if user and not is_inheriting else has
            is_inheriting, user = False, owner
    elif mode & OPENING_BITS and user:
        deciding = await file.for_path(await privacy.deciding_path(context, file.resolved))
        user = privacy.user_of(deciding.resolved.parent)
        private = mode & GROUP_AND_OTHER if user else None
        if is_inheriting and deciding.resolved.parent:
            # It takes no right to end up with what a plain create would have given.
            has = for_free = await privacy.inherited_anew(deciding, has, mode)
        else:
            has, is_inheriting = chmod.reopened(has, await _inheritable(file, has, kept)), False
    if mode & 0o100 and not entry.is_directory and file.acts_as_owner and may_edit:
        own = chmod.reopened(has) if user and not is_inheriting else has
        runnable = chmod.with_owner_execute(own, await owners.token_of(file, owner))
        has = has if runnable == own else runnable
    if user and not is_inheriting:
        has = chmod.shut(has, user, await owners.token_of(file, user))
    if user and not (mode & (0o400 | OPENING_BITS) or entry.is_directory) and may_edit:
        has, private = chmod.with_owner_read(has, False), 0
    if has != for_free and not may_edit:
        raise FileError(Fault.NOT_PERMITTED)
    execute = None if entry.is_directory else mode & EXECUTE_BITS
    is_shut = private is not None and not is_inheriting
    return has, kept._replace(execute=execute, private=private, is_shut=is_shut)


async def _inheritable(file: FileAccess, has: Descriptor, kept: NfsMetadata) -> tuple[Ace, ...]:
    """Return what a file would inherit, if it may have been made over SMB in a shut directory."""
    parent = file.resolved.parent
    if kept.is_shut or not (parent and has.owner):
        return ()
    above = chmod.reopened(parent.entry.security.descriptor).pack()
    is_directory = file.resolved.entry.is_directory
    found = await file.policy.inherited(above, has.owner, has.group or has.owner, is_directory)
    return found.dacl or ()
