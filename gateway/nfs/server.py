"""The NFS program, listening."""

import asyncio
import contextlib
import functools
import itertools
import socket
from collections.abc import AsyncIterator
from dataclasses import replace

from gateway.common.tasks import Background, SingleFlight
from gateway.config.addresses import Endpoint
from gateway.config.schema import NfsConfig
from gateway.nfs import limits
from gateway.nfs.compound import run_compound
from gateway.nfs.context import ServerState
from gateway.nfs.state.clients import Clients
from gateway.nfs.wire import numbers
from gateway.rpc.dispatch import Program
from gateway.rpc.envelope import Authenticator, Call, Procedure
from gateway.rpc.server import serve_rpc
from gateway.rpc.xdr import Chunks
from gateway.view.caller import Peer, parse_address


@contextlib.asynccontextmanager
async def serve_nfs(
    config: NfsConfig, server: ServerState, kerberos: Authenticator | None
) -> AsyncIterator[None]:
    tasks, holdings = Background(), server.holdings
    greeter = _Greeter(server, kerberos, config.service_name)
    tasks.start(_expire_leases(holdings.clients))
    try:
        async with (
            server.services.running(),
            serve_rpc(config.listen, greeter.greet, limits.MAX_MESSAGE, greeter.knows),
        ):
            yield
    finally:
        await tasks.stop()
        await holdings.finish()


class _Greeter:
    def __init__(
        self, server: ServerState, kerberos: Authenticator | None, service_name: str
    ) -> None:
        self._service_name = service_name
        self._server = server
        self._kerberos = kerberos
        self._connections = itertools.count()
        # However often an address connects, it has one question before DNS at a time.
        self._namings: SingleFlight[str, Peer] = SingleFlight()

    def knows(self, host: str, port: int) -> bool:
        return self._is_client(Peer(parse_address(host), port))

    async def greet(self, host: str, port: int, local: Endpoint) -> Program:
        named = await self._namings.run(host, lambda: self._server.namespace.peer(host, port))
        peer = replace(named, port=port, reached=self._service_name or _name_of(local), options={})
        procedures: dict[int, Procedure] = {
            numbers.NULL_PROCEDURE: _do_nothing,
            numbers.COMPOUND_PROCEDURE: functools.partial(
                run_compound, self._server, peer, next(self._connections)
            ),
        }
        return Program(
            numbers.PROGRAM,
            numbers.VERSION,
            procedures,
            str(peer.address),
            self._kerberos,
            self._is_client(peer),
        )

    def _is_client(self, peer: Peer) -> bool:
        """The port counts, or any user of a client machine could use up that machine's share."""
        rules = (export.options_for(peer) for export in self._server.namespace.exports)
        return any(peer.has_port_for(one) for options in rules if options for one in options.each)


def _name_of(local: Endpoint) -> str:
    address = parse_address(local.host)
    name = str(Endpoint(str(address), local.port))
    # Every machine has these, and they never move.
    return f"{name} on {socket.gethostname()}" if address.is_loopback else name


async def _do_nothing(call: Call) -> Chunks:
    return []


async def _expire_leases(clients: Clients) -> None:
    while True:
        await asyncio.sleep(clients.lease_seconds / 4)
        clients.remove_expired()
