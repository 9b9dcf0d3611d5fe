"""smb.conf as Samba reads it. testparm applies includes, synonyms, defaults and `copy`."""

import glob
import os
import re
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from gateway.auth.samba_files import HEADER
from gateway.common.errors import SetupError

_SECONDS = 30
_VARIABLE = re.compile(r"%[A-Za-z]")
# All but the share's name, the host's name, Samba's version and winbind's separator can differ
# between connections.
_SESSION_VARIABLE = re.compile(r"%(?![Shvw])[A-Za-z]")
_USER_VARIABLE = re.compile(r"%[UuGgHD]")
_TRACED_INCLUDE = re.compile(r"^\s*doing parameter (?:include|config ?file) = (.*)$", re.I | re.M)


@dataclass(frozen=True, slots=True)
class Section:
    """A share's settings, with those of [global] and Samba's defaults filled in."""

    name: str
    values: Mapping[str, str]
    # Files that Samba reads for some users or clients only, and that may redefine any share.
    session_includes: tuple[str, ...] = ()
    # The lines of the parametric settings, such as `recycle:versions`, in the share's own section.
    own_options: str = ""

    def __getitem__(self, setting: str) -> str:
        return self.values.get(_key(setting), "")

    def with_settings(self, settings: Mapping[str, str]) -> "Section":
        return replace(self, values={**self.values, **{_key(k): v for k, v in settings.items()}})

    def is_on(self, setting: str) -> bool:
        return self[setting].lower() in ("yes", "true", "on", "1")

    def words(self, setting: str) -> list[str]:
        return re.findall(r'[^\s,"]+', self[setting])

    def options_of(self, name: str) -> dict[str, str]:
        """The parametric settings that are written `name : option`, unless they are empty."""
        prefix = f"{_key(name)}:"
        return {
            key.removeprefix(prefix): value
            for key, value in self.values.items()
            if key.startswith(prefix) and value
        }

    def varies(self, setting: str) -> bool:
        return bool(_SESSION_VARIABLE.search(self[setting]))

    def varies_by_client(self, setting: str) -> bool:
        """Return whether it has a variable that the user alone does not decide."""
        return bool(_SESSION_VARIABLE.search(_USER_VARIABLE.sub("", self[setting])))

    @property
    def takes_guests(self) -> bool:
        """Whether a guest can connect. SMB cannot encrypt their session."""
        is_encrypted = self["server smb encrypt"].lower() in ("required", "mandatory")
        return self.is_on("guest ok") and not (self.is_per_user or is_encrypted)

    @property
    def is_per_user(self) -> bool:
        """Whether it is another folder for each user."""
        return self.name.casefold() == "homes" or bool(_USER_VARIABLE.search(self["path"]))


@dataclass(frozen=True, slots=True)
class SmbConf:
    """The server's settings and its shares."""

    path: Path
    server: Section
    shares: tuple[Section, ...]

    def share(self, name: str) -> Section | None:
        return next((one for one in self.shares if one.name.casefold() == name.casefold()), None)

    @property
    def ports(self) -> list[int]:
        """The ports that smbd listens on, the best first: 139 is meant for NetBIOS."""
        words = self.server.words("smb ports") or self.server.words("server smb transports")
        numbers = ("445" if word == "tcp" else word.removeprefix("tcp:") for word in words)
        ports = [int(number) for number in numbers if number.isdecimal()]
        return sorted(ports, key=lambda port: (port != 445, port == 139)) or [445]


def read_smb_conf(path: Path) -> SmbConf:
    dump, trace = _run_testparm(path)
    sections: dict[str, dict[str, str]] = {}
    values: dict[str, str] = {}
    for line in dump.split("\n"):
        if line.startswith("["):
            values = sections.setdefault(line[1:-1], {})
        elif line.startswith("\t"):
            setting, _, value = line.partition("=")
            values[_key(setting)] = value.strip()
    defaults = sections.pop("global", {})
    includes = tuple(filter(_is_read_for_some, _TRACED_INCLUDE.findall(trace)))
    shares = (
        Section(name, defaults | own, includes, _options_in(own)) for name, own in sections.items()
    )
    return SmbConf(path, Section("global", defaults), tuple(shares))


def _options_in(values: Mapping[str, str]) -> str:
    return "".join(f"{key} = {value}\n" for key, value in values.items() if ":" in key)


def _key(setting: str) -> str:
    """Return a setting's name without case and spaces, which Samba ignores."""
    return "".join(setting.lower().split())


def _is_read_for_some(include: str) -> bool:
    pattern = _VARIABLE.sub("*", glob.escape(include))
    found = glob.glob(pattern) if _SESSION_VARIABLE.search(include) else []  # noqa: PTH207
    return not all(map(_is_the_gateways, found))


def _is_the_gateways(path: str) -> bool:
    with suppress(OSError), Path(path).open("rb") as file:
        return file.readline() == HEADER.encode()
    return False


def _run_testparm(path: Path) -> tuple[str, str]:
    try:
        path.open("rb").close()  # testparm gives no cause, and takes a directory for an empty file.
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}", "correct --smb-conf") from None
    # Only the trace at level 4 shows an include before its variables are replaced.
    options = ("--suppress-prompt", "--verbose", "--skip-logic-checks", "--debuglevel=4")
    try:
        done = subprocess.run(
            ["testparm", *options, path.absolute()],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_SECONDS,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SetupError(
            f"cannot run testparm, which reads smb.conf: {getattr(error, 'strerror', error)}",
            "run this on the Samba server, or: apt-get install samba-common-bin",
        ) from None
    dump = done.stdout.decode(errors="replace")
    if "[global]" not in dump:
        raise SetupError(f"Samba cannot load {path}", "run testparm on it, and correct that")
    return dump, os.fsdecode(done.stderr)
