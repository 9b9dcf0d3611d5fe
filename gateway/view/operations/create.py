"""Making a file, directory, symlink, FIFO or socket as a user."""

from collections.abc import Callable
from dataclasses import replace

from gateway.acl import chmod, inheritance, posix, rights
from gateway.acl.check import windows_rights
from gateway.acl.descriptor import Descriptor
from gateway.acl.sid import UNIX_GROUPS, Sid, member
from gateway.common.errors import Fault, FileError, UnconfirmedError
from gateway.common.users import UnixUser
from gateway.database.records import Kind, NfsMetadata
from gateway.store.encoding.special_files import SpecialFile
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.mutations.create import NewFile
from gateway.store.mutations.metadata import BasicInfo
from gateway.view.exports.access import AccessContext, FileAccess
from gateway.view.exports.in_doubt import InDoubtRequest
from gateway.view.interface.changes import NewObject, Who
from gateway.view.interface.node import NOBODY
from gateway.view.operations import descriptors, owners
from gateway.view.operations.setattr import require_may_set_uncacheable, with_bits


def require_may_add(directory: FileAccess, is_directory: bool) -> None:
    """Raise DENIED unless the user holds FILE_ADD_FILE or FILE_ADD_SUBDIRECTORY."""
    if not directory.decision.passable:
        raise FileError(Fault.DENIED)
    directory.require(rights.APPEND_DATA if is_directory else rights.WRITE_DATA)


async def create_object(
    context: AccessContext, directory: FileAccess, name: str, new: NewObject
) -> ResolvedPath:
    """Check that the user may create, work out the new descriptor, and have the store do it.

    A retry after NFS4ERR_DELAY is given the file that the first attempt made.
    """
    require_may_add(directory, new.kind is Kind.DIRECTORY)
    given = await owners.without_names(
        directory.policy, context.export.owner_domain, new.attributes
    )
    request, new, special = new, replace(new, attributes=given), SpecialFile(new.kind, new.target)
    if given.uncacheable.keys() - {new.kind}:
        raise FileError(Fault.WRONG_TYPE)
    if any(given.uncacheable.values()):
        require_may_set_uncacheable(context, is_owner=True)
    if given.acl is not None and not (
        await directory.confirmations.share_rights(directory.actor) & rights.WRITE_DAC
    ):
        raise FileError(Fault.NOT_PERMITTED)
    if given.owner is not None:
        owners.require_self(directory.user_token, given.owner)
    owner = directory.user_token.user_sids[0]
    group = await _group(context, directory, given.group)
    nfs_metadata = NfsMetadata(
        uncacheable=given.uncacheable.get(new.kind, False), verifier=new.verifier.hex()
    )
    refine = None
    if context.export.is_posix:
        descriptor, refine, narrower = await _on_posix(directory, owner, group, new)
    else:
        descriptor, nfs_metadata = await _on_windows(
            context, directory, owner, group, new, nfs_metadata
        )
        parent = directory.resolved.entry.security.descriptor
        # Where nothing is inherited, Samba lets everyone in.
        inherits = await directory.policy.inherited(
            parent.pack(), owner, group, new.kind is Kind.DIRECTORY
        )
        narrower = descriptor if nfs_metadata.private == 0 or not inherits.dacl else None
    attributes = with_bits(special.attributes, given.dos_bits) if given.dos_bits else 0
    basic_info = BasicInfo(given.created, given.accessed, given.modified, attributes)
    plan = NewFile(special, descriptor, refine, narrower, basic_info, nfs_metadata)
    store = context.export.store
    in_doubt = context.export.in_doubt
    key = context.in_doubt_key(directory.resolved, name)
    if pending := in_doubt.find(key, request):
        found = await context.lookup_uncached(directory.resolved, name)
        is_ours = found and _is_as_made(found.entry, pending, plan)
        if found and is_ours:
            await store.set_nfs_metadata(found.record, nfs_metadata)
        if in_doubt.remove(key) and found and is_ours:
            return found
    try:
        return await store.editor.create(directory.actor, directory.resolved, name, plan)
    except UnconfirmedError as error:
        in_doubt.add(key, InDoubtRequest(request, id_and_creation_time=error.id_and_creation_time))
        raise


def _is_as_made(entry: Entry, pending: InDoubtRequest, plan: NewFile) -> bool:
    """Return whether this is the file that an unanswered create made.

    A creator's open is not checked, so its descriptor must be the planned one too.
    """
    found = entry.security.descriptor
    planned = plan.descriptor
    is_own = found.owner == planned.owner and planned.dacl in (None, found.dacl)
    return is_own and (entry.info.file_id, entry.info.created) == pending.id_and_creation_time


async def _group(context: AccessContext, directory: FileAccess, asked_for: Who | None) -> Sid:
    """Return the new file's group: the one asked for, or else the caller's primary group."""
    policy, user_token = directory.policy, directory.user_token
    if asked_for is not None:
        if group := await owners.own_group(policy, user_token, asked_for):
            return group
        raise FileError(Fault.NOT_PERMITTED)
    for gid in context.user.gids[:1] if isinstance(context.user, UnixUser) else ():
        if group := await owners.own_group(policy, user_token, gid):
            return group
    # Any other of their groups would get rights that they did not mean to give it.
    return user_token.primary_group or member(UNIX_GROUPS, NOBODY)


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
        descriptor = inheritance.made_private(descriptor, token)
        nfs_metadata = nfs_metadata._replace(private=0)
    elif directory.resolved.record.nfs_metadata.private is not None and inheritance.is_private(
        descriptor
    ):
        nfs_metadata = nfs_metadata._replace(private=shared)
    if not is_directory:
        nfs_metadata = nfs_metadata._replace(execute=mode & descriptors.EXECUTE_BITS)
        if mode & 0o100 and may_edit:
            descriptor = chmod.with_owner_execute(descriptor, token)
    return descriptor, nfs_metadata


async def _on_posix(
    directory: FileAccess, owner: Sid, group: Sid, new: NewObject
) -> tuple[Descriptor, Callable[[Descriptor], Descriptor], Descriptor | None]:
    """Return a new file's `descriptor`, `refine` and `narrower`, on a POSIX export."""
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
        return posix.with_owners_pinned(wanted, directory.user_token.sids, is_setgid)

    is_private = not _mode(new) & descriptors.GROUP_AND_OTHER
    return Descriptor(owner, None, None, control=0), refine, final if is_private else None
