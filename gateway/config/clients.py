"""Which clients may mount an export and how, in the syntax of exports(5)."""

import difflib
import fnmatch
import ipaddress
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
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
    "all_squash": {"all_squash": True},
    "no_all_squash": {"all_squash": False},
    "secure": {"secure": True},
    "insecure": {"secure": False},
    "sec=sys": {},
    # Common in /etc/exports, and true of every export here.
    "sync": {},
    "no_subtree_check": {},
}
_IDS = ("anonuid", "anongid")


class Form(IntEnum):
    """How a rule names its clients. Where several rules match, the earliest form wins."""

    HOST = 0
    NETWORK = 1
    WILDCARD = 2
    ANYONE = 3


@dataclass(frozen=True, slots=True)
class Options:
    writable: bool = False
    root_squash: bool = True
    all_squash: bool = False
    secure: bool = True
    # Who squashed callers become. Without a uid they are anonymous.
    anonuid: int | None = None
    anongid: int | None = None


@dataclass(frozen=True, slots=True)
class ClientRule:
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
    return any(rule.options.writable for rule in rules)


def parse_rule(text: str) -> ClientRule:
    """Raises ValueError with the cause and the remedy."""
    match = _RULE.fullmatch(text.strip())
    if not match:
        raise ValueError(
            f"{text!r} is not a client rule; write one client and its options, "
            "with no space between them, such as 10.0.0.0/24(rw)"
        )
    host, options = match["host"].lower(), _parse_options(match["options"] or "")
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
    options = Options()
    for option in filter(None, (part.strip() for part in text.split(","))):
        name, _, value = option.partition("=")
        changes: dict[str, Any]
        if option in _FLAGS:
            changes = _FLAGS[option]
        elif name in _IDS:
            if not (value.isascii() and value.isdigit() and int(value) < 2**32):
                raise ValueError(f"{option!r} gives no id; write it like {name}=1000")
            changes = {name: int(value)}
        elif name == "sec":
            raise ValueError(f"{option!r} is not supported; use sec=sys")
        else:
            known = [*_FLAGS, *_IDS]
            nearest = difflib.get_close_matches(name, known, n=1)
            remedy = f"did you mean {nearest[0]}?" if nearest else f"use {', '.join(known)}"
            raise ValueError(f"{option!r} is not an export option; {remedy}")
        options = replace(options, **changes)
    return options
