"""The NFS program, listening."""

import asyncio
import contextlib
import functools
import itertools
import socket
from collections.abc import AsyncIterator
from dataclasses import dataclass

from gateway.common.tasks import BackgroundTasks
from gateway.config.addresses import Endpoint
from gateway.config.schema import NfsConfig
from gateway.nfs import limits
from gateway.nfs.compound import run_compound
from gateway.nfs.context import ServerState
from gateway.nfs.state.budgets import STRANGERS
from gateway.nfs.state.client_table import ClientTable
from gateway.nfs.wire import numbers
from gateway.rpc.call import Authenticator, Call, Procedure
from gateway.rpc.dispatch import Program
from gateway.rpc.server import RpcServer, serve_rpc
from gateway.rpc.xdr import Chunks
from gateway.view.interface.caller import Peer, parse_address

_FINISH_SECONDS = 1


@dataclass(frozen=True, slots=True)
class NfsServer:
    """The running NFS server, as a reload and a stop see it."""

    _rpc: RpcServer
    _clients: ClientTable
    _timers: BackgroundTasks

    def reconsider_peers(self) -> None:
        """Apply a change of the exports' `clients` to the connections that are open."""
        self._rpc.reconsider()
        # They are known under other names than their own. Told BADSESSION, they begin again.
        for client in self._clients.confirmed():
            if client.address == STRANGERS and not client.states:
                self._clients.remove(client)

    async def drain(self) -> None:
        """Take no more calls, and wait for those in progress."""
        await self._timers.stop()  # Nobody can renew a lease any more.
        await self._rpc.drain()


@contextlib.asynccontextmanager
async def serve_nfs(
    config: NfsConfig, server: ServerState, kerberos: Authenticator | None
) -> AsyncIterator[NfsServer]:
    tasks = BackgroundTasks()
    state_manager = server.state_manager
    setup = _ConnectionSetup(server, kerberos, config.service_name)
    tasks.start(_expire_leases(state_manager.clients))
    try:
        async with (
            server.instances.running(),
            serve_rpc(
                config.listen, setup.create_program, limits.MAX_MESSAGE, setup.is_known_client
            ) as rpc,
        ):
            yield NfsServer(rpc, state_manager.clients, tasks)
    finally:
        state_manager.revoker.begin_shutdown()
        await tasks.stop()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(state_manager.revoker.finish(), _FINISH_SECONDS)


class _ConnectionSetup:
    """Makes the RPC program for each new connection, bound to its peer."""

    def __init__(
        self, server: ServerState, kerberos: Authenticator | None, service_name: str
    ) -> None:
        self._service_name = service_name
        self._server = server
        self._kerberos = kerberos
        self._connections = itertools.count()

    def is_known_client(self, host: str, port: int) -> bool:
        return self._is_client(Peer(parse_address(host), port))

    async def create_program(self, host: str, port: int, local: Endpoint) -> Program:
        reached = self._service_name or _name_of(local)
        peer = await self._server.namespace.peers.register(host, port, reached)
        procedures: dict[int, Procedure] = {
            numbers.NULL_PROCEDURE: _null_procedure,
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
            functools.partial(self._is_client, peer),
        )

    def _is_client(self, peer: Peer) -> bool:
        """Return whether any export admits the peer, from the port that it uses.

        The port counts, or any user of a client machine could use up that machine's budget.
        """
        rules = (export.options_for(peer) for export in self._server.namespace.exports)
        return any(peer.has_port_for(one) for options in rules if options for one in options.each)


def _name_of(local: Endpoint) -> str:
    address = parse_address(local.host)
    name = str(Endpoint(str(address), local.port))
    # Every machine has these, and they never move.
    return f"{name} on {socket.gethostname()}" if address.is_loopback else name


async def _null_procedure(call: Call) -> Chunks:
    return []


async def _expire_leases(clients: ClientTable) -> None:
    while True:
        await asyncio.sleep(clients.lease_seconds / 4)
        clients.remove_expired()
