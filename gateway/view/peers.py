"""The far ends of connections, with their host names wherever `clients` has a wildcard."""

from collections.abc import Iterable
from weakref import WeakSet

from gateway.common.tasks import SingleFlight, map_concurrently
from gateway.config.clients import Address, ClientRule, Form
from gateway.view.caller import Peer, confirmed_name, parse_address

# Fewer than the threads that look names up, which new connections need too.
_NAMINGS_AT_ONCE = 3


class Peers:
    def __init__(self) -> None:
        self._all: WeakSet[Peer] = WeakSet()
        self._needs_names = False
        # However often an address connects, it has one question before DNS at a time.
        self._namings: SingleFlight[Address, str] = SingleFlight()

    async def meet(self, host: str, port: int, reached: str = "") -> Peer:
        self._all.add(peer := Peer(parse_address(host), port, reached=reached))
        if self._needs_names:
            peer.host_name = await self._name_of(peer.address)
        return peer

    def go_by(self, rules: Iterable[ClientRule]) -> None:
        self._needs_names = _has_wildcard(rules)

    async def prepare_for(self, rules: Iterable[ClientRule]) -> None:
        """Before they count: without its name a peer would fall to `*`, which may allow more."""
        if self._needs_names or not _has_wildcard(rules):
            return
        self._needs_names, peers = True, list(self._all)
        addresses = list({peer.address for peer in peers})
        found = await map_concurrently(self._name_of, addresses, _NAMINGS_AT_ONCE)
        names = dict(zip(addresses, found, strict=True))
        for peer in peers:
            peer.host_name = names[peer.address]

    async def _name_of(self, address: Address) -> str:
        return await self._namings.run(address, lambda: confirmed_name(address))


def _has_wildcard(rules: Iterable[ClientRule]) -> bool:
    return any(rule.form is Form.WILDCARD for rule in rules)
