"""What a change of owner, group or ACL makes of a descriptor, and who may make it."""

from dataclasses import replace

from gateway.acl import chmod, inheritance, nfs4_setting, posix, rights
from gateway.acl.check import windows_rights
from gateway.acl.descriptor import ALLOW, DACL_PRESENT, Ace, Descriptor
from gateway.acl.principal import sids_of
from gateway.acl.sid import ROOT, Sid
from gateway.common.errors import Fault, FileError
from gateway.database.records import NfsMetadata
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

    A user may make only themselves the owner, and only one of their groups the group. Root as an
    administrator may name anybody.
    """
    descriptor = file_access.resolved.entry.security.descriptor
    decision = file_access.decision
    if owner is not None:
        user = await owners.new_owner(file_access.policy, file_access.user_token, owner)
        file_access.require(rights.WRITE_OWNER, Fault.NOT_PERMITTED)
        descriptor = replace(descriptor, owner=user)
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
    passed_on = child.dacl or ()
    if chmod.is_shut(parent):
        parent = chmod.live_part(parent)
        passed_on = tuple(ace for ace in passed_on if not chmod.ends_all_access(ace))
    return child if passed_on else inheritance.without_inheritance(parent, child, mode)


async def given_away(
    file: FileAccess, new: Descriptor, nfs_metadata: NfsMetadata, is_private: bool
) -> Descriptor:
    """Return the Windows ACL that goes with an owner whom root has named.

    What was the old owner's alone, or was made by root, is of no use to them otherwise.
    """
    old = file.resolved.entry.security.descriptor.owner
    # In a private directory it is that directory's user who counts.
    if not (old and new.owner and (is_private or old == ROOT)) or nfs_metadata.private:
        return new
    is_shut = is_private and chmod.is_shut(new)
    own = chmod.reopened(new) if is_shut else new
    if old == ROOT or not is_shut:
        own = chmod.handed_over(own, old, new.owner)
    own = await usable_by_owner(file, own)
    return chmod.shut(own, new.owner, await owners.token_of(file, new.owner)) if is_shut else own


async def usable_by_owner(file: FileAccess, descriptor: Descriptor) -> Descriptor:
    """Give the owner Modify, if they lack it and could give it to themselves."""
    if descriptor.owner is None or descriptor.owner == ROOT:
        return descriptor
    held = windows_rights(descriptor, await owners.token_of(file, descriptor.owner))
    if (held & rights.READ_DATA and held & rights.WRITE_DATA) or not held & rights.WRITE_DAC:
        return descriptor
    flags = inheritance.PASSED_ON if file.resolved.entry.is_directory else 0
    return chmod.with_entry(descriptor, Ace(ALLOW, flags, rights.MODIFY, descriptor.owner))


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
