"""What a change of owner, group, mode or ACL makes of a descriptor, and who may make it."""

from dataclasses import replace

from gateway.acl import chmod, inheritance, nfs4_setting, posix, rights
from gateway.acl.descriptor import DACL_PRESENT, Descriptor
from gateway.acl.principal import sids_of
from gateway.acl.sid import Sid
from gateway.common.errors import Fault, FileError
from gateway.policy.client.cache import PolicyCache
from gateway.store.entries import ResolvedPath
from gateway.view.exports.access import FileAccess
from gateway.view.interface.changes import NewAttributes, Who
from gateway.view.operations import owners

EXECUTE_BITS = 0o111
GROUP_AND_OTHER = 0o077
# Only these open a private file up, so that `chmod +x` does not.
OPENING_BITS = 0o066


async def with_owners(file_access: FileAccess, owner: Who | None, group: Who | None) -> Descriptor:
    """Return the descriptor with a new owner or group.

    A user may make only themselves the owner, and only one of their groups the group.
    """
    descriptor = file_access.resolved.entry.security.descriptor
    decision = file_access.decision
    if owner is not None:
        owners.require_self(file_access.user_token, owner)
        file_access.require(rights.WRITE_OWNER, Fault.NOT_PERMITTED)
        descriptor = replace(descriptor, owner=file_access.user_token.user_sids[0])
    if group is not None:
        # An owner who may change the ACL could give themselves the right anyway.
        if not (decision.owned and decision.holds(rights.WRITE_DAC)):
            file_access.require(rights.WRITE_OWNER, Fault.NOT_PERMITTED)
        sid = await owners.own_group(file_access.policy, file_access.user_token, group)
        if sid is None:
            raise FileError(Fault.NOT_PERMITTED)
        descriptor = replace(descriptor, group=sid)
    return descriptor


async def with_acl(
    policy: PolicyCache,
    descriptor: Descriptor,
    changes: NewAttributes,
    is_posix: bool,
    is_directory: bool,
) -> Descriptor:
    """Return the descriptor with the NFSv4 ACL in `changes` as its DACL."""
    assert changes.acl is not None
    sids = await policy.sids(nfs4_setting.unix_ids_in(changes.acl))
    if is_posix:
        return nfs4_setting.to_posix(changes.acl, descriptor, sids, is_directory)
    principals = await policy.principals(sids_of(descriptor))
    return nfs4_setting.to_windows(
        changes.acl, changes.acl_flags, descriptor, principals, sids, is_directory
    )


def posix_rewritten(old: Descriptor, new: Descriptor, mode: int | None) -> Descriptor:
    """Return the POSIX ACL of `old` under the owners of `new`, with a new mode if one is given.

    The whole ACL is rewritten, since Samba's named copy of the old group would outlast a chgrp.
    """
    if not (new.owner and new.group):
        raise FileError(Fault.DENIED)
    access = posix.access_acl(old)
    access = access if mode is None else access.with_mode(mode)
    return posix.describe(new.owner, new.group, access, posix.default_acl(old))


def posix_opened_up(resolved: ResolvedPath, new: Descriptor, mode: int, shared: int) -> Descriptor:
    """Return the descriptor of a file that was created private, after its first chmod to another.

    Programs save by such a file. So each class that is to have anything gets the `shared` bits that
    the share gives new files, and the directory's default ACL applies.
    """
    assert resolved.parent
    assert new.owner
    assert new.group
    opening = mode & OPENING_BITS
    wanted = mode & 0o700 | shared & sum(bits for bits in (0o070, 0o007) if opening & bits)
    default = posix.default_acl(resolved.parent.entry.security.descriptor)
    access = default.limited_to(wanted) if default else posix.PosixAcl().with_mode(wanted)
    access = replace(access, owner=mode >> 6)
    if not resolved.entry.is_directory:
        access = access.executable_for(mode & EXECUTE_BITS)
    own_default = posix.default_acl(resolved.entry.security.descriptor)
    return posix.describe(new.owner, new.group, access, own_default)


async def inherited(
    directory: FileAccess, parent: Descriptor, owner: Sid, group: Sid, is_directory: bool, mode: int
) -> Descriptor:
    """Return the descriptor that a new file gets from its parent's."""
    child = await directory.policy.inherited(parent.pack(), owner, group, is_directory)
    return child if child.dacl else inheritance.without_inheritance(parent, child, mode)


async def windows_chmod(file_access: FileAccess, descriptor: Descriptor, mode: int) -> Descriptor:
    """Return the descriptor after a chmod, on an export with Windows ACLs.

    The ACL decides who has access, so a chmod can only shut out all but the owner, undo that, or
    let the owner execute.
    """
    resolved = file_access.resolved
    decision = file_access.decision
    token = file_access.user_token.sids
    may_edit = decision.holds(rights.WRITE_DAC)
    if not may_edit and not (decision.owned and decision.holds(rights.WRITE_ATTRIBUTES)):
        raise FileError(Fault.NOT_PERMITTED)
    is_directory = resolved.entry.is_directory
    is_private = resolved.record.nfs_metadata.private is not None and inheritance.is_private(
        descriptor
    )
    if not mode & GROUP_AND_OTHER:
        wanted = chmod.owner_only(descriptor, token) if decision.owned else descriptor
    elif not mode & OPENING_BITS:
        wanted = descriptor
    elif is_private and resolved.parent:
        # It takes no right to end up with what a plain create would have given.
        assert descriptor.owner
        parent = resolved.parent.entry.security.descriptor
        group = descriptor.group or descriptor.owner
        wanted = descriptor = await inherited(
            file_access, parent, descriptor.owner, group, is_directory, mode
        )
    else:
        wanted = chmod.without_owner_only(descriptor)
    if wanted != descriptor and not may_edit:
        raise FileError(Fault.NOT_PERMITTED)
    if mode & 0o100 and not is_directory and decision.owned and may_edit:
        return chmod.with_owner_execute(wanted, token)
    return wanted


def differing_parts(old: Descriptor, new: Descriptor) -> Descriptor | None:
    """Return the descriptor to send for a change, since each part takes a right of its own.

    None if nothing differs.
    """
    if old == new:
        return None
    if (old.dacl, old.control) == (new.dacl, new.control):
        new = replace(new, dacl=None, control=new.control & ~DACL_PRESENT)
    return replace(
        new,
        owner=None if new.owner == old.owner else new.owner,
        group=None if new.group == old.group else new.group,
    )
