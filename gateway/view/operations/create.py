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
    if not directory.decision.passable:
        raise FileError(Fault.DENIED)
    directory.require(rights.APPEND_DATA if is_directory else rights.WRITE_DATA)


async def create_object(
    gate: AccessContext, directory: FileAccess, name: str, new: NewObject
) -> ResolvedPath:
    require_may_add(directory, new.kind is Kind.DIRECTORY)
    given = await owners.without_names(directory.answers, gate.export.owner_domain, new.attributes)
    request, new, what = new, replace(new, attributes=given), SpecialFile(new.kind, new.target)
    if given.uncacheable.keys() - {new.kind}:
        raise FileError(Fault.WRONG_TYPE)
    if any(given.uncacheable.values()):
        require_may_set_uncacheable(gate, is_owner=True)
    if given.owner is not None:
        owners.require_self(directory.identity, given.owner)
    owner, group = directory.identity.user_sids[0], await _group(gate, directory, given.group)
    marks = NfsMetadata(
        uncacheable=given.uncacheable.get(new.kind, False), verifier=new.verifier.hex()
    )
    refine = None
    if gate.export.is_posix:
        descriptor, refine = await _on_posix(directory, owner, group, new)
    else:
        descriptor, marks = await _on_windows(gate, directory, owner, group, new, marks)
    attributes = with_bits(what.attributes, given.dos_bits) if given.dos_bits else 0
    basics = BasicInfo(given.created, given.accessed, given.modified, attributes)
    plan = NewFile(what, descriptor, refine, basics, marks)
    store, doubts, key = gate.export.store, gate.export.doubts, gate.key_of(directory.located, name)
    if doubt := doubts.about(key, request):
        found = await gate.occupant(directory.located, name)
        is_ours = found and _is_as_made(found.entry, doubt, plan)
        if found and is_ours:
            await store.mark(found.record, marks)
        if doubts.settle(key) and found and is_ours:
            return found
    try:
        return await store.editor.create(directory.located, name, plan)
    except UnconfirmedError as error:
        doubts.note(key, InDoubtRequest(request, birth=error.birth))
        raise


def _is_as_made(entry: Entry, doubt: InDoubtRequest, plan: NewFile) -> bool:
    """A creator's open is not checked, so the permissions must be the planned ones too."""
    found, planned = entry.subject.descriptor, plan.descriptor
    is_own = found.owner == planned.owner and planned.dacl in (None, found.dacl)
    return is_own and (entry.info.file_id, entry.info.created) == doubt.birth


async def _group(gate: AccessContext, directory: FileAccess, asked_for: Who | None) -> Sid:
    """The caller's primary group, if the server agrees that it is one of theirs."""
    answers, identity = directory.answers, directory.identity
    if asked_for is not None:
        if group := await owners.own_group(answers, identity, asked_for):
            return group
        raise FileError(Fault.NOT_PERMITTED)
    for gid in gate.user.gids[:1] if isinstance(gate.user, UnixUser) else ():
        if group := await owners.own_group(answers, identity, gid):
            return group
    # Any other of their groups would get rights that they did not mean to give it.
    return identity.primary_group or member(UNIX_GROUPS, NOBODY)


def _mode(new: NewObject, with_umask: bool = True) -> int:
    given = new.attributes
    if new.kind is Kind.SYMLINK:
        return 0o644  # It is a file on the server, and with 0777 anyone could redirect it.
    if given.mode is None:
        return 0o755 if new.kind is Kind.DIRECTORY else 0o644
    return given.mode & ~(given.umask if with_umask else 0)


async def _on_windows(
    gate: AccessContext,
    directory: FileAccess,
    owner: Sid,
    group: Sid,
    new: NewObject,
    marks: NfsMetadata,
) -> tuple[Descriptor, NfsMetadata]:
    is_directory, mode, token = new.kind is Kind.DIRECTORY, _mode(new), directory.identity.token
    parent = directory.located.entry.subject.descriptor
    descriptor = await descriptors.inherited(directory, parent, owner, group, is_directory, mode)
    may_edit = bool(windows_rights(descriptor, token) & rights.WRITE_DAC)
    if new.attributes.acl is not None:
        if not may_edit:
            raise FileError(Fault.NOT_PERMITTED)
        acl = descriptors.with_acl(
            directory.answers, descriptor, new.attributes, False, is_directory
        )
        return await acl, marks
    shared = mode & descriptors.GROUP_AND_OTHER
    # Where chmod does nothing, a private file could never be opened up.
    if not shared and gate.export.chmod == "apply":
        descriptor, marks = inheritance.made_private(descriptor, token), marks._replace(private=0)
    elif directory.located.record.marks.private is not None and inheritance.is_private(descriptor):
        marks = marks._replace(private=shared)
    if not is_directory:
        marks = marks._replace(execute=mode & descriptors.EXECUTE_BITS)
        if mode & 0o100 and may_edit:
            descriptor = chmod.with_owner_execute(descriptor, token)
    return descriptor, marks


async def _on_posix(
    directory: FileAccess, owner: Sid, group: Sid, new: NewObject
) -> tuple[Descriptor, Callable[[Descriptor], Descriptor]]:
    is_directory = new.kind is Kind.DIRECTORY
    parent = directory.located.entry.subject.descriptor
    default = posix.default_acl(parent)
    if default:
        access = default.limited_to(_mode(new, with_umask=False))
    else:
        access = posix.PosixAcl().with_mode(_mode(new))
    final = posix.describe(owner, group, access, default if is_directory else None)
    if new.attributes.acl is not None:
        final = await descriptors.with_acl(
            directory.answers, final, new.attributes, True, is_directory
        )

    def refine(created: Descriptor) -> Descriptor:
        # SMB does not show the setgid bit, but a new file has its folder's group only under it.
        is_setgid = created.group == parent.group and new.attributes.group is None
        wanted = descriptors.posix_rewritten(final, created, None) if is_setgid else final
        if posix.is_same(descriptors.posix_rewritten(created, wanted, None), wanted):
            # Setting a DACL would turn plain mode bits into an ACL.
            return Descriptor(None, wanted.group, None, control=0)
        return posix.with_owners_pinned(wanted, directory.identity.token, is_setgid)

    return Descriptor(owner, None, None, control=0), refine
