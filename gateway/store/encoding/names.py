"""Names that SMB forbids, mapped reversibly to private-use code points.

The characters go where Linux's `mapposix` and macOS put them. A device name such as `aux.c` has
the last letter of its stem moved up by 0xF000, which no other mapping uses.
"""

import re
from collections.abc import Callable

from gateway.common.errors import Fault, FileError

MAX_NAME = 255

_PRIVATE = 0xF000
_FORBIDDEN = {code: _PRIVATE + code for code in range(1, 0x20)} | {
    ord(character): _PRIVATE + 0x20 + index for index, character in enumerate('"*:<>?\\|')
}
_TRAILING = {" ": "\uf028", ".": "\uf029"}
_BACK = (
    {private: plain for plain, private in _FORBIDDEN.items()}
    | {ord(private): ord(plain) for plain, private in _TRAILING.items()}
    | {_PRIVATE + code: code for code in range(0x80) if chr(code).isalnum()}
)
_DEVICE = re.compile(r"(con|prn|aux|nul|com[1-9]|lpt[1-9])(?=\.|$)", re.IGNORECASE | re.ASCII)
_SHORT_ALIAS = re.compile(r"[^.]{1,6}~\w{1,2}(\.[^.]{1,3})?")
# Samba takes such a part of a path for the time of a snapshot.
_SNAPSHOT = re.compile(r"@GMT-\d+\.\d+\.\d+-\d+\.\d+\.\d+", re.ASCII)
# Half a surrogate pair, which Windows allows, has no form in UTF-8.
_NEVER_IN_A_NAME = re.compile("[/\0\ud800-\udfff]")
# Nearly every name: nothing in it is mapped, in either direction.
_is_plain = re.compile(
    rf"(?!(?ia:{_DEVICE.pattern}))[^\0-\x1f\"*:<>?\\|/\ud800-\udfff\uf000-\uf0ff]+(?<![ .])"
).fullmatch


def to_smb(name: str) -> str:
    """Return the name under which the server stores an NFS name."""
    if _is_plain(name):
        return name
    mapped = name.translate(_FORBIDDEN)
    if device := _DEVICE.match(mapped):
        last = device.end() - 1
        mapped = mapped[:last] + chr(_PRIVATE + ord(mapped[last])) + mapped[last + 1 :]
    if mapped[-1:] in _TRAILING:
        mapped = mapped[:-1] + _TRAILING[mapped[-1]]
    return mapped


def from_smb(smb_name: str) -> str | None:
    """Return the NFS name of a stored one. None if it could not be sent back unchanged."""
    if _is_plain(smb_name):
        return smb_name
    for name in (smb_name.translate(_BACK), smb_name):
        if to_smb(name) == smb_name and _is_component(name):
            return name
    return None


def check(name: str) -> None:
    """Raise unless an NFS name can be stored and read back as itself."""
    if not _is_component(name) or from_smb(to_smb(name)) != name or _SNAPSHOT.fullmatch(name):
        raise FileError(Fault.BAD_NAME)
    if len(name.encode("utf-16-le")) > 2 * MAX_NAME:
        raise FileError(Fault.NAME_TOO_LONG)


def may_be_alias(smb_name: str) -> bool:
    """Return whether a name has the form of an 8.3 short name."""
    return bool(_SHORT_ALIAS.fullmatch(smb_name))


def matcher(path: str, or_below: bool) -> Callable[[str], bool]:
    """Return a test for the paths that a reported path may mean, in any case or by 8.3 names."""
    parts = ("[^\\\\]+" if may_be_alias(part) else re.escape(part) for part in path.split("\\"))
    below = r"(\\.*)?" if or_below else ""
    pattern = re.compile("\\\\".join(parts) + below, re.IGNORECASE | re.DOTALL)
    return lambda other: bool(pattern.fullmatch(other))


def join(directory: str, name: str) -> str:
    """The SMB path of `name` in the directory at an SMB path."""
    return f"{directory}\\{to_smb(name)}" if directory else to_smb(name)


def _is_component(name: str) -> bool:
    return name not in ("", ".", "..") and not _NEVER_IN_A_NAME.search(name)
