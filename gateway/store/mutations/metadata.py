"""Changing descriptors, times, DOS bits and extended attributes."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from gateway.acl import rights
from gateway.acl.descriptor import DACL_PRESENT, Descriptor
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.common.mutexes import KeyedMutexes
from gateway.database.records import FileRecord
from gateway.smb import read_only
from gateway.smb.files import SmbOpen
from gateway.smb.status import NtStatus, StatusError
from gateway.smb.wire import set_info
from gateway.smb.wire.eas import parse_ea_size, parse_eas, query_ea_size, query_eas, set_eas
from gateway.store.actors import Actor
from gateway.store.cache.directories import DirectoryCache
from gateway.store.encoding import xattrs
from gateway.store.entries import Entry, ResolvedPath
from gateway.store.mutations.verified_handles import VerifiedHandles
from gateway.store.open_files.table import OpenFiles


@dataclass(frozen=True, slots=True)
class BasicInfo:
    """The times and DOS bits to set, as in FileBasicInformation. None and 0 leave one alone."""

    created: int | None = None
    accessed: int | None = None
    modified: int | None = None
    attributes: int = 0


NO_BASIC_INFO = BasicInfo()


def bits_to_keep(entry: Entry) -> int:
    return read_only.settable_bits(entry.name, entry.info.attributes)


class MetadataEditor:
    """Changes one export's metadata with SMB2 SET_INFO, and reads its extended attributes."""

    def __init__(
        self, handles: VerifiedHandles, cache: DirectoryCache, open_files: OpenFiles
    ) -> None:
        self._handles = handles
        self._cache = cache
        self._open_files = open_files
        # Each change is worked out from what the last one left.
        self._file_mutexes = KeyedMutexes()

    async def change(
        self,
        actor: Actor,
        resolved: ResolvedPath,
        descriptor: Descriptor | None,
        basic_info: BasicInfo = NO_BASIC_INFO,
    ) -> None:
        """Set the parts that a descriptor has, times or DOS bits.

        Raises CHANGED unless the descriptor and DOS bits that it replaces are those in `resolved`.
        """
        access = rights.WRITE_ATTRIBUTES if basic_info != NO_BASIC_INFO else 0
        if descriptor and descriptor.control & DACL_PRESENT:
            access |= rights.WRITE_DAC
        if descriptor and (descriptor.owner or descriptor.group):
            access |= rights.WRITE_OWNER
        if basic_info.modified is not None:  # A later flush would move the time again.
            with suppress(FileError):  # The verifier tells the writer.
                await self._open_files.commit(resolved.record)
        async with (
            self._file_mutexes[resolved.record],
            self._handles.opened(actor, resolved, access) as (opened, _),
            self._handles.changing(resolved),
        ):
            if descriptor:
                await _set_descriptor(opened, resolved, descriptor)
            if basic_info != NO_BASIC_INFO:
                await _set_basic_info(opened, resolved, basic_info)
            info = await self._handles.update_record(resolved, opened, None, resolved.place)
            if info and basic_info.modified is not None:
                self._open_files.note_time(resolved.record, info)
        if basic_info.modified is not None and resolved.entry.is_directory:
            # Samba goes on reporting a time that was set until the last handle is closed.
            await self._cache.release(resolved.path, below=False)

    def change_unlinked(
        self, record: FileRecord, descriptor: Descriptor, basic_info: BasicInfo
    ) -> None:
        """Change an open file that has no name left.

        It cannot be opened, so this is in memory only.
        """
        values = {name: value for name, value in asdict(basic_info).items() if value is not None}
        if not basic_info.attributes:
            del values["attributes"]
        self._open_files.change_unlinked(record, descriptor.pack(), values)

    async def xattrs(self, actor: Actor, resolved: ResolvedPath) -> dict[bytes, bytes]:
        # A newer `ls -l` asks this of every file, and the right to read them breaks leases.
        async with self._handles.opened(actor, resolved, 0) as (opened, _):
            if not parse_ea_size(*await opened.call(query_ea_size(opened.handle))):
                return {}
        async with self._handles.opened(actor, resolved, rights.READ_EA) as (opened, _):
            return xattrs.decode(parse_eas(*await opened.call(query_eas(opened.handle))))

    async def set_xattr(
        self,
        actor: Actor,
        resolved: ResolvedPath,
        name: bytes,
        value: bytes | None,
        must_exist: bool | None,
    ) -> None:
        """Set an extended attribute, or with None remove it."""
        async with (
            self._file_mutexes[resolved.record],
            self._handles.opened(actor, resolved, rights.READ_EA | rights.WRITE_EA) as (opened, _),
        ):
            eas = parse_eas(*await opened.call(query_eas(opened.handle)))
            if must_exist not in (None, name in xattrs.decode(eas)):
                raise FileError(Fault.NO_XATTR if must_exist else Fault.EXISTS)
            changes = xattrs.changes(eas, name, value)
            async with self._handles.changing(resolved):
                await opened.call_checked(set_eas(opened.handle, changes))


async def _set_descriptor(opened: SmbOpen, resolved: ResolvedPath, parts: Descriptor) -> None:
    """Set a descriptor. If somebody else had just set one, put theirs back and raise CHANGED."""
    setting = set_info.security(opened.handle, parts)
    try:
        found = (await opened.change_returning_previous(setting)).descriptor
    except StatusError as error:
        # Samba says this where its kernel refuses the POSIX ACL below a Windows one.
        if error.status == NtStatus.OBJECT_NAME_NOT_FOUND and (await opened.inspect()).info.links:
            raise FileError(Fault.DENIED) from None
        raise
    if found and found != resolved.entry.security.raw_descriptor:
        theirs = Descriptor.unpack(found)
        if not parts.control & DACL_PRESENT:
            theirs = replace(theirs, dacl=None, control=theirs.control & ~DACL_PRESENT)
        theirs = replace(
            theirs, owner=parts.owner and theirs.owner, group=parts.group and theirs.group
        )
        await opened.call_checked(set_info.security(opened.handle, theirs))
        raise FileError(Fault.CHANGED)


async def _set_basic_info(opened: SmbOpen, resolved: ResolvedPath, basic_info: BasicInfo) -> None:
    """Set times and DOS bits. If somebody else had just set the bits, likewise raise CHANGED.

    The bits can only be set all at once.
    """
    found = (
        await opened.change_returning_previous(set_info.basic(opened.handle, **asdict(basic_info)))
    ).info
    if basic_info.attributes and (found.attributes ^ resolved.entry.info.attributes) & dos.SETTABLE:
        bits = found.attributes & dos.SETTABLE or dos.NORMAL
        await opened.call_checked(set_info.basic(opened.handle, attributes=bits))
        raise FileError(Fault.CHANGED)
