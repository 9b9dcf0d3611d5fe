"""The settings of Samba that hold for the gateway's connections alone.

smb.conf includes a file by the client's address. The service account and the users connect from two
addresses, so that the users' sessions keep every list and veto that smb.conf has, now or later.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Final

from gateway.auth.samba_files import HEADER, SambaFile, include_lines
from gateway.common.errors import SetupError
from gateway.setup.smb_conf import Section, SmbConf

SERVICE_ADDRESS: Final = "127.0.0.2"
USER_ADDRESS: Final = "127.0.0.3"

_BLOCK = re.compile(
    rb"\r?\n\[global\]\r?\n# Added by abegate[^\n]*\n[ \t]*include = (.*)/%I\.conf(?:\r?\n|$)"
)


def is_in_domain(conf: SmbConf) -> bool:
    role = conf.server["server role"].lower()
    return conf.server["security"].lower() == "ads" or "member" in role or "active dir" in role


def service_file(directory: Path, conf: SmbConf, shares: Iterable[Section], user: str) -> SambaFile:
    """Return the file that lets the service account, and nobody else, act as root in the shares."""
    if is_in_domain(conf):
        user = f"{conf.server['workgroup']}{conf.server['winbind separator'] or chr(92)}{user}"
    own = f'admin users = "{user}"\nvalid users = "{user}"\ninvalid users =\n'
    text = HEADER + "[global]\n" + _admitting(conf.server, SERVICE_ADDRESS)
    # Samba sends a share's ACL only to an administrator of [IPC$].
    text += f"\n[IPC$]\npath = /tmp\n{own}{_admitting(conf.server, SERVICE_ADDRESS)}"
    for share in shares:
        text += f"\n[{share.name}]\n{own}{_admitting(share, SERVICE_ADDRESS)}"
        if may_be_written(share):  # No user gets more of a share than the service account has.
            text += f'write list = "{user}"\n'
    return SambaFile(directory / f"{SERVICE_ADDRESS}.conf", f"{text}\n[global]\n".encode(), 0o644)


def user_settings(conf: SmbConf, shares: Iterable[Section]) -> str:
    """Return what lets the users' connections past `hosts allow`. `clients` takes its place."""
    ipc = conf.share("IPC$")
    sections = (conf.server, *([ipc] if ipc else []), *shares)
    return "".join(
        f"\n[{section.name}]\n{lines}"
        for section in sections
        if (lines := _admitting(section, USER_ADDRESS))
    )


def may_be_written(share: Section) -> bool:
    return bool(share["write list"]) or not share.is_on("read only")


def included_directory(smb_conf: bytes) -> Path | None:
    """Return the directory that smb.conf has been prepared to include from, if any."""
    found = _BLOCK.search(smb_conf)
    return Path(found[1].decode()) if found else None


def without_include(smb_conf: bytes, directory: Path) -> bytes:
    """Return smb.conf as it was, with whatever has been changed or added since."""
    # Where the lines around it have been edited, the line alone goes.
    line = rb"(?im)^[ \t]*include[ \t]*=[ \t]*%s/%%I\.conf[ \t\r]*(?:\n|$)" % re.escape(
        bytes(directory)
    )
    before, *after = (re.sub(line, b"", part) for part in _BLOCK.split(smb_conf)[::2])
    rest = b"".join(after)
    # Settings that follow belong to [global], and must go on doing so.
    is_in_global = re.match(rb"(\s*[#;][^\n]*\n)*\s*[^\s#;\[]", rest)
    if is_in_global:
        return before + b"\n[global]\n" + rest
    return before + (b"\n" if rest and not before.endswith(b"\n") else b"") + rest


def with_include(smb_conf: bytes, directory: Path) -> bytes:
    """Return smb.conf with the include at its very end, where it overrides every share."""
    if not re.fullmatch(r"[\w/.,:+=@~-]+", str(directory)):
        raise SetupError(
            f"smb.conf cannot name the folder {directory}",
            "choose a --config whose path has no spaces, quotes or % signs",
        )
    return without_include(smb_conf, directory) + include_lines(directory).encode()


def _admitting(section: Section, address: str) -> str:
    return f"hosts allow = {address}\n" if section["hosts allow"] or section["hosts deny"] else ""
