"""The addresses that the configuration names. Parsers raise ValueError with the remedy."""

import ipaddress
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from gateway.config.unit_credentials import readable

_SMB_PORT = 445
_MAX_SOCKET_PATH = 107
_USER_AND_PASSWORD = re.compile(r"(smb:)?/*[^/:\[]+:(?![0-9]*[/\\]).*@")
_HOST_AND_PORT = re.compile(r"(?P<host>[\w.-]+|\[[0-9a-fA-F:.]+\]):(?P<port>[0-9]{1,5})")
_DATABASE_HOST = r"([\w.%-]*|\[[0-9a-fA-F:.]+\])(:[0-9]{1,5})?"
_DATABASE = re.compile(
    rf"postgres(ql)?://([^\s@/?#\[\]]+@)?{_DATABASE_HOST}(,{_DATABASE_HOST})*"
    r"(/[^\s@/?#]*)?(\?\w+=[^\s@&#]*(&\w+=[^\s@&#]*)*)?"
)
# asyncpg would send any other to the server, whose refusal repeats it.
_DATABASE_OPTIONS = (
    "host", "port", "dbname", "user", "password", "passfile", "options", "sslmode", "sslrootcert",
    "sslcert", "sslkey", "sslpassword", "sslcrl", "sslnegotiation", "ssl_min_protocol_version",
    "ssl_max_protocol_version", "target_session_attrs", "krbsrvname",
)  # fmt: skip
_DATABASE_FILE = re.compile(r"([?&](?:passfile|sslcert|sslkey|sslrootcert|sslcrl)=)([^&]+)")


@dataclass(frozen=True, slots=True)
class Endpoint:
    """A host and a TCP port."""

    host: str
    port: int

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class ShareAddress:
    """An smb:// address: a server, a share, and perhaps a directory in it."""

    server: Endpoint
    name: str
    # The exported directory within the share; empty for all of it.
    folder: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "/".join((f"smb://{self.server}", self.name, *self.folder))


@dataclass(frozen=True, slots=True)
class DatabaseAddress:
    """A PostgreSQL URL, which prints without its password."""

    # It may hold a password.
    url: str = field(repr=False)
    written_in: Path | None = field(default=None, compare=False)

    @property
    def options(self) -> dict[str, str]:
        return dict(parse_qsl(self.url.partition("?")[2], keep_blank_values=True))

    @property
    def has_password(self) -> bool:
        user = self.url.partition("://")[2].rpartition("@")[0]
        return any([user.partition(":")[2], *map(self.options.get, ("password", "sslpassword"))])

    def __str__(self) -> str:
        return "postgresql://" + self.url.partition("://")[2].rpartition("@")[2].partition("?")[0]


def parse_database(text: object, written_in: Path | None = None) -> DatabaseAddress:
    """Parse a PostgreSQL URL. No error repeats it, from here or from a library."""
    if not (isinstance(text, str) and _DATABASE.fullmatch(text)):
        raise ValueError(
            "that is no PostgreSQL URL; write it like postgresql://abegate@db.example.com/abegate, "
            "with any @, /, ? or # of a password percent-encoded"
        )
    address = DatabaseAddress(_DATABASE_FILE.sub(_readable_file, text), written_in)
    if not address.options.keys() <= set(_DATABASE_OPTIONS):
        raise ValueError(
            f"the URL has an option that is not known; use only {', '.join(_DATABASE_OPTIONS)}"
        )
    return address


def _readable_file(match: re.Match[str]) -> str:
    path = Path(unquote(match[2]))
    return match[0] if (found := readable(path)) == path else match[1] + quote(str(found))


def parse_listen(text: str) -> Endpoint:
    host, _, port = text.strip().rpartition(":")
    try:
        address = ipaddress.ip_address(host.removeprefix("[").removesuffix("]"))
        if 0 < int(port) < 65536 and host.startswith("[") == (address.version == 6):
            return Endpoint(str(address), int(port))
    except ValueError:
        pass
    raise ValueError(f"{text!r} is no address and port; write it like 0.0.0.0:2049 or [::]:2049")


def parse_host(text: str) -> str:
    if not re.fullmatch(r"[\w.-]+", text.strip()):
        raise ValueError(f"{text!r} is no DNS name; write it like example.com, without a port")
    return text.strip()


def parse_share(text: str) -> ShareAddress:
    remedy = "write it like smb://files.example.com/projects"
    # TOML makes one backslash of the two that begin a Windows path.
    text = "//" + text.lstrip("\\").replace("\\", "/") if text.startswith("\\") else text
    if "@" in text.partition("//")[2].partition("/")[0] or _USER_AND_PASSWORD.match(text):
        # The text is not repeated, as it may hold a password.
        raise ValueError("the share names a user; put that in the credentials file instead")
    try:
        url = urlsplit(text.strip().replace("\\", "/"), allow_fragments=False)
        port = _SMB_PORT if url.port is None else url.port
    except ValueError:
        raise ValueError(f"{text!r} has a bad host or port; {remedy}") from None
    parts = [part for part in unquote(url.path).replace("\\", "/").split("/") if part]
    if url.scheme not in ("smb", "") or not (url.hostname and port and parts) or url.query:
        raise ValueError(f"{text!r} is no share address; {remedy}")
    if {".", ".."} & set(parts):
        raise ValueError(f"{text!r} has . or .. in its path; name the folder directly")
    return ShareAddress(Endpoint(url.hostname, port), parts[0], tuple(parts[1:]))


def parse_service(text: str) -> Path | Endpoint:
    """Where the policy service listens: a Unix socket, or a host and port."""
    text = text.strip()
    if text.startswith("unix:/") and "\0" not in text:
        return checked_socket(Path("/" + text.removeprefix("unix:").lstrip("/")))
    match = _HOST_AND_PORT.fullmatch(text)
    if not (match and 0 < int(match["port"]) < 65536):
        raise ValueError(
            f"{text!r} is neither a Unix socket nor a host and port; "
            "write it like unix:/run/abegate/policy.sock or policy.example.com:7443"
        )
    return Endpoint(match["host"].strip("[]"), int(match["port"]))


def checked_socket(path: Path) -> Path:
    if len(os.fsencode(path)) > _MAX_SOCKET_PATH:
        raise ValueError(
            f"the socket path {path} is over {_MAX_SOCKET_PATH} bytes; "
            "give the policy service a shorter one under [policy]"
        )
    return path
