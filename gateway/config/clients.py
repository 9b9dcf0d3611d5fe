"""Which clients may mount an export and how, in the syntax of exports(5)."""

import difflib
import fnmatch
import ipaddress
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum, StrEnum
from typing import Any

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_RULE = re.compile(r"(?P<host>[^\s()]+)(?:\((?P<options>[^()]*)\))?")
_HOST_NAME = re.compile(r"[\w*?\[\]!.-]+")
_FLAGS: dict[str, dict[str, Any]] = {
    "ro": {"writable": False},
    "rw": {"writable": True},
    "root_squash": {"root_squash": True},
    "no_root_squash": {"root_squash": False},
    "root_is_admin": {"root_is_admin": True},
    "all_squash": {"all_squash": True},
    "no_all_squash": {"all_squash": False},
    "secure": {"secure": True},
    "insecure": {"secure": False},
    # Common in /etc/exports, and true of every export here.
    "sync": {},
    "no_subtree_check": {},
}
_IDS = ("anonuid", "anongid")
# As in exports(5), the others hold for all of a client's flavors wherever they stand.
_BY_FLAVOR = {"writable", "root_squash", "all_squash", "root_is_admin", "admin_principal"}


class Flavor(StrEnum):
    """An RPC security flavor, by its name in `sec=`."""

    SYS = "sys"
    KRB5 = "krb5"
    KRB5I = "krb5i"
    KRB5P = "krb5p"

    @property
    def is_kerberos(self) -> bool:
        return self is not Flavor.SYS

    @property
    def has_integrity(self) -> bool:
        return self in (Flavor.KRB5I, Flavor.KRB5P)


class Form(IntEnum):
    """How a rule names its clients. Where several rules match, the earliest form wins."""

    HOST = 0
    NETWORK = 1
    WILDCARD = 2
    ANYONE = 3


@dataclass(frozen=True, slots=True)
class Options:
    """What a client may do under one flavor. A rule holds those of its preferred one."""

    writable: bool = False
    root_squash: bool = True
    all_squash: bool = False
    secure: bool = True
    # Who has an administrator's access: uid 0, and under Kerberos this principal.
    root_is_admin: bool = False
    admin_principal: str = ""
    # Who squashed callers become. Without a uid they are anonymous.
    anonuid: int | None = None
    anongid: int | None = None
    flavor: Flavor = Flavor.SYS
    # Those of the rule's other flavors, in order of preference.
    alternatives: tuple["Options", ...] = ()

    @property
    def each(self) -> tuple["Options", ...]:
        return self, *self.alternatives

    @property
    def flavors(self) -> list[Flavor]:
        return [options.flavor for options in self.each]

    def under(self, flavor: Flavor) -> "Options | None":
        if flavor is self.flavor:
            return self
        return next((other for other in self.alternatives if other.flavor is flavor), None)

    def nearest(self, flavor: Flavor) -> "Options | None":
        """Return this flavor's options, or else those of the first with the same credentials."""
        alike = (one for one in self.each if one.flavor.is_kerberos == flavor.is_kerberos)
        return self.under(flavor) or next(alike, None)


@dataclass(frozen=True, slots=True)
class ClientRule:
    """One entry of `clients`: the hosts that it matches, and their options."""

    form: Form
    options: Options
    networks: tuple[Network, ...] = ()
    # A host name, whose addresses are filled in at start, or a pattern of host names.
    name: str = ""

    def matches(self, address: Address, host_name: str) -> bool:
        if self.form is Form.WILDCARD:
            return bool(host_name) and fnmatch.fnmatchcase(host_name.lower(), self.name)
        return self.form is Form.ANYONE or any(address in network for network in self.networks)


def options_for(rules: Iterable[ClientRule], address: Address, host_name: str) -> Options | None:
    matching = [rule for rule in rules if rule.matches(address, host_name)]
    return min(matching, key=lambda rule: rule.form).options if matching else None


def any_may_write(rules: Iterable[ClientRule]) -> bool:
    return any(options.writable for rule in rules for options in rule.options.each)


def parse_rule(text: str) -> ClientRule:
    """Parse one entry of `clients`. Raises ValueError with the cause and the remedy."""
    match = _RULE.fullmatch(text.strip())
    if not match:
        raise ValueError(
            f"{text!r} is not a client rule; write one client and its options, "
            "with no space between them, such as 10.0.0.0/24(rw)"
        )
    host = match["host"].lower()
    options = _parse_options(match["options"] or "")
    if host == "*":
        return ClientRule(Form.ANYONE, options)
    if host.startswith("@"):
        raise ValueError(f"netgroups such as {host!r} are not supported; list the hosts instead")
    if "/" in host or ":" in host or re.fullmatch(r"[\d.*?]+", host):
        try:
            network = ipaddress.ip_network(re.sub(r"[\[\]]", "", host), strict=False)
        except ValueError:
            raise ValueError(
                f"{host!r} is no IP address or network; write it like 10.0.0.7 or 10.0.0.0/24"
            ) from None
        return ClientRule(Form.NETWORK if "/" in host else Form.HOST, options, (network,))
    if not _HOST_NAME.fullmatch(host):
        raise ValueError(f"{host!r} is no host name; give each client a string of its own")
    return ClientRule(Form.WILDCARD if set(host) & set("*?[") else Form.HOST, options, name=host)


def _parse_options(text: str) -> Options:
    common: dict[str, Any] = {}
    by_flavor: dict[Flavor, dict[str, Any]] = {}
    current: list[dict[str, Any]] = []
    for option in filter(None, (part.strip() for part in text.split(","))):
        name, _, value = option.partition("=")
        if name == "sec":
            current = [by_flavor.setdefault(_parse_flavor(one), {}) for one in value.split(":")]
            continue
        changes = _parse_option(option)
        for settings in current if current and changes.keys() <= _BY_FLAVOR else [common]:
            settings.update(changes)
    first, *others = [
        Options(**common | own, flavor=flavor)
        for flavor, own in (by_flavor or {Flavor.SYS: {}}).items()
    ]
    return replace(first, alternatives=tuple(others))


def _parse_flavor(text: str) -> Flavor:
    try:
        return Flavor(text)
    except ValueError:
        raise ValueError(
            f"sec= has no flavor {text!r}; use {', '.join(Flavor)}, or several like krb5p:krb5i"
        ) from None


def _parse_option(option: str) -> dict[str, Any]:
    name, _, value = option.partition("=")
    if option in _FLAGS:
        return _FLAGS[option]
    if name in _IDS:
        if not (value.isascii() and value.isdigit() and int(value) < 2**32):
            raise ValueError(f"{option!r} gives no id; write it like {name}=1000")
        return {name: int(value)}
    if name == "root_is_admin":
        if not re.fullmatch(r"[^@\s]+@[^@\s]+", value):
            raise ValueError(
                f"{option!r} names no principal; write it like {name}=host/backup@EXAMPLE.COM"
            )
        return {"admin_principal": value}
    known = [*_FLAGS, *_IDS, "sec"]
    nearest = difflib.get_close_matches(name, known, n=1)
    remedy = f"did you mean {nearest[0]}?" if nearest else f"use {', '.join(known)}"
    raise ValueError(f"{option!r} is not an export option; {remedy}")
