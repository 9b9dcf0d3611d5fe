"""The service account's credentials, in the file format of mount.cifs, with `keytab` added."""

import difflib
import logging
import os
import re
import stat
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from gateway.common.errors import SetupError
from gateway.config.text import read_text
from gateway.config.unit_credentials import readable

log = logging.getLogger(__name__)

_LAYOUT = "write the lines username=…, either password=… or keytab=… and, if needed, domain=…"
_VERBATIM = "exact_password"
_KEYS = {
    "username": "username",
    "user": "username",
    "password": "password",
    "pass": "password",
    _VERBATIM: "password",
    "domain": "domain",
    "dom": "domain",
    "workgroup": "domain",
    "keytab": "keytab",
}
_MISTAKES = {"quotes": r"""^["'“„‘].*["'”“’]""", "a comment": r"\s[#;]"}  # noqa: RUF001


class _Value(NamedTuple):
    text: str
    line: int


_ABSENT = _Value("", 0)


@dataclass(frozen=True, slots=True)
class Credentials:
    """An account's name, with its password or keytab."""

    username: str
    password: str = field(repr=False)
    domain: str = ""
    # With one the account signs in with Kerberos, and the password is empty.
    keytab: Path | None = None
    # A remedy to give first if they fail, where their file looks miswritten.
    hint: str = field(default="", compare=False, repr=False)

    @property
    def account(self) -> str:
        return f"{self.domain}\\{self.username}" if self.domain else self.username


def load_credentials(path: Path) -> Credentials:
    values = _read_values(path)
    username, domain = _account(path, values)
    password = values.get("password", _ABSENT).text
    keytab = values.get("keytab", _ABSENT).text
    if not username:
        raise SetupError(f"{path} gives no username", _LAYOUT)
    if not (password or keytab):
        raise SetupError(f"{path} gives no password or keytab", _LAYOUT)
    if password and keytab:
        raise SetupError(f"{path} gives both a password and a keytab", "remove one of them")
    if "\0" in keytab:
        raise SetupError(f"the keytab's path in {path} has a NUL", _LAYOUT)
    keytab_path = readable(path.absolute().parent / keytab) if keytab else None
    if exposure := exposure_of(keytab_path or path, "keys" if keytab else "password"):
        log.warning("%s; run chmod 600 on it", exposure)
    return Credentials(username, password, domain, keytab_path, _hint(path, values))


def credentials_text(credentials: Credentials) -> str:
    if credentials.keytab:
        return (
            f"username={credentials.username}@{credentials.domain}\nkeytab={credentials.keytab}\n"
        )
    password = credentials.password
    key = "password" if password == password.strip() else _VERBATIM
    return f"username={credentials.account}\n{key}={password}\n"


def exposure_of(path: Path, secret: str) -> str:
    """Return a warning if others can read the file, or else nothing.

    The gateway's own group may.
    """
    if not os.access(path, os.R_OK):
        return ""
    status = path.stat()
    if status.st_mode & stat.S_IROTH:
        return f"everybody can read the {secret} in {path}"
    if status.st_mode & stat.S_IRGRP and status.st_gid not in (0, os.getegid()):
        return f"the group {status.st_gid} can read the {secret} in {path}"
    return ""


def _read_values(path: Path) -> dict[str, _Value]:
    """Read the file's keys. No message repeats a line, as it may be the password."""
    values: dict[str, _Value] = {}
    lines = read_text(path, "the credentials file", _LAYOUT).split("\n")
    for number, line in enumerate(lines, start=1):
        if not line.strip() or line.lstrip().startswith(("#", ";")):
            continue
        written, equals, text = line.partition("=")
        key = written.strip().lower()
        where = f"{path}, line {number}"
        if not (equals and key in _KEYS):
            nearest = difflib.get_close_matches(key, _KEYS, n=1) if equals else ()
            remedy = f"did you mean {nearest[0]}?" if nearest else _LAYOUT
            raise SetupError(f"{where}: not a known key and value", remedy)
        name = _KEYS[key]
        value = text if key == _VERBATIM else text.strip()
        if name != "password" and re.search(r"(?i)\bpass(word)?\s*=", value):
            raise SetupError(f"{where}: the {name} holds a password", "give that a line of its own")
        is_set_off = written != written.rstrip()
        if name == "password" and value != (text.lstrip() if is_set_off else text):
            log.warning(
                "%s: the spaces around the password are left out; if they belong to it, "
                "write %s=…", where, _VERBATIM,
            )  # fmt: skip
        if (earlier := values.setdefault(name, _Value(value, number))).text != value:
            raise SetupError(f"{where}: line {earlier.line} gives another {name}", "keep one")
    return values


def _hint(path: Path, values: dict[str, _Value]) -> str:
    """Return what may be wrong with a password, for when it is refused."""
    for text, line in sorted(values.values(), key=lambda value: value.line):
        if found := [what for what, pattern in _MISTAKES.items() if re.search(pattern, text)]:
            return (
                f"line {line} of {path} probably has {' and '.join(found)}, "
                "which would count as part of the value: write the value alone"
            )
    return ""


def _account(path: Path, values: dict[str, _Value]) -> tuple[str, str]:
    r"""The name and the domain, from DOMAIN\name, DOMAIN/name, name@domain or a line of each."""
    (text, line), apart = values.get("username", _ABSENT), values.get("domain", _ABSENT)
    if "@" in text:
        username, _, domain = text.rpartition("@")
    elif "/" in text and "keytab" not in values:  # In a keytab that is a service's principal.
        domain, _, username = text.partition("/")
    else:
        domain, _, username = text.rpartition("\\")
    username = username.strip()
    domain = domain.strip().rstrip("\\")
    if "\\" in username or "%" in username:
        raise SetupError(
            f"{path}, line {line}: the username holds more than a name and a domain",
            "write it like CORP\\gateway, and give a password a line of its own",
        )
    # A NetBIOS name and a DNS name may well be one domain's.
    is_comparable = domain and apart.text and ("." in domain) == ("." in apart.text)
    if is_comparable and domain.casefold() != apart.text.casefold():
        raise SetupError(
            f"{path}, line {line}: the username has another domain than line {apart.line}",
            "give the domain once",
        )
    return username, domain or apart.text
