"""Who is calling, and what an export's `clients` make of them."""

import asyncio
import ipaddress
import socket
from dataclasses import dataclass, field, replace
from typing import Final

from gateway.common.errors import SetupError
from gateway.common.users import UnixUser
from gateway.config.clients import Address, ClientRule, Form, Options

# The view that is no user's own.
SHARED: Final = 0

_FIRST_UNPRIVILEGED_PORT = 1024


@dataclass(slots=True, eq=False)
class Peer:
    """The far end of one connection."""

    address: Address
    port: int
    # Confirmed in both directions by DNS; looked up only if a rule has a wildcard.
    host_name: str = ""
    # What each export's rules say of it.
    options: dict[str, Options | None] = field(default_factory=dict)

    def has_port_for(self, options: Options) -> bool:
        return not options.secure or self.port < _FIRST_UNPRIVILEGED_PORT


@dataclass(frozen=True, slots=True)
class Caller:
    peer: Peer
    # None without a credential.
    user: UnixUser | None
    # Callers with the same number share one client's caches.
    machine: int


def squash(user: UnixUser | None, options: Options) -> UnixUser | None:
    """None is anonymous."""
    if user is None:
        return None
    if options.all_squash or (options.root_squash and user.uid == 0):
        if options.anonuid is None:
            return None
        return UnixUser(options.anonuid, () if options.anongid is None else (options.anongid,))
    if options.root_squash and 0 in user.gids:
        return UnixUser(user.uid, tuple(gid for gid in user.gids if gid))
    return user


def view_of(user: UnixUser) -> int:
    """The last uid is nobody's: it is the -1 of chown."""
    return min(user.uid + 1, 2**32 - 1)


def parse_address(host: str) -> Address:
    address = ipaddress.ip_address(host.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address


async def with_addresses(rule: ClientRule) -> ClientRule:
    if rule.form is not Form.HOST or not rule.name:
        return rule
    try:
        addresses = await _addresses_of(rule.name)
    except (OSError, UnicodeError):
        raise SetupError(
            f"the client {rule.name} has no address", "correct the name, or give its IP address"
        ) from None
    return replace(rule, networks=tuple(map(ipaddress.ip_network, addresses)))


async def confirmed_name(address: Address) -> str:
    """Whoever owns an address can give it any name, so the name must lead back to it."""
    try:
        loop = asyncio.get_running_loop()
        name, _ = await loop.getnameinfo((str(address), 0), socket.NI_NAMEREQD)
        return name if address in await _addresses_of(name) else ""
    except (OSError, UnicodeError):
        return ""


async def _addresses_of(name: str) -> set[Address]:
    found = await asyncio.get_running_loop().getaddrinfo(name, None, type=socket.SOCK_STREAM)
    return {parse_address(str(address[0])) for *_, address in found}
