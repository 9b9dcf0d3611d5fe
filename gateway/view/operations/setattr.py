"""Setting a file's attributes as a user."""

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
from gateway.view.operations import descriptors, owners


def with_bits(attributes: int, bits: Mapping[int, bool]) -> int:
    for bit, value in bits.items():
        attributes = attributes | bit if value else attributes & ~bit
    return attributes & dos.SETTABLE or dos.NORMAL


def changed_bits(entry: Entry, bits: Mapping[int, bool]) -> int:
    """The DOS attributes to send; 0 leaves them alone."""
    if entry.record.kind in (Kind.FIFO, Kind.SOCKET) and not bits.get(dos.SYSTEM, True):
        raise FileError(Fault.INVALID, "without the system bit it would be a regular file")
    attributes = entry.info.attributes
    if entry.name.startswith("."):
        attributes &= ~dos.HIDDEN  # Samba adds it by name; stored, it would outlast a rename.
    return with_bits(attributes, bits) if bits else 0


def require_may_set_uncacheable(gate: AccessContext, is_owner: bool) -> None:
    """Both drafts' security considerations let a server keep this to the owner or to policy."""
    allowed = gate.export.config.set_uncacheable
    if allowed == "nobody" or (allowed == "owner" and not is_owner):
        raise FileError(Fault.NOT_PERMITTED)


async def set_attributes(
    gate: AccessContext,
    reached: FileAccess,
    changes: NewAttributes,
    resize: Callable[[], Awaitable[None]],
) -> None:
    """Everything is checked before anything is changed."""
    await reached.require_visible()
    export, located = gate.export, reached.located
    entry = located.entry
    changes = await owners.without_names(reached.answers, export.owner_domain, changes)
    shown = await export.describe(reached.answers, entry)
    mode = _effective_mode(gate, shown, changes.mode)
    old, new = entry.subject.descriptor, await _descriptor(gate, reached, shown, changes, mode)
    if export.is_posix and new != old:
        is_setgid = bool(
            located.parent and located.parent.entry.subject.descriptor.group == new.group
        )
        new = posix.with_owners_pinned(new, reached.identity.token, is_setgid)
    basics = _basic_info(gate, reached, changes, mode)
    was, marks = entry.record.marks, _nfs_metadata(gate, reached, changes, mode, new)

    await resize()
    descriptor = descriptors.differing_parts(old, new)
    if not (entry.info.links or entry.name or entry.is_directory):
        export.store.metadata.change_unlinked(entry.record, new, basics)
    elif descriptor or basics != NO_BASIC_INFO:
        await export.store.metadata.change(located, descriptor, basics)
    await export.store.mark(entry.record, marks, bool(changes.uncacheable), was)
    if (
        was.private is not None
        and entry.is_directory
        and changes.acl is None
        and new.dacl != old.dacl
    ):
        await _propagate_to_children(gate, reached, located, new)


def _effective_mode(gate: AccessContext, shown: Stat, mode: int | None) -> int | None:
    """None for a chmod that changes nothing, which always succeeds. SMB has no setuid bits."""
    if mode is None or mode & 0o777 == shown.mode or shown.kind is Kind.SYMLINK:
        return None
    if gate.export.chmod == "refuse":
        raise FileError(Fault.NOT_PERMITTED)
    return mode & 0o777 if gate.export.chmod == "apply" else None


async def _descriptor(
    gate: AccessContext, reached: FileAccess, shown: Stat, changes: NewAttributes, mode: int | None
) -> Descriptor:
    entry, is_posix = reached.located.entry, gate.export.is_posix
    old = entry.subject.descriptor
    owner = None if changes.owner in (shown.uid, old.owner) else changes.owner
    group = None if changes.group in (shown.gid, old.group) else changes.group
    descriptor = await descriptors.with_owners(reached, owner, group)
    if changes.acl is not None or (is_posix and mode is not None):
        reached.require(rights.WRITE_DAC, Fault.NOT_PERMITTED)
    if changes.acl is not None:  # RFC 8881 6.4.1.3: of the two, the ACL comes last and so decides.
        return await descriptors.with_acl(
            reached.answers, descriptor, changes, is_posix, entry.is_directory
        )
    if is_posix and (mode is not None or group is not None):
        return descriptors.posix_rewritten(old, descriptor, mode)
    if mode is not None:
        return await descriptors.windows_chmod(reached, descriptor, mode)
    return descriptor


def _require_attributes(gate: AccessContext, reached: FileAccess) -> None:
    # On POSIX the owner sets times whatever the mode, and only the owner holds WRITE_DAC.
    if not (gate.export.is_posix and reached.decision.holds(rights.WRITE_DAC)):
        reached.require(rights.WRITE_ATTRIBUTES)


def _basic_info(
    gate: AccessContext, reached: FileAccess, changes: NewAttributes, mode: int | None
) -> BasicInfo:
    entry, bits = reached.located.entry, dict(changes.dos_bits)
    is_read_only = entry.info.attributes & dos.READ_ONLY and not entry.is_directory
    if mode and mode & 0o200 and is_read_only:
        bits[dos.READ_ONLY] = False
    basics = BasicInfo(
        changes.created, changes.accessed, changes.modified, changed_bits(entry, bits)
    )
    if basics != NO_BASIC_INFO:
        _require_attributes(gate, reached)
    return basics


def _nfs_metadata(
    gate: AccessContext,
    reached: FileAccess,
    changes: NewAttributes,
    mode: int | None,
    descriptor: Descriptor,
) -> NfsMetadata:
    record = reached.located.record
    marks = record.marks
    for kind, value in changes.uncacheable.items():
        if kind is not record.kind:
            raise FileError(Fault.WRONG_TYPE)
        _require_attributes(gate, reached)
        require_may_set_uncacheable(gate, is_owner=reached.decision.owned)
        if not value and is_uncacheable_by_policy(reached.answers, reached.located):
            raise FileError(Fault.NOT_PERMITTED)
        marks = marks._replace(uncacheable=value)
    if gate.export.is_posix:
        return marks
    if changes.acl is not None:
        is_new = descriptor != reached.located.entry.subject.descriptor
        return marks._replace(execute=None, private=None) if is_new else marks
    if mode is not None and record.kind is not Kind.DIRECTORY:
        marks = marks._replace(execute=mode & descriptors.EXECUTE_BITS)
    # Even a chmod that changes nothing now says what is wanted once the folder is opened up.
    if changes.mode is not None and marks.private is not None and reached.decision.owned:
        shared = changes.mode & descriptors.GROUP_AND_OTHER
        marks = marks._replace(private=shared if inheritance.is_private(descriptor) else None)
    return marks


async def _propagate_to_children(
    gate: AccessContext, reached: FileAccess, directory: ResolvedPath, new: Descriptor
) -> None:
    """A private folder has been opened up, so what merely inherited its privacy follows.

    `cp -pR` fills each folder first and sets its mode last.
    """
    store = gate.export.store
    directory = await store.locate(directory.record)  # With the descriptor that it now has.
    for entry in await store.listing(directory):
        has, marks = entry.subject.descriptor, entry.record.marks
        if not (marks.private and has.owner and has.owner in reached.identity.user_sids):
            continue
        if has.control & DACL_PROTECTED or not inheritance.is_private(has):
            continue  # Somebody has set its ACL since.
        wanted = await descriptors.inherited(
            reached, new, has.owner, has.group or has.owner, entry.is_directory, marks.private
        )
        if chmod.execute_grant(has.owner) in (has.dacl or ()):
            wanted = chmod.with_owner_execute(wanted, reached.identity.token)
        with suppress(FileError):  # One that cannot be changed stays private, which does no harm.
            await store.metadata.change(directory.child(entry), wanted)
            if not inheritance.is_private(wanted):
                await store.mark(entry.record, marks._replace(private=None), was=marks)
            if entry.is_directory:
                await _propagate_to_children(gate, reached, directory.child(entry), wanted)
