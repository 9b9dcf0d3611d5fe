"""The limits on a path's depth and length."""

from gateway.common.errors import Fault, FileError
from gateway.store.encoding import names
from gateway.store.entries import ResolvedPath

MAX_DEPTH = 200
# In UTF-16 units, within the share. SMB gives a path's length in bytes 16 bits.
MAX_PATH = 32000
# In UTF-8. Samba would make a file with a longer path, and then neither list nor remove it.
MAX_NEW_PATH = 4095


def check(directory: ResolvedPath, name: str) -> None:
    """Raise unless the name can be looked up in this directory."""
    names.check(name)
    path = names.join(directory.path, name)
    is_too_deep = path.count("\\") >= MAX_DEPTH and len(list(directory.up_to_root())) > MAX_DEPTH
    if is_too_deep or len(path.encode("utf-16-le")) > 2 * MAX_PATH:
        raise FileError(Fault.NAME_TOO_LONG)


def check_new(directory: ResolvedPath, name: str) -> None:
    """Raise unless the name can be given to a file in this directory."""
    check(directory, name)
    if len(names.join(directory.path, name).encode()) > MAX_NEW_PATH:
        raise FileError(Fault.NAME_TOO_LONG)
