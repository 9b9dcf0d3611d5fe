"""The far ends of connections, with their host names wherever `clients` has a wildcard."""

import asyncio
import ipaddress
import socket
from collections.abc import Iterable
from dataclasses import replace
from weakref import WeakSet

from gateway.common.errors import SetupError
from gateway.common.tasks import SingleFlight, map_concurrently
from gateway.config.clients import Address, ClientRule, Form
from gateway.view.interface.caller import Peer, parse_address

# Fewer than the threads that look names up, which new connections need too.
_DNS_QUERIES_AT_ONCE = 3


class Peers:
    """The peers of all connections, which get their host names while any rule needs one."""

    def __init__(self) -> None:
        self._all: WeakSet[Peer] = WeakSet()
        self._needs_names = False
        # However often an address connects, it has one question before DNS at a time.
        self._dns_queries: SingleFlight[Address, str] = SingleFlight()

    async def register(self, host: str, port: int, reached: str = "") -> Peer:
        """Return the peer of a new connection. `reached` is the service address that it used."""
        self._all.add(peer := Peer(parse_address(host), port, reached=reached))
        if self._needs_names:
            peer.host_name = await self._name_of(peer.address)
        return peer

    def set_rules(self, rules: Iterable[ClientRule]) -> None:
        self._needs_names = _has_wildcard(rules)

    async def prepare_for(self, rules: Iterable[ClientRule]) -> None:
        """Look up the host names that new rules will need, before those come into force.

        Without its name a peer would fall through to `*`, which may allow more.
        """
        if self._needs_names or not _has_wildcard(rules):
            return
        self._needs_names, peers = True, list(self._all)
        addresses = list({peer.address for peer in peers})
        found = await map_concurrently(self._name_of, addresses, _DNS_QUERIES_AT_ONCE)
        names = dict(zip(addresses, found, strict=True))
        for peer in peers:
            peer.host_name = names[peer.address]

    async def _name_of(self, address: Address) -> str:
        return await self._dns_queries.run(address, lambda: confirmed_name(address))


def _has_wildcard(rules: Iterable[ClientRule]) -> bool:
    return any(rule.form is Form.WILDCARD for rule in rules)


async def with_addresses(rule: ClientRule) -> ClientRule:
    """Return the rule with the addresses of the host that it names."""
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
    """Return an address's host name, if that name resolves back to it.

    Whoever owns an address can give it any name in reverse DNS.
    """
    try:
        loop = asyncio.get_running_loop()
        name, _ = await loop.getnameinfo((str(address), 0), socket.NI_NAMEREQD)
        return name if address in await _addresses_of(name) else ""
    except (OSError, UnicodeError):
        return ""


async def _addresses_of(name: str) -> set[Address]:
    found = await asyncio.get_running_loop().getaddrinfo(name, None, type=socket.SOCK_STREAM)
    return {parse_address(str(address[0])) for *_, address in found}
