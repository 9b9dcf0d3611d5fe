"""The store's own formats: filehandles, special files and mapped names."""

import re

from fuzz.target import Target
from gateway.common.errors import Fault, FileError
from gateway.database.records import Kind
from gateway.store.encoding import names, special_files, xattrs
from gateway.store.encoding.special_files import SpecialFile
from gateway.store.filehandles.format import FilehandleFields, FilehandleSigner

_SIGNER = FilehandleSigner(bytes(range(32)))
_ISSUED = {
    _SIGNER.sign(one): one
    for one in (FilehandleFields(0, 1), FilehandleFields(7, 2**40, 99, 20002))
}
_SPECIALS = (SpecialFile(Kind.SYMLINK, b"../a/b"), SpecialFile(Kind.FIFO), SpecialFile(Kind.SOCKET))
_NAMES = ("plain.txt", "aux.c", "COM1", 'a:b*?"<>|\\\1', "end. ", "\uf022\uf029", "é😀", "%00")
_MEANS_MORE_TO_SMB = re.compile(r'[\0-\x1f"*:<>?\\|/]|[ .]\Z')


def _filehandle(data: bytes) -> bool:
    try:
        reference = _SIGNER.verify(data)
    except FileError as error:
        fault = error.fault
    else:
        assert reference == _ISSUED.get(data), "a forged handle verifies"
        return True
    assert fault in (Fault.BAD_HANDLE, Fault.STALE)
    assert data not in _ISSUED
    return False


def _special_file(data: bytes) -> bool:
    # No mutation finds a checksum, so the input is also tried as the target under a right one.
    checked = b"XSym\n%04d\n%s\n%s" % (len(data), special_files._checksum(data), data)
    for content in (data, checked):
        found = special_files.parse(content)
        assert special_files.parse(found.content) == found
    return special_files.parse(data) != special_files.PLAIN


def _name(data: bytes) -> bool:
    _xattr_name(data)
    for text in (data.decode(errors="replace"), data.decode("utf-16-le", "replace") + "\ud800"):
        if (shown := names.from_smb(text)) is not None:
            assert names.to_smb(shown) == text
            assert shown not in ("", ".", "..")
            assert not {*b"/\0"} & {*shown.encode()}
    name = data.decode(errors="surrogateescape")
    try:
        names.check(name)
    except FileError:
        return False
    assert names.from_smb(names.to_smb(name)) == name
    assert not _MEANS_MORE_TO_SMB.search(names.to_smb(name))
    return True


def _xattr_name(name: bytes) -> None:
    for value in (b"", b"value"):
        try:
            eas = xattrs.changes({}, name, value)
        except FileError:
            return
        assert xattrs.decode(eas) == {name: value}


FILEHANDLES = Target(_filehandle, lambda: list(_ISSUED))
SPECIAL_FILES = Target(_special_file, lambda: [b"a/b", *(one.content for one in _SPECIALS)])
NAMES = Target(_name, lambda: [name.encode() for name in _NAMES])
