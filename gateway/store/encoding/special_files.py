"""Symlinks, FIFOs and sockets, which SMB cannot create.

They are stored as the small files that Linux's SMB client uses under `mfsymlinks` and `sfu`.
"""

import hashlib
import re
from typing import Final, NamedTuple

from gateway.common import dos
from gateway.common.errors import Fault, FileError
from gateway.database.records import Kind
from gateway.smb.wire.info import FileInfo

_SYMLINK_SIZE = 1067
_MAX_TARGET = 1024
_SYMLINK_HEADER = re.compile(rb"XSym\n([0-9]{4})\n([0-9a-f]{32})\n")
_MARKERS = {Kind.FIFO: b"LnxFIFO\0", Kind.SOCKET: b"LnxSOCK\0"}
_MARKER_SIZE = 8


class SpecialFile(NamedTuple):
    """A file's kind and symlink target, and the content and DOS bits that stand for them."""

    kind: Kind
    target: bytes = b""

    @property
    def attributes(self) -> int:
        return dos.SYSTEM if self.kind in _MARKERS else 0

    @property
    def content(self) -> bytes:
        if self.kind is not Kind.SYMLINK:
            return _MARKERS.get(self.kind, b"")
        if not self.target or b"\0" in self.target:
            raise FileError(Fault.INVALID)
        if len(self.target) > _MAX_TARGET:
            raise FileError(Fault.NAME_TOO_LONG)
        text = b"XSym\n%04d\n%s\n%s\n" % (len(self.target), _checksum(self.target), self.target)
        return text.ljust(_SYMLINK_SIZE)[:_SYMLINK_SIZE]


PLAIN: Final = SpecialFile(Kind.FILE)


def may_be_special(info: FileInfo) -> bool:
    """Return whether a file's size and attributes make its content worth reading."""
    if info.attributes & (dos.DIRECTORY | dos.OFFLINE):
        return False
    is_marker = info.size == _MARKER_SIZE and bool(info.attributes & dos.SYSTEM)
    return is_marker or info.size == _SYMLINK_SIZE


def parse(content: bytes) -> SpecialFile:
    if header := _SYMLINK_HEADER.match(content):
        target = content[header.end() :][: int(header[1])]
        is_path = 0 < len(target) <= _MAX_TARGET and b"\0" not in target
        if is_path and len(target) == int(header[1]) and _checksum(target) == header[2]:
            return SpecialFile(Kind.SYMLINK, target)
    return next((SpecialFile(kind) for kind, mark in _MARKERS.items() if mark == content), PLAIN)


def _checksum(target: bytes) -> bytes:
    return hashlib.md5(target, usedforsecurity=False).hexdigest().encode()
