"""The settings of Samba that hold for the gateway's connections alone.

smb.conf includes a file by the client's address. The service account and the users connect from two
addresses, so that the users' sessions keep every list and veto that smb.conf has, now or later.

Samba forgets a share's parametric settings, such as `veto files : bob`, whenever its section is
opened again. So the users' file takes them back from a copy of the share. A copy of a share that
has been removed ends the reading of the file, so the service account's file repeats them instead.
"""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Final

from gateway.auth.samba_files import include_lines
from gateway.common.errors import SetupError
from gateway.setup.smb_conf import Section, SmbConf

SERVICE_ADDRESS: Final = "127.0.0.2"
USER_ADDRESS: Final = "127.0.0.3"

# With these the service account would be somebody else.
_FOR_USERS_ALONE = ("force user", "force group")
_BLOCK = re.compile(
    rb"\r?\n\[global\]\r?\n# Added by abegate[^\n]*\n[ \t]*include = (.*)/%I\.conf(?:\r?\n|$)"
)


def is_in_domain(conf: SmbConf) -> bool:
    role = conf.server["server role"].lower()
    return conf.server["security"].lower() == "ads" or "member" in role or "active dir" in role


def service_settings(conf: SmbConf, shares: Iterable[Section], user: str) -> dict[str, str]:
    """Return by section what lets the service account, and nobody else, act as root in shares."""
    if is_in_domain(conf):
        user = f"{conf.server['workgroup']}{conf.server['winbind separator'] or chr(92)}{user}"
    own = f'admin users = "{user}"\nvalid users = "{user}"\ninvalid users =\n'
    # Samba sends a share's ACL only to an administrator of [IPC$].
    sections = {"IPC$": f"path = /tmp\n{own}{_for_service(conf.share('IPC$') or conf.server)}"}
    for share in (share for share in shares if not share.is_per_user):
        text = own + _for_service(share)
        if may_be_written(share):  # No user gets more of a share than the service account has.
            text += f'write list = "{user}"\n'
        sections[share.name] = text
    return sections


def user_settings(shares: Iterable[Section]) -> dict[str, str]:
    """Return by section what differs for the users' connections. It changes nobody's rights."""
    sections = {}
    for share in shares:
        # The export's own `hosts_allow` and `hosts_deny` take the place of Samba's.
        sections[share.name] = _admitting(share, USER_ADDRESS)
        # The attribute is stored anyway, and no new file should look as if it could be executed.
        if share.is_on("map archive") and share.is_on("store dos attributes"):
            sections[share.name] += "map archive = no\n"
    return sections


def service_text(conf: SmbConf, sections: Mapping[str, str]) -> str:
    options = {share.name: share.own_options for share in conf.shares}
    return "".join(f"\n[{name}]\n{text}{options.get(name, '')}" for name, text in sections.items())


def user_text(sections: Mapping[str, str]) -> str:
    return "".join(_reopened(name, text) for name, text in sections.items() if text)


def has_old_options(conf: SmbConf, share: Section) -> bool:
    """Return whether the share's parametric settings have changed since Samba was prepared."""
    with suppress(OSError):
        if directory := included_directory(conf.path.read_bytes()):
            text = (directory / f"{SERVICE_ADDRESS}.conf").read_text(errors="replace")
            section = text.partition(f"\n[{share.name}]\n")[2].partition("\n[")[0]
            repeated = "".join(re.findall(r"(?m)^[^=\n]*:[^=\n]*=.*\n", section))
            return bool(section) and repeated != share.own_options
    return False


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


def _reopened(name: str, text: str) -> str:
    """Return the lines that add settings to a share and keep all its others."""
    copy, kept_available = f"abegate's copy of {name}", "available = yes\n"
    if name.casefold() == "homes":  # Any other share needs a path, or else a proxy.
        kept_available += "msdfs proxy = none\n"
        text += "msdfs proxy =\n"
    return (
        f"\n[{copy}]\ncopy = {name}\n{kept_available}"
        f"[{name}]\ncopy = {copy}\n{text}[{copy}]\navailable = no\n"
    )


def _for_service(share: Section) -> str:
    text = _admitting(share, SERVICE_ADDRESS)
    text += "".join(f"{setting} =\n" for setting in _FOR_USERS_ALONE if share[setting])
    return text + "guest only = no\n" * share.is_on("guest only")


def _admitting(section: Section, address: str) -> str:
    return f"hosts allow = {address}\n" if section["hosts allow"] or section["hosts deny"] else ""
