"""Samba's registry configuration, in which the gateway's files are included section by section.

Samba reads a share of the registry after all of smb.conf, so a line there could not override it.
"""

import hashlib
from contextlib import suppress
from pathlib import Path

from gateway.common.errors import SetupError
from gateway.setup import samba_tools
from gateway.setup.smb_conf import SmbConf


def replaces_smb_conf(conf: SmbConf) -> bool:
    return conf.server["config backend"].lower() == "registry"


def sections_in(conf: SmbConf) -> list[str]:
    """Return the registry's sections, if Samba reads its shares."""
    if not (replaces_smb_conf(conf) or conf.server.is_on("registry shares")):
        return []
    return _run(conf, "listshares").splitlines()


def file_of(directory: Path, address: str, section: str) -> Path:
    """Return the file for one section and one address, which may be %I."""
    if section == "global":
        return directory / f"{address}.conf"
    digest = hashlib.sha256(section.casefold().encode()).hexdigest()[:16]
    return directory / f"{address}.share-{digest}.conf"


def includes_of(conf: SmbConf, section: str) -> list[str]:
    lines = _run(conf, "getincludes", section).splitlines()
    return [line.partition("=")[2].strip() for line in lines if "=" in line]


def set_includes(conf: SmbConf, section: str, includes: list[str]) -> None:
    _run(conf, "setincludes" if includes else "delincludes", section, *includes)


def server_setting(conf: SmbConf, setting: str) -> str:
    """Return a setting of the registry's [global], as it was written. Empty if it has none."""
    with suppress(SetupError):
        return _run(conf, "getparm", "global", setting).removesuffix("\n")
    return ""


def set_server_setting(conf: SmbConf, setting: str, value: str) -> None:
    _run(conf, "setparm", "global", setting, value)


def _run(conf: SmbConf, command: str, *arguments: str) -> str:
    return samba_tools.run("net", f"--configfile={conf.path}", "conf", command, "--", *arguments)
