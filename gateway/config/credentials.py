"""The service account's credentials, in the file format of mount.cifs."""

import logging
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
}


@dataclass(frozen=True, slots=True)
class Credentials:
    username: str
    password: str = field(repr=False)
    domain: str = ""

    @property
    def account(self) -> str:
        return f"{self.domain}\\{self.username}" if self.domain else self.username


def load_credentials(path: Path) -> Credentials:
    layout = "write the lines username=…, password=… and, if needed, domain=…"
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
    for name in ("username", "password"):
        if not values.get(name):
            raise SetupError(f"{path} gives no {name}", layout)
    if path.stat().st_mode & 0o007:
        log.warning("everybody can read the password in %s; run chmod 600 on it", path)
    domain, _, username = values["username"].rpartition("\\")
    return Credentials(username, values["password"], domain or values.get("domain", ""))
