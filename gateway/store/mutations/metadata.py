"""Changing descriptors, times, DOS bits and extended attributes."""

from contextlib import suppress
from dataclasses import asdict, dataclass

from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.common.mutexes import KeyedMutexes
from gateway.database.records import FileRecord
from gateway.smb.files import SmbOpen
from gateway.smb.wire import set_info
from gateway.smb.wire.eas import parse_ea_size, parse_eas, query_ea_size, query_eas, set_eas
from gateway.store.cache.directories import DirectoryCache
from gateway.store.encoding import xattrs
from gateway.store.entries import ResolvedPath
from gateway.store.mutations.verified_handles import VerifiedHandles
from gateway.store.open_files.table import OpenFiles


@dataclass(frozen=True, slots=True)
class BasicInfo:
    """None and 0 leave a value alone."""

    created: int | None = None
    accessed: int | None = None
    modified: int | None = None
    attributes: int = 0


NO_BASIC_INFO = BasicInfo()


class MetadataEditor:
    def __init__(self, checked: VerifiedHandles, cache: DirectoryCache, opens: OpenFiles) -> None:
        self._checked = checked
        self._cache = cache
        self._opens = opens
        # Each change is worked out from what the last one left.
        self._turns = KeyedMutexes()

    async def change(
        self,
        located: ResolvedPath,
        descriptor: Descriptor | None,
        basics: BasicInfo = NO_BASIC_INFO,
    ) -> None:
        """CHANGED, unless the descriptor and DOS bits that it replaces are those in `located`."""
        access = rights.WRITE_ATTRIBUTES | (rights.WRITE_DAC | rights.WRITE_OWNER) * bool(
            descriptor
        )
        if basics.modified is not None:  # A later flush would move the time again.
            with suppress(FileError):  # The verifier tells the writer.
                await self._opens.commit(located.record)
        async with (
            self._turns[located.record],
            self._checked.holding(located, access) as (opened, _),
            self._checked.changing(located),
        ):
            if descriptor:
                await _set_descriptor(opened, located, descriptor)
            if basics != NO_BASIC_INFO:
                await _set_basic_info(opened, located, basics)
            info = await self._checked.restate(located, opened, None, located.place)
            if info and basics.modified is not None:
                self._opens.note_time(located.record, info)
        if basics.modified is not None and located.entry.is_directory:
            # Samba goes on reporting a time that was set until the last handle is closed.
            await self._cache.release(located.path, below=False)

    def change_unlinked(
        self, record: FileRecord, descriptor: Descriptor, basics: BasicInfo
    ) -> None:
        """Of an open file that has no name, and so cannot be opened for this."""
        values = {name: value for name, value in asdict(basics).items() if value is not None}
        if not basics.attributes:
            del values["attributes"]
        self._opens.change_unlinked(record, descriptor.pack(), values)

    async def xattrs(self, located: ResolvedPath) -> dict[bytes, bytes]:
        # A newer `ls -l` asks this of every file, and the right to read them breaks leases.
        async with self._checked.holding(located, 0) as (opened, _):
            if not parse_ea_size(*await opened.call(query_ea_size(opened.handle))):
                return {}
        async with self._checked.holding(located, rights.READ_EA) as (opened, _):
            return xattrs.decode(parse_eas(*await opened.call(query_eas(opened.handle))))

    async def set_xattr(
        self, located: ResolvedPath, name: bytes, value: bytes | None, must_exist: bool | None
    ) -> None:
        """None for the value removes it."""
        async with (
            self._turns[located.record],
            self._checked.holding(located, rights.READ_EA | rights.WRITE_EA) as (opened, _),
        ):
            eas = parse_eas(*await opened.call(query_eas(opened.handle)))
            if must_exist not in (None, name in xattrs.decode(eas)):
                raise FileError(Fault.NO_XATTR if must_exist else Fault.EXISTS)
            changes = xattrs.changes(eas, name, value)
            async with self._checked.changing(located):
                await opened.do(set_eas(opened.handle, changes))


async def _set_descriptor(opened: SmbOpen, located: ResolvedPath, parts: Descriptor) -> None:
    """One that somebody else has just set is put back, and the caller starts again from it."""
    found = (await opened.exchange(set_info.security(opened.handle, parts))).descriptor
    if found and found != located.entry.subject.raw_descriptor:
        await opened.do(set_info.security(opened.handle, Descriptor.unpack(found)))
        raise FileError(Fault.CHANGED)


async def _set_basic_info(opened: SmbOpen, located: ResolvedPath, basics: BasicInfo) -> None:
    """Likewise for the DOS bits, which can only be set all at once."""
    found = (await opened.exchange(set_info.basic(opened.handle, **asdict(basics)))).info
    if basics.attributes and (found.attributes ^ located.entry.info.attributes) & dos.SETTABLE:
        bits = found.attributes & dos.SETTABLE or dos.NORMAL
        await opened.do(set_info.basic(opened.handle, attributes=bits))
        raise FileError(Fault.CHANGED)
