"""Making a file, directory, symlink, FIFO or socket as a user."""

from contextlib import suppress
from dataclasses import replace

from gateway.acl import rights
from gateway.acl.sid import UNIX_GROUPS, Sid, member
from gateway.common import dos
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
from gateway.view.operations import owners, privacy
from gateway.view.operations.new_permissions import is_made_read_only, permissions_for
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
    group = await _group(context, directory, given.group)
    nfs_metadata = NfsMetadata(
        uncacheable=given.uncacheable.get(new.kind, False), verifier=new.verifier.hex()
    )
    permissions = await permissions_for(context, directory, group, new, nfs_metadata)
    bits = given.dos_bits
    if is_made_read_only(context, new):
        bits = {dos.ARCHIVE: True, dos.READ_ONLY: True} | bits
    attributes = with_bits(special.attributes, bits) if bits else 0
    basic_info = BasicInfo(given.created, given.accessed, given.modified, attributes)
    plan = NewFile(
        special, permissions.descriptor, permissions.refine, permissions.narrower, basic_info,
        permissions.nfs_metadata,
    )  # fmt: skip
    store = context.export.store
    in_doubt = context.export.in_doubt
    key = context.in_doubt_key(directory.resolved, name)
    if pending := await context.in_doubt(directory.actor, key, request):
        found = await context.lookup_uncached(directory.resolved, name)
        is_ours = found and _is_as_made(found.entry, pending, plan, directory)
        if found and is_ours:
            await privacy.store(context, found.record, plan.nfs_metadata)
        if in_doubt.remove(key) and found and is_ours:
            return found
    try:
        made = await store.editor.create(directory.actor, directory.resolved, name, plan)
    except UnconfirmedError as error:
        in_doubt.add(key, InDoubtRequest(request, id_and_creation_time=error.id_and_creation_time))
        raise
    if permissions.nfs_metadata != plan.nfs_metadata:
        with suppress(FileError):  # A chmod will then be taken at its word.
            await store.set_nfs_metadata(
                made.record, permissions.nfs_metadata, was=plan.nfs_metadata
            )
    return made


def _is_as_made(
    entry: Entry, pending: InDoubtRequest, plan: NewFile, directory: FileAccess
) -> bool:
    """Return whether this is the file that an unanswered create made.

    A creator's open is not checked, so its descriptor must be the planned one too.
    """
    found = entry.security.descriptor
    if planned := plan.descriptor:
        is_own = found.owner == planned.owner and planned.dacl in (None, found.dacl)
    else:
        inherited_owner = directory.resolved.entry.security.descriptor.owner
        is_own = found.owner in (*directory.user_token.user_sids, inherited_owner)
    return is_own and (entry.info.file_id, entry.info.created) == pending.id_and_creation_time


async def _group(context: AccessContext, directory: FileAccess, asked_for: Who | None) -> Sid:
    """Return the new file's group: the one asked for, a setgid directory's, or the caller's."""
    policy, user_token = directory.policy, directory.user_token
    if asked_for is not None:
        if group := await owners.own_group(policy, user_token, asked_for):
            return group
        raise FileError(Fault.NOT_PERMITTED)
    above = directory.resolved.entry.security.descriptor.group
    is_setgid = directory.resolved.record.nfs_metadata.setgid
    if above and is_setgid and (context.export.is_posix or above in user_token.group_sids):
        return above
    if user_token.signed_in and user_token.primary_group:
        return user_token.primary_group  # The share forces it.
    for gid in context.user.gids[:1] if isinstance(context.user, UnixUser) else ():
        if group := await owners.own_group(policy, user_token, gid):
            return group
    # Any other of their groups would get rights that they did not mean to give it.
    return user_token.primary_group or member(UNIX_GROUPS, NOBODY)
