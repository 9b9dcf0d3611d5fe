"""The service account's credentials, in the file format of mount.cifs, with `keytab` added."""

import logging
import os
from dataclasses import dataclass, field
from pathlib import Path

from gateway.common.errors import SetupError
from gateway.config.loading import read_text

log = logging.getLogger(__name__)

_KEYS = {
    "username": "username",
    "user": "username",
    "password": "password",
    "pass": "password",
    "domain": "domain",
    "dom": "domain",
    "workgroup": "domain",
    "keytab": "keytab",
}


@dataclass(frozen=True, slots=True)
class Credentials:
    username: str
    password: str = field(repr=False)
    domain: str = ""
    # With one the account signs in with Kerberos, and the password is empty.
    keytab: Path | None = None

    @property
    def account(self) -> str:
        return f"{self.domain}\\{self.username}" if self.domain else self.username


def load_credentials(path: Path) -> Credentials:
    layout = "write the lines username=…, either password=… or keytab=… and, if needed, domain=…"
    values: dict[str, str] = {}
    text = read_text(path, "the credentials file", layout)
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        key, equals, value = line.partition("=")
        name = _KEYS.get(key.strip().lower())
        if not (name and equals):
            # The line is not repeated, as it may be the password.
            raise SetupError(f"{path}, line {number}: not a known key and value", layout)
        # As with mount.cifs, spaces are part of a password, unless the = is set off by them too.
        values[name] = value if name == "password" and key == key.rstrip() else value.strip()
    domain, _, username = values.get("username", "").rpartition("\\")
    domain, password = domain or values.get("domain", ""), values.get("password", "")
    keytab = values.get("keytab", "")
    if not username:
        raise SetupError(f"{path} gives no username", layout)
    if not (password or keytab):
        raise SetupError(f"{path} gives no password or keytab", layout)
    if password and keytab:
        raise SetupError(f"{path} gives both a password and a keytab", "remove one of them")
    if "\0" in keytab:
        raise SetupError(f"the keytab's path in {path} has a NUL", layout)
    if keytab:
        username, _, realm = username.partition("@")
        credentials = Credentials(username, "", realm or domain, path.absolute().parent / keytab)
    else:
        credentials = Credentials(username, password, domain)
    if exposure := exposure_of(credentials.keytab or path, "keys" if keytab else "password"):
        log.warning("%s; run chmod 600 on it", exposure)
    return credentials


def exposure_of(path: Path, secret: str) -> str:
    """A complaint if the file is open to all, or else nothing."""
    is_exposed = os.access(path, os.R_OK) and path.stat().st_mode & 0o007
    return f"everybody can read the {secret} in {path}" if is_exposed else ""
