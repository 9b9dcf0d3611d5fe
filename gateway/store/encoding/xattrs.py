"""User xattrs as SMB extended attributes, which have ASCII names and no empty values."""

from collections.abc import Mapping
from urllib.parse import quote_from_bytes, unquote_to_bytes

from gateway.common.errors import Fault, FileError

_SAFE = " !#$&'()@^`{}"
# Ends the name of an attribute whose value is empty, and is stored as one NUL.
_EMPTY = b"%00"
_MAX_NAME = 250
_MAX_VALUE = 60_000


def decode(eas: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    """Return a file's EAs as xattrs, without any whose name Linux could not have."""
    named = {_name_of(ea): b"" if ea.endswith(_EMPTY) else value for ea, value in eas.items()}
    return {name: value for name, value in named.items() if _is_name(name)}


def changes(eas: Mapping[bytes, bytes], name: bytes, value: bytes | None) -> dict[bytes, bytes]:
    """Return the EAs to send, to set a value or with None to remove it."""
    sent = {ea: b"" for ea in eas if _name_of(ea) == name}
    if value is None:
        return sent
    ea = quote_from_bytes(name, _SAFE).encode() + (b"" if value else _EMPTY)
    if not _is_name(name):
        raise FileError(Fault.INVALID)
    if len(ea) > _MAX_NAME:
        raise FileError(Fault.NAME_TOO_LONG)
    if len(value) > _MAX_VALUE:
        raise FileError(Fault.XATTR_TOO_LARGE)
    if any(other != ea and other.lower() == ea.lower() for other in eas):
        raise FileError(Fault.EXISTS)  # The server ignores case, and would overwrite the other.
    return {ea: value or b"\0"} | {other: b"" for other in sent if other != ea}


def _is_name(name: bytes) -> bool:
    return bool(name) and b"\0" not in name


def _name_of(ea: bytes) -> bytes:
    return unquote_to_bytes(ea.removesuffix(_EMPTY))
