"""The permissions of a new file: by the client's mode, or as the share gives them over SMB."""

from dataclasses import dataclass, replace
from stat import S_ISGID, S_ISVTX

from gateway.acl import chmod, inheritance, posix, rights
from gateway.acl.check import posix_rights, windows_rights
from gateway.acl.descriptor import Descriptor
from gateway.acl.posix import PosixAcl
from gateway.acl.sid import Sid
from gateway.common.errors import Fault, FileError
from gateway.config.schema import ExportConfig
from gateway.database.records import Kind, NfsMetadata
from gateway.policy.model.values import UserToken
from gateway.store.mutations.create import Refine
from gateway.view.exports.access import AccessContext, FileAccess
from gateway.view.interface.changes import NewObject
from gateway.view.operations import descriptors, modes, privacy


@dataclass(slots=True)
class NewPermissions:
    """The parts of a `NewFile` that say who may use it."""

    descriptor: Descriptor | None
    refine: Refine | None
    narrower: Refine | None
    # `refine` may add to it what the server has made.
    nfs_metadata: NfsMetadata


async def permissions_for(
    context: AccessContext,
    directory: FileAccess,
    group: Sid,
    new: NewObject,
    nfs_metadata: NfsMetadata,
) -> NewPermissions:
    config, user_token, given = context.config, directory.user_token, new.attributes
    owner, is_private = user_token.user_sids[0], not _mode(new) & descriptors.GROUP_AND_OTHER
    is_users = not user_token.is_administrator
    is_plain = given.acl is None and given.group is None
    is_the_shares = config.new_files == "share" and is_plain and is_users
    if context.export.chmod == "apply":
        nfs_metadata = _remembering(context, directory, new, nfs_metadata)
    if config.has_masks and is_users and new.kind in (Kind.FILE, Kind.DIRECTORY):
        masked = _under_masks(config, new)
        if not is_private:
            new = replace(new, attributes=replace(given, mode=masked, umask=0))
            if masked & S_ISVTX:
                nfs_metadata = nfs_metadata._replace(sticky=True)
        elif context.export.is_posix:
            nfs_metadata = nfs_metadata._replace(private=masked & descriptors.GROUP_AND_OTHER)
    if context.export.is_posix and is_the_shares:
        is_setgid = directory.resolved.record.nfs_metadata.setgid
        return _as_the_share_on_posix(user_token, new, nfs_metadata, group if is_setgid else None)
    if context.export.is_posix:
        descriptor, refine, final = await _on_posix(directory, owner, group, new)
        return NewPermissions(descriptor, refine, _always(final, is_private), nfs_metadata)
    descriptor, nfs_metadata = await _on_windows(
        context, directory, owner, group, new, nfs_metadata
    )
    if is_the_shares:
        return _as_the_share_on_windows(user_token, nfs_metadata, new.kind is Kind.DIRECTORY)
    parent = directory.resolved.entry.security.descriptor
    inherits = await directory.policy.inherited(
        parent.pack(), owner, group, new.kind is Kind.DIRECTORY
    )
    # Where nothing is inherited, Samba lets everyone in.
    is_too_open = nfs_metadata.private == 0 or not inherits.dacl
    return NewPermissions(descriptor, None, _always(descriptor, is_too_open), nfs_metadata)


def is_made_read_only(context: AccessContext, new: NewObject) -> bool:
    """Return whether a new file gets the read-only bit, which stands for a mode without w."""
    is_by_bit = not context.export.is_posix and context.export.chmod == "apply"
    return is_by_bit and new.kind is Kind.FILE and not _mode(new) & modes.WRITE_BITS


def _remembering(
    context: AccessContext, directory: FileAccess, new: NewObject, nfs_metadata: NfsMetadata
) -> NfsMetadata:
    """Add what is to be kept of a new file's mode."""
    given, mode, is_directory = new.attributes, _mode(new), new.kind is Kind.DIRECTORY
    modes.require_can_be_kept(mode, is_directory)
    if context.export.is_posix:
        is_kept = is_directory or bool(posix.always_kept(False) & ~mode)
    else:  # A program that leaves it to the umask does not mind what the mode is.
        is_meant = given.mode is not None and not given.mode & given.umask
        is_kept = is_directory and (is_meant or not mode & descriptors.GROUP_AND_OTHER)
    is_below_setgid = is_directory and directory.resolved.record.nfs_metadata.setgid
    is_known = context.export.is_posix and is_directory
    return nfs_metadata._replace(
        mode=mode & modes.PERMISSION_BITS if is_kept and given.acl is None else None,
        setgid=is_below_setgid or bool(mode & S_ISGID),
        sticky=True if mode & S_ISVTX else False if is_known else None,
    )


def _always(descriptor: Descriptor, is_needed: bool) -> Refine | None:
    return (lambda _: descriptor) if is_needed else None


def _under_masks(config: ExportConfig, new: NewObject) -> int:
    """Return the mode that Samba would give, with the execute bits that are asked for."""
    if new.kind is Kind.DIRECTORY:
        mask = 0o755 if config.directory_mask is None else config.directory_mask
        return mask | (config.force_directory_mode or 0)
    mask = 0o744 if config.create_mask is None else config.create_mask
    mode = 0o666 & mask | (config.force_create_mode or 0)
    return mode | _mode(new) & descriptors.EXECUTE_BITS & mode >> 2


def _as_the_share_on_posix(
    user_token: UserToken, new: NewObject, nfs_metadata: NfsMetadata, group: Sid | None
) -> NewPermissions:
    """Leave the file as the server makes it, unless it is private, executable or for a `group`."""
    mode = _mode(new)
    is_private = not mode & descriptors.GROUP_AND_OTHER
    execute = mode & descriptors.EXECUTE_BITS if new.kind is Kind.FILE else 0

    def refine(created: Descriptor) -> Descriptor | None:
        made = posix.access_acl(created)
        wanted = PosixAcl(mode >> 6 & 0o7) if is_private else made.executable_for(execute)
        if is_private:
            shared = made.mode & descriptors.GROUP_AND_OTHER
            permissions.nfs_metadata = nfs_metadata._replace(private=shared or None)
        if is_private and created.owner not in user_token.user_sids:  # By `inherit owner`.
            held = posix_rights(created, user_token.sids, frozenset(user_token.user_sids))
            wanted = PosixAcl(
                made.owner, named={user_token.user_sids[0]: rights.to_mode_bits(held)}
            )
        new_group = None if group == created.group else group
        if new_group and new_group not in user_token.group_sids:
            raise FileError(Fault.NOT_PERMITTED, "only a member can give a file its folder's group")
        if wanted == made or not (created.owner and created.group):
            return Descriptor(None, new_group, None, control=0) if new_group else None
        default = posix.default_acl(created)
        final = posix.describe(created.owner, group or created.group, wanted, default)
        final = posix.with_owners_pinned(final, user_token.sids, is_setgid=bool(group))
        return replace(final, owner=None, group=new_group)

    permissions = NewPermissions(
        None, refine if is_private or execute or group else None, refine if is_private else None,
        nfs_metadata,
    )  # fmt: skip
    return permissions


def _as_the_share_on_windows(
    user_token: UserToken, nfs_metadata: NfsMetadata, is_directory: bool
) -> NewPermissions:
    """As `_as_the_share_on_posix`, by what `_on_windows` has noted in the metadata."""
    is_private, may_run = nfs_metadata.private == 0, (nfs_metadata.execute or 0) & 0o100

    def refine(created: Descriptor) -> Descriptor | None:
        is_own = created.owner in user_token.user_sids
        wanted = created if is_own else replace(created, owner=user_token.user_sids[0])
        if is_private:
            wanted = inheritance.made_private(
                chmod.live_part(wanted), user_token.sids, is_directory
            )
        if may_run and is_own and windows_rights(created, user_token.sids) & rights.WRITE_DAC:
            wanted = chmod.with_owner_execute(wanted, user_token.sids)
        return None if wanted.dacl == created.dacl else replace(wanted, owner=None, group=None)

    return NewPermissions(
        None, refine if is_private or may_run else None, refine if is_private else None,
        nfs_metadata,
    )  # fmt: skip


def _mode(new: NewObject, with_umask: bool = True) -> int:
    given = new.attributes
    if new.kind is Kind.SYMLINK:
        return 0o644  # It is a file on the server, and with 0777 anyone could redirect it.
    if given.mode is None:
        return 0o755 if new.kind is Kind.DIRECTORY else 0o644
    return given.mode & ~(given.umask if with_umask else 0)


async def _on_windows(
    context: AccessContext,
    directory: FileAccess,
    owner: Sid,
    group: Sid,
    new: NewObject,
    nfs_metadata: NfsMetadata,
) -> tuple[Descriptor, NfsMetadata]:
    """Return a new file's descriptor and NFS metadata, on an export with Windows ACLs."""
    is_directory = new.kind is Kind.DIRECTORY
    mode = _mode(new)
    token = directory.user_token.sids
    parent = directory.resolved.entry.security.descriptor
    descriptor = await descriptors.inherited(directory, parent, owner, group, is_directory, mode)
    may_edit = bool(windows_rights(descriptor, token) & rights.WRITE_DAC)
    if new.attributes.acl is not None:
        if not may_edit:
            raise FileError(Fault.NOT_PERMITTED)
        acl = descriptors.with_acl(
            directory.policy, descriptor, new.attributes, False, is_directory
        )
        return await acl, nfs_metadata
    shared = mode & descriptors.GROUP_AND_OTHER
    # Where chmod does nothing, a private file could never be opened up.
    if not shared and context.export.chmod == "apply":
        descriptor = inheritance.made_private(chmod.live_part(descriptor), token, is_directory)
        nfs_metadata = nfs_metadata._replace(private=0)
    elif privacy.user_of(directory.resolved):
        # Shown as private, it would be copied and saved as a file that is meant to be.
        nfs_metadata = nfs_metadata._replace(private=shared, mode=mode & modes.PERMISSION_BITS)
    if not is_directory:
        nfs_metadata = nfs_metadata._replace(execute=mode & descriptors.EXECUTE_BITS)
        if mode & 0o100 and may_edit:
            descriptor = chmod.with_owner_execute(descriptor, token)
    return descriptor, nfs_metadata


async def _on_posix(
    directory: FileAccess, owner: Sid, group: Sid, new: NewObject
) -> tuple[Descriptor, Refine, Descriptor]:
    """Return a new file's first descriptor, its `refine` and its final one, on a POSIX export."""
    is_directory = new.kind is Kind.DIRECTORY
    parent = directory.resolved.entry.security.descriptor
    default = posix.default_acl(parent)
    if default:
        access = default.limited_to(_mode(new, with_umask=False))
    else:
        access = posix.PosixAcl().with_mode(_mode(new))
    final = posix.describe(owner, group, access, default if is_directory else None)
    if new.attributes.acl is not None:
        final = await descriptors.with_acl(
            directory.policy, final, new.attributes, True, is_directory
        )

    def refine(created: Descriptor) -> Descriptor:
        # SMB does not show the setgid bit, but a new file has its directory's group only under it.
        is_setgid = created.group == parent.group and new.attributes.group is None
        wanted = descriptors.posix_rewritten(final, created, None) if is_setgid else final
        if posix.is_same(descriptors.posix_rewritten(created, wanted, None), wanted):
            # Setting a DACL would turn plain mode bits into an ACL.
            return Descriptor(None, wanted.group, None, control=0)
        is_setgid |= directory.resolved.record.nfs_metadata.setgid
        return posix.with_owners_pinned(wanted, directory.user_token.sids, is_setgid)

    return Descriptor(owner, None, None, control=0), refine, final
