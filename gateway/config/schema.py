"""The keys of the configuration file. docs/configuration.md describes each."""

import ipaddress
import os
import re
from collections.abc import Callable
from itertools import combinations
from pathlib import Path
from typing import Annotated, Final, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from gateway.common.paths import is_within
from gateway.config import addresses
from gateway.config.addresses import DatabaseAddress, Endpoint, ShareAddress
from gateway.config.clients import Address, ClientRule, Network, parse_rule
from gateway.config.unit_credentials import readable
from gateway.config.user_lists import parse_member, split_list

PRIVATE_VIEWS: Final = "/by-user"
USER_LISTS: Final = ("valid_users", "invalid_users", "read_list", "write_list")
MASKS: Final = ("create_mask", "force_create_mode", "directory_mask", "force_directory_mode")


def _without_password(text: str) -> str:
    """Refuse a value with a password in it.

    Mount options are easily pasted along, and messages repeat the value that they are about.
    """
    if re.search(r"(?i)\bpass(word|wd)?\s*=", text):
        raise ValueError("it holds a password; put that in the credentials file instead")
    return text


def _parsed_by(parse: Callable[[str], object]) -> PlainValidator:
    def validate(value: object) -> object:
        if not isinstance(value, str):
            raise ValueError(f"{value!r} is not a string; put it in quotes")
        return parse(_without_password(value))

    return PlainValidator(validate)


def one_or_several(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in _without_password(str(path)):
        raise ValueError("the path holds a NUL; remove it")
    return Path((info.context or {}).get("folder", ""), path)


def _export_path(text: str) -> str:
    parts = [part for part in text.split("/") if part]
    if not text.startswith("/") or not parts or {".", ".."} & set(parts) or "\0" in text:
        raise ValueError(f"{text!r} is no absolute path below the root; write it like /projects")
    if f"/{parts[0]}" == PRIVATE_VIEWS:
        raise ValueError(f"{PRIVATE_VIEWS} holds the private views; choose another path")
    return "/" + "/".join(parts)


def _id_range(text: str) -> range:
    match = re.fullmatch(r"\s*([0-9]{1,10})\s*-\s*([0-9]{1,10})\s*", text)
    if not (match and 0 < int(match[1]) <= int(match[2]) < 2**32 - 1):
        raise ValueError(f"{text!r} is no range of ids; write it like 10000-999999")
    return range(int(match[1]), int(match[2]) + 1)


def _principal(text: str) -> str:
    if not all(text.strip().rpartition("@")):
        raise ValueError(f"{text!r} has no realm; write it like host/build.example.com@EXAMPLE.COM")
    return text.strip()


def _service_name(text: str) -> str:
    if not (text.isprintable() and len(text) <= 200):
        raise ValueError(f"{text!r} is no name for a service address; write it like nfs-0")
    return text


def _ip_address(text: str) -> str:
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        raise ValueError(f"{text!r} is no IP address; write it like 127.0.0.2") from None


def _network(text: str) -> Network:
    try:
        return ipaddress.ip_network(text.strip(), strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is no IP network; write it like 10.0.0.0/24") from None


def _account(text: str) -> str:
    name = text.removeprefix("+")
    if parse_member(name) != name or name.startswith("@"):
        raise ValueError(f"{text!r} is no plain name; write it like alice or staff")
    return text


def _mode(text: str) -> int:
    if not re.fullmatch(r"[0-7]{3,5}", text):
        raise ValueError(f'{text!r} is no mode; write it in octal, like "0664"')
    return int(text, 8) & 0o777


def _list_or_sambas_line(value: object) -> object:
    return split_list(value) if isinstance(value, str) else value


_Path = Annotated[Path, AfterValidator(_beside_the_file)]
# For a file that a library opens. Those that `read_text` opens keep their names for messages.
_Handed = Annotated[_Path, AfterValidator(readable)]
_Service = Annotated[Path | Endpoint, _parsed_by(addresses.parse_service)]
_Listen = Annotated[Endpoint, _parsed_by(addresses.parse_listen)]
_Host = Annotated[str, _parsed_by(addresses.parse_host)]
_Rule = Annotated[ClientRule, _parsed_by(parse_rule)]
_Member = Annotated[str, _parsed_by(parse_member)]
_Account = Annotated[str, _parsed_by(_account)]
_Mode = Annotated[int | None, _parsed_by(_mode)]
_Networks = tuple[Annotated[Network, _parsed_by(_network)], ...]
_Members = Annotated[tuple[_Member, ...], BeforeValidator(_list_or_sambas_line)]


class _Section(BaseModel):
    """A table of the file."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class NfsConfig(_Section):
    """[nfs]"""

    listen: Annotated[tuple[_Listen, ...], BeforeValidator(one_or_several), Field(min_length=1)] = (
        Endpoint("::", 2049),
    )
    lease_seconds: Annotated[int, Field(ge=1, le=3600)] = 90
    keytab: _Handed | None = None
    service_name: Annotated[str, _parsed_by(_service_name)] = Field(
        default_factory=lambda: os.environ.get("ABEGATE_SERVICE_NAME", ""), validate_default=True
    )
    owner_domain: Annotated[str, _parsed_by(addresses.parse_host)] | None = None


class TlsConfig(_Section):
    """[policy.tls]"""

    certificate: _Handed
    key: _Handed
    ca: _Handed


class RolesConfig(_Section):
    """[policy.roles]"""

    gateways: frozenset[str] = frozenset()
    readers: frozenset[str] = frozenset()
    admins: frozenset[str] = frozenset()


class PolicyConfig(_Section):
    """[policy]"""

    listen: Annotated[tuple[_Service, ...], BeforeValidator(one_or_several)] = ()
    connect: _Service | None = None
    socket_group: str | None = None
    tls: TlsConfig | None = None
    roles: RolesConfig = RolesConfig()

    @property
    def addresses(self) -> tuple[Path | Endpoint, ...]:
        return (self.connect,) if self.connect else self.listen

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.listen and self.connect:
            raise ValueError(
                "both listen and connect are set; keep listen to run the service here, "
                "or connect to use one that runs by itself"
            )
        if sum(isinstance(address, Path) for address in self.listen) > 1:
            raise ValueError("listen names several Unix sockets; keep one")
        if not self.tls and any(isinstance(address, Endpoint) for address in self.addresses):
            raise ValueError(
                "over TCP the policy service speaks only mutual TLS; "
                "add [policy.tls] with certificate, key and ca"
            )
        return self


class IdentityConfig(_Section):
    """[identity]"""

    unix_groups: Literal["auto", "host", "caller"] = "auto"
    mapping: Annotated[
        tuple[Literal["server", "nss", "rid", "rfc2307", "sssd", "static"], ...],
        BeforeValidator(one_or_several),
        Field(min_length=1),
    ] = ("server",)
    ids: Annotated[range | None, _parsed_by(_id_range), Field(alias="range")] = None
    base_rid: Annotated[int, Field(ge=0, lt=2**32)] = 0
    slice_size: Annotated[int, Field(ge=1, lt=2**32)] = 200_000
    table: _Path | None = None
    controllers: Annotated[tuple[_Host, ...], BeforeValidator(one_or_several)] = ()
    sid_history: Literal["auto", True, False] = "auto"
    require_pac: bool = False
    realms: dict[str, str] = {}
    principals: dict[Annotated[str, _parsed_by(_principal)], str] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if "rid" in self.mapping and not self.ids:
            raise ValueError(
                'the rid mapping has no range; add winbind\'s, like range = "10000-99999"'
            )
        if "sssd" in self.mapping and self.ids and len(self.ids) < self.slice_size:
            raise ValueError("the range is smaller than slice_size; give SSSD's values for both")
        if ("static" in self.mapping) != bool(self.table):
            raise ValueError('`table` and the mapping "static" go together; give both or neither')
        if self.ids and not {"rid", "rfc2307", "sssd"} & set(self.mapping):
            raise ValueError("no mapping uses the range; set `mapping` to rid, rfc2307 or sssd")
        return self


class CacheConfig(_Section):
    """[cache]"""

    max_age_seconds: Annotated[float, Field(ge=1, le=86400)] = 30
    max_entries: Annotated[int, Field(ge=100)] = 200_000
    max_folders: Annotated[int, Field(ge=16)] = 1024
    idle_seconds: Annotated[float, Field(ge=1, le=86400)] = 300


class AuditConfig(_Section):
    """[audit]"""

    max_bytes: Annotated[int, Field(ge=2**16)] = 64 * 2**20


class MonitoringConfig(_Section):
    """[monitoring]"""

    listen: _Listen | None = None
    policy_listen: _Listen | None = None


class LogConfig(_Section):
    """[log]"""

    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"


class ExportConfig(_Section):
    """One [[export]]."""

    path: Annotated[str, _parsed_by(_export_path)]
    share: Annotated[ShareAddress, _parsed_by(addresses.parse_share)]
    credentials: _Path
    acl: Literal["windows", "posix"]
    clients: Annotated[tuple[_Rule, ...], Field(min_length=1)]
    act_as: Literal["service", "user"] = "service"
    ticket_key: _Handed | None = None
    source_address: Annotated[str, _parsed_by(_ip_address)] = ""
    user_source_address: Annotated[str, _parsed_by(_ip_address)] = ""
    chmod: Literal["apply", "ignore", "refuse"] = "apply"
    modes: Literal["remembered", "cautious"] = "remembered"
    set_uncacheable: Literal["writers", "owner", "nobody"] = "writers"
    encrypt: bool = False
    hide: frozenset[Literal["hidden", "system", "offline"]] = frozenset()
    offline: Literal["recall", "deny"] = "recall"
    watch: Literal["auto", "folders", "tree"] = "auto"
    shared_path: bool = True
    valid_users: _Members = ()
    invalid_users: _Members = ()
    read_list: _Members = ()
    write_list: _Members = ()
    read_only: bool | None = None
    hosts_allow: _Networks = ()
    hosts_deny: _Networks = ()
    per_user: bool = False
    snapshots: bool | None = None
    share_abe: bool = True
    force_user: _Account = ""
    force_group: _Account = ""
    guest_only: bool = False
    guests: bool = False
    guest_account: _Account = "nobody"
    new_files: Literal["client", "share"] = "client"
    create_mask: _Mode = None
    force_create_mode: _Mode = None
    directory_mask: _Mode = None
    force_directory_mode: _Mode = None

    @property
    def has_snapshots(self) -> bool:
        """Whether to offer them. The service account would also reach those closed to users."""
        return self.act_as == "user" if self.snapshots is None else self.snapshots

    @property
    def has_masks(self) -> bool:
        return any(getattr(self, key) is not None for key in MASKS)

    def admits_host(self, address: Address) -> bool:
        if self.hosts_allow:
            return any(address in network for network in self.hosts_allow)
        return not any(address in network for network in self.hosts_deny)

    @property
    def is_read_only(self) -> bool:
        """Whether only `write_list` may write. Such a list implies it, as Samba's default does."""
        return bool(self.write_list) if self.read_only is None else self.read_only

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.ticket_key and self.act_as != "user":
            raise ValueError('ticket_key is of no use to the service account; add act_as = "user"')
        for setting, is_set in (
            ("per_user", self.per_user),
            ('new_files = "share"', self.new_files == "share"),
            ("share_abe = false", not self.share_abe),
        ):
            if is_set and self.act_as != "user":
                raise ValueError(f'{setting} needs the users\' own sessions; add act_as = "user"')
        if self.has_masks and self.new_files == "share":
            raise ValueError('under new_files = "share" the server applies its masks; remove these')
        if self.hosts_allow and self.hosts_deny:
            raise ValueError("both hosts_allow and hosts_deny are set; keep one")
        if self.guests and self.per_user:
            raise ValueError("a guest has no folder of their own; remove guests")
        if self.guests and self.encrypt and self.act_as == "user":
            raise ValueError("SMB cannot encrypt a guest's session; remove guests or encrypt")
        return self


def _database(text: object, info: ValidationInfo) -> DatabaseAddress:
    return addresses.parse_database(text, (info.context or {}).get("file"))


class Config(_Section):
    """The whole file."""

    state_dir: _Path = Path("/var/lib/abegate")
    database: Annotated[DatabaseAddress | None, PlainValidator(_database)] = None
    nfs: NfsConfig = NfsConfig()
    policy: PolicyConfig = PolicyConfig()
    identity: IdentityConfig = IdentityConfig()
    cache: CacheConfig = CacheConfig()
    audit: AuditConfig = AuditConfig()
    monitoring: MonitoringConfig = MonitoringConfig()
    log: LogConfig = LogConfig()
    export: Annotated[tuple[ExportConfig, ...], Field(min_length=1)]

    @property
    def policy_socket(self) -> Path:
        """The policy service's Unix socket. It always has one, whatever else it listens on."""
        sockets = (address for address in self.policy.addresses if isinstance(address, Path))
        return next(sockets, self.state_dir / "policy.sock")

    @property
    def policy_address(self) -> Path | Endpoint:
        return self.policy.connect or self.policy_socket

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        addresses.checked_socket(self.policy_socket)
        if self.policy.socket_group and self.policy_socket.is_relative_to(self.state_dir):
            raise ValueError(
                "socket_group cannot reach a socket in state_dir, which is private; "
                'add listen = "unix:/run/abegate/policy.sock" under [policy]'
            )
        for pair in combinations(self.export, 2):
            outer, inner = sorted(export.path for export in pair)
            if is_within(inner, outer):
                raise ValueError(
                    f"the exports {outer} and {inner} overlap; give each a path of its own"
                )
        return self
