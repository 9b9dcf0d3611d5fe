"""Changing descriptors, times, DOS bits and extended attributes."""

from dataclasses import asdict, dataclass

from gateway.acl import rights
from gateway.acl.descriptor import Descriptor
from gateway.common.errors import Fault, FileError
from gateway.smb import edits
from gateway.store import xattrs
from gateway.store.cache import FolderCache
from gateway.store.checked import CheckedHandles
from gateway.store.entries import Located
from gateway.store.opens import OpenFiles


@dataclass(frozen=True, slots=True)
class Basics:
    """None and 0 leave a value alone."""

    created: int | None = None
    accessed: int | None = None
    modified: int | None = None
    attributes: int = 0


NO_BASICS = Basics()


class MetadataEditor:
    def __init__(self, checked: CheckedHandles, cache: FolderCache, opens: OpenFiles) -> None:
        self._checked = checked
        self._cache = cache
        self._opens = opens

    async def change(
        self, located: Located, descriptor: Descriptor | None, basics: Basics = NO_BASICS
    ) -> None:
        access = rights.WRITE_ATTRIBUTES | (rights.WRITE_DAC | rights.WRITE_OWNER) * bool(
            descriptor
        )
        try:
            async with self._checked.holding(located, access) as (opened, _):
                if descriptor:
                    await opened.do(edits.set_security(opened.handle, descriptor))
                if basics.modified is not None:
                    self._opens.note_time(located.record, basics.modified)
                if basics != NO_BASICS:
                    await opened.do(edits.set_basics(opened.handle, **asdict(basics)))
                await self._checked.restate(located, opened, None, located.place)
        finally:
            self._checked.changed(located)
        if basics.modified is not None and located.entry.is_directory:
            # Samba goes on reporting a time that was set until the last handle is closed.
            await self._cache.release(located.path, below=False)

    async def xattrs(self, located: Located) -> dict[bytes, bytes]:
        async with self._checked.holding(located, rights.READ_EA) as (opened, _):
            return xattrs.decode(
                edits.parse_eas(*await opened.call(edits.query_eas(opened.handle)))
            )

    async def set_xattr(
        self, located: Located, name: bytes, value: bytes | None, must_exist: bool | None
    ) -> None:
        """None for the value removes it."""
        async with self._checked.holding(located, rights.READ_EA | rights.WRITE_EA) as (opened, _):
            eas = edits.parse_eas(*await opened.call(edits.query_eas(opened.handle)))
            if must_exist not in (None, name in xattrs.decode(eas)):
                raise FileError(Fault.NO_XATTR if must_exist else Fault.EXISTS)
            try:
                await opened.do(edits.set_eas(opened.handle, xattrs.changes(eas, name, value)))
            finally:
                self._checked.changed(located)
